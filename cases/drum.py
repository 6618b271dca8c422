"""The drum of unit area with the lowest tone, starting from an L.

Minimise an eigenvalue of the Laplacian. For the first the answer is the disc, with 18.168 (Faber
and Krahn). With --ratio, maximise the second over the first: that is the disc too, with 2.5387
(Ashbaugh and Benguria), and there the second is double.
"""

from firedrake import *

import shapeopt as so


def drum(mesh, ratio=False):
    space = FunctionSpace(mesh, "CG", 2)
    u, v = TrialFunction(space), TestFunction(space)
    rim = DirichletBC(space, 0, "on_boundary")
    tones = so.Eigenproblem(inner(grad(u), grad(v)) * dx, u * v * dx, rim, count=2)
    first, second = tones.values
    area = so.Constraint(so.volume(mesh), 1, 1, name="area")
    cost = -second / first if ratio else first
    return so.Problem(tones, cost, free="on_boundary", constraints=[area])


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--ratio", action="store_true", help="maximise the ratio of the first two")
    options = case.parse()
    case.optimize(lambda mesh: drum(mesh, options.ratio), case.mesh("ell", 0.04))
