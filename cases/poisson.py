"""Blauth's Poisson problem: the unit disc turns into a kidney.

Minimise the integral of u, where -div grad u = f and u = 0 on the free boundary
(Blauth, SIAM J. Optim. 31(3), 2021).
"""

from firedrake import *

import shapeopt as so


def poisson(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V, name="u"), TestFunction(V)
    x, y = SpatialCoordinate(mesh)
    f = 2.5 * (x + 0.4 - y**2) ** 2 + x**2 + y**2 - 1
    residual = (inner(grad(u), grad(v)) - f * v) * dx
    state = so.State(residual, u, DirichletBC(V, 0, "on_boundary"))
    return so.Problem(state, cost=u * dx, free="on_boundary")


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    case.optimize(poisson, case.mesh("disc", 0.025))
