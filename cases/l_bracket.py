"""The lightest bracket in an L-shaped space, under a limit on its stress.

The space is the first mesh itself. The stress is singular at its inner corner, and the limit, on
the 8-norm of the von Mises stress, draws the ribs together there.
"""

from firedrake import dx

import shapeopt as so


def l_bracket(mesh, space):
    part = so.models.Elasticity(mesh, clamped="top", traction={"load": (0, -1)})
    stress = so.Integral(part.von_mises**8 * dx(degree=4)) ** (1 / 8)
    limits = [so.Constraint(stress, upper=3.4, name="stress"), so.Inside(space)]
    return so.Problem(part, so.volume(mesh), "sides", sliding="top", constraints=limits)


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    space = case.mesh("l_bracket", 0.02)
    case.optimize(lambda mesh: l_bracket(mesh, space), space, change_topology=True)
