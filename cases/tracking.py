"""Tracking a state: the unit square rounds off into a disc.

Minimise the integral of (u - target)^2, where -div grad u = 4 and u = 0 on the free boundary. The
target is the solution on the disc of radius 0.6 around the square's centre.
"""

from firedrake import *

import shapeopt as so

CENTRE, RADIUS = (0.5, 0.5), 0.6


def tracking(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V, name="u"), TestFunction(V)
    residual = (inner(grad(u), grad(v)) - 4 * v) * dx
    state = so.State(residual, u, DirichletBC(V, 0, "on_boundary"))
    offset = SpatialCoordinate(mesh) - Constant(CENTRE)
    target = RADIUS**2 - inner(offset, offset)
    return so.Problem(state, cost=(u - target) ** 2 * dx, free="on_boundary")


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    case.optimize(tracking, case.mesh("rectangle", 0.02))
