"""The hole of least stress in a sheet that is pulled twice as hard along x as along y.

Minimise the 12-norm of the von Mises stress at fixed area, starting from a square. The answer is
close to the ellipse with axes 2 to 1, along which the stress is 3 everywhere.
"""

from firedrake import *

import shapeopt as so

POWER, PLANES = 12, ["left", "bottom"]


def stress_hole(mesh):
    sheet = so.models.Elasticity(mesh, traction={"right": (2, 0), "top": (0, 1)}, symmetry=PLANES)
    stress = so.Integral(sheet.von_mises**POWER * dx(degree=4)) ** (1 / POWER)
    area = so.Keep(so.volume(mesh), name="area")
    return so.Problem(sheet, stress, free="hole", sliding=PLANES, constraints=[area])


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    case.optimize(stress_hole, case.mesh("sheet", 0.05))
