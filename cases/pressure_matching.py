"""Inverse design: find the wall that has a given pressure (Ta'asan, section 3).

Minimise half the integral of (p - p*)^2 over a panel in a flat floor, starting from the flat panel.
The paper gives no target. Here p* is the pressure of a known wall, a broad bump with a narrow one
on its back, so the answer is known and has both long and short waves.
"""

from firedrake import *

import shapeopt as so

MODELS = {"euler": so.models.LinearizedEuler, "potential": so.models.SmallDisturbance}


def known_wall(mesh):
    *along, _ = SpatialCoordinate(mesh)
    broad, distance = 0.02, 0
    for x, centre in zip(along, (0.65, 0.4), strict=False):
        broad *= sin(pi * x) ** 2
        distance += (x - centre) ** 2
    return broad * (1 + 0.4 * exp(-distance / 0.08**2))


def pressure_matching(mach, model=so.models.LinearizedEuler):
    """A `build` function."""

    def build(mesh):
        flow = model(mesh, mach, wall="wall", farfield="farfield")
        flow.shape.interpolate(known_wall(mesh))
        target = replace(flow.pressure, {flow.solution: flow.solve().copy(deepcopy=True)})
        flow.shape.zero()
        cost = 0.5 * (flow.pressure - target) ** 2 * ds(so.tag(mesh, "wall"))
        return so.Problem(flow, cost, free="wall", control=flow.shape)

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    case.add_argument("--mach", type=float, default=2.0)
    case.add_argument("--model", choices=list(MODELS), default="euler")
    case.add_argument("--symbol", action="store_true", help="also plot the Hessian's symbol")
    options = case.parse()
    build = pressure_matching(options.mach, MODELS[options.model])
    mesh = case.mesh("panel", 0.008) if options.dimension == 2 else case.mesh("panel_3d", 0.035)
    result = case.optimize(build, mesh, preconditioner=so.HessianSymbol(options.mach))

    known, wall = known_wall(result.mesh), ds(so.tag(result.mesh, "wall"), degree=4)
    error = assemble((result.problem.control - known) ** 2 * wall) / assemble(known**2 * wall)
    case.say(f"the wall differs from the known one by {sqrt(error):.2%}")
    if options.symbol:
        case.say(str(so.measure_symbol(build, mesh, plot=options.output / "symbol.png")))
