"""The thin supersonic section of least wave drag for its area, which is the parabolic arc.

Both sides are designed, starting from a lopsided section. With chord 1 and area A, each side of the
answer is 3 A x (1 - x), and its drag is 6 A^2 / sqrt(M^2 - 1).
"""

from firedrake import *

import shapeopt as so

AREA = 0.04
MODELS = {"euler": so.models.LinearizedEuler, "potential": so.models.SmallDisturbance}


def least_drag(mach):
    return 6 * AREA**2 / sqrt(mach**2 - 1)


def wave_drag(mach, model=so.models.LinearizedEuler):
    """A `build` function."""
    if mach < 1:
        raise so.ShapeoptError(f"There is no wave drag at Mach {mach:g}. Give a number above 1.")

    def build(mesh):
        flow = model(mesh, mach, wall=["wall", "edges"], farfield="farfield")
        x, y = SpatialCoordinate(mesh)
        flow.shape.interpolate(6 * AREA * x * (1 - x) * conditional(y > 0, x, (1 - x) ** 2 * 5 / 3))
        area = so.Constraint(flow.shape * ds(so.tag(mesh, "wall")), AREA, AREA, name="area")
        return so.Problem(flow, flow.wave_drag, free="wall", control=flow.shape, constraints=area)

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--mach", type=float, default=2.0)
    case.add_argument("--model", choices=list(MODELS), default="euler")
    options = case.parse()
    build = wave_drag(options.mach, MODELS[options.model])
    mesh = case.mesh("thin_section", 0.01)
    result = case.optimize(build, mesh, preconditioner=so.HessianSymbol(options.mach))
    case.say(f"drag {result.cost:.6g}, exact {least_drag(options.mach):.6g}")
