"""Find a hidden disc's position, with two design parameters.

Section 5 of the paper on consistent approximations. The state solves -div grad u = 10 in a ring
around a hole, and is observed in the rectangular part of the domain only. The paper gives no
positions; here the hole starts at (-0.2, -0.2), and the data come from one at (0.25, 0.1).
The data barely change along one direction, so the hole is found only to about a cell's size.
"""

import numpy as np
from firedrake import *

import shapeopt as so

START, HIDDEN = (-0.2, -0.2), (0.25, 0.1)
POSITION = so.Parametric(lambda centre, points: np.tile(centre, (len(points), 1)), START)


def potential(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V, name="u"), TestFunction(V)
    residual = inner(grad(u), grad(v)) * dx - 10 * v * dx(so.tag(mesh, "source"))
    bcs = [
        DirichletBC(V, 0, so.tag(mesh, ["hole", "arc"])),
        DirichletBC(V, 1, so.tag(mesh, "right")),
    ]
    return so.State(residual, u, bcs)


def search(data):
    def build(mesh):
        state = potential(mesh)
        cost = so.Tracking(state.solution, data, dx(so.tag(mesh, "observed")))
        return so.Problem(state, cost, free=["hole", "ring"])

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    hidden = so.generate_mesh("hidden_disc", size=case.size(0.03), x=HIDDEN[0], y=HIDDEN[1])
    build, mesh = search(potential(hidden).solve()), case.mesh("hidden_disc", 0.03)
    for mode in ("forward", "reverse"):
        slopes = [
            so.directional_derivative(build, mesh, axis, design=POSITION, mode=mode)
            for axis in np.eye(2)
        ]
        case.say(f"gradient in {mode} mode: {slopes[0]:.12g}, {slopes[1]:.12g}")
    result = case.optimize(build, mesh, design=POSITION, rtol=1e-5)
    case.say(f"found at {np.round(result.parameters, 4)}, hidden at {HIDDEN}")
