"""The exterior Bernoulli problem: find the circle or sphere around a charged core.

Minimise the integral of |grad u|^2 + lambda^2, where u is harmonic, 1 on the core and 0 on the free
outer boundary. Lambda is chosen so that the answer has radius 0.6.
"""

import math

from firedrake import *

import shapeopt as so

CORE, RADIUS = 0.3, 0.6


def exact(dimension):
    """Lambda, and the least cost."""
    if dimension == 2:
        flux, sphere = 1 / math.log(RADIUS / CORE), 2 * pi
    else:
        flux, sphere = 1 / (1 / CORE - 1 / RADIUS), 4 * pi
    slope = flux / RADIUS ** (dimension - 1)
    volume = sphere * (RADIUS**dimension - CORE**dimension) / dimension
    return slope, sphere * flux + slope**2 * volume


def bernoulli(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V, name="u"), TestFunction(V)
    bcs = [DirichletBC(V, 1, so.tag(mesh, "core")), DirichletBC(V, 0, so.tag(mesh, "outer"))]
    state = so.State(inner(grad(u), grad(v)) * dx, u, bcs)
    slope, _ = exact(mesh.geometric_dimension)
    return so.Problem(state, cost=(inner(grad(u), grad(u)) + slope**2) * dx, free="outer")


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    options = case.parse()
    mesh = case.mesh("annulus", 0.015) if options.dimension == 2 else case.mesh("shell", 0.05)
    result = case.optimize(bernoulli, mesh)
    case.say(f"cost {result.cost:.6f}, exact {exact(mesh.geometric_dimension)[1]:.6f}")
