"""Recover a domain from its state inside a region D (Courty and Dervieux, section 2.1).

Minimise half the integral over D of (z - target)^2, where -div grad z = 1 and z = 0 on the free
boundary. The paper gives no data. Here the start is the unit disc, D is the disc of radius 0.6, and
the target is the exact state of an ellipse that is off centre.
"""

from firedrake import *

import shapeopt as so

AXES, CENTRE = (1.15, 0.85), (0.1, 0.0)


def target(mesh):
    (x, y), (a, b) = SpatialCoordinate(mesh) - Constant(CENTRE), AXES
    return (1 - (x / a) ** 2 - (y / b) ** 2) / (2 / a**2 + 2 / b**2)


def dirichlet_inverse(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    z, v = Function(V, name="z"), TestFunction(V)
    state = so.State((inner(grad(z), grad(v)) - v) * dx, z, DirichletBC(V, 0, "on_boundary"))
    cost = 0.5 * (z - target(mesh)) ** 2 * dx(so.tag(mesh, "inner"))
    return so.Problem(state, cost, free="on_boundary")


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    case.optimize(dirichlet_inverse, case.mesh("disc", 0.03, inner=0.6), design=so.Normal())
