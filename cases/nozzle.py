"""Recover a nozzle from the pressure on its wall (Marco, Koobus and Dervieux, section 5.3).

The start is a straight channel, and the wall acts by transpiration. The paper gives no data. Here
the target narrows the half-height of 0.5 by 0.1 sin^2(pi x / 2), and the inflow is at Mach 0.4.
With --parameters the wall is a polygon with that many corners; without, every vertex is free.
"""

from firedrake import *

import shapeopt as so

NARROWING = 0.1


def target(mesh):
    x, _ = SpatialCoordinate(mesh)
    return conditional(abs(x - 1) < 1, NARROWING * sin(pi * x / 2) ** 2, 0)


def flow(mesh, mach=0.4, **options):
    return so.models.Euler(
        mesh, mach, wall="wall", symmetry="straight", inlet="inlet", outlet="outlet", **options
    )


def nozzle(mesh, mach=0.4):
    wanted, state = flow(mesh, mach), flow(mesh, mach)
    wanted.shape.interpolate(target(mesh))
    wanted.solve()
    misfit = state.pressure_coefficient - wanted.pressure_coefficient
    cost = misfit**2 / 2 * ds(so.tag(mesh, "wall"), degree=2)
    return so.Problem(state, cost, free="wall", control=state.shape)


def polygon(corners):
    """The polygons of 15, 7 and 3 corners lie within each other, and are the paper's levels."""
    return so.BSpline(corners + 2, degree=1)


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--mach", type=float, default=0.4)
    case.add_argument("--parameters", type=int, metavar="N", help="such as 3, 7 or 15")
    case.add_argument("--levels", type=int, help="take V-cycles over this many levels")
    case.add_argument("--additive", action="store_true", help="use the paper's preconditioner")
    case.add_argument("--one-shot", action="store_true", help="solve only roughly on most steps")
    options = case.parse()
    method = so.Multilevel(levels=options.levels) if options.levels else options.method or "lbfgs"
    # The case's own choice already holds that of --method.
    options.method = None
    result = case.optimize(
        lambda mesh: nozzle(mesh, options.mach),
        case.mesh("nozzle", 1 / 32),
        method=so.OneShot(method) if options.one_shot else method,
        design=polygon(options.parameters) if options.parameters else None,
        preconditioner=so.Additive() if options.additive else so.BPX(2),
    )
    error = (result.problem.control - target(result.mesh)) ** 2 * ds(so.tag(result.mesh, "wall"))
    case.say(f"The wall is {sqrt(assemble(error) / 2):.1e} from the target, in the mean square")
