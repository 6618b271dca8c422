"""The insulating hole that leaves a periodic material the best mean conductivity.

The hole takes 0.3 of the unit cell, and starts lopsided. No microstructure exceeds the bound of
Hashin and Shtrikman, (1 − f)/(1 + f) = 0.53846, and Vigdergauz's nearly round hole reaches it.
"""

from firedrake import *

import shapeopt as so

FRACTION = 0.3


def microstructure(mesh):
    # Component k is the periodic part of the temperature under a unit mean gradient along axis k.
    space = VectorFunctionSpace(mesh, "CG", 2)
    w, v = Function(space, name="corrector"), TestFunction(space)
    gradients = Identity(2) + grad(w)
    constants = [Constant((1, 0)), Constant((0, 1))]
    cell = so.State(inner(gradients, grad(v)) * dx, w, nullspace=constants)
    conductivity = so.Integral(inner(gradients, gradients) / 2 * dx)
    solid = so.Constraint(so.volume(mesh), 1 - FRACTION, 1 - FRACTION, name="solid")
    return so.Problem(cell, -conductivity, free="hole", constraints=[solid])


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    result = case.optimize(microstructure, case.mesh("cell", 0.03, periodic=True, area=FRACTION))
    bound = (1 - FRACTION) / (1 + FRACTION)
    case.say(f"The mean conductivity is {-result.cost:.5f}, and the bound {bound:.5f}.")
