"""The linear flow models' wall pressure against thin-wall theory, as a relative L2 error.

The wall has four waves of length 1, and the error is taken over the middle two. In 3D it also has
half a wave across a span of 2, between planes of symmetry.
"""

import numpy as np
from firedrake import *
from scipy.special import j0

import shapeopt as so

MODELS = (so.models.LinearizedEuler, so.models.SmallDisturbance)


def exact_pressure(mesh, mach, across):
    """For α = sin kx cos(across y) from x = 0 on. Above Mach 1, p = α′/β less a Bessel tail."""
    x, k, beta = SpatialCoordinate(mesh)[0], 2 * pi, abs(1 - mach**2) ** 0.5
    if mach < 1:
        return Constant(-(k**2) / sqrt(beta**2 * k**2 + across**2)) * sin(k * x)
    pressure = Function(FunctionSpace(mesh, "CG", 2)).interpolate(x)
    ends, places = np.unique(pressure.dat.data_ro.round(12), return_inverse=True)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    upstream = np.outer(ends, (1 + nodes) / 2)
    kernel = j0(across / beta * (ends[:, None] - upstream))
    tail = ends / 2 * ((kernel * k**2 * np.sin(k * upstream)) @ weights)
    pressure.dat.data[:] = ((k * j0(across / beta * ends) - tail) / beta)[places]
    return pressure


def error(model, mesh, mach):
    x, y, *solid = SpatialCoordinate(mesh)
    wall, across = (5, pi / 2) if solid else (3, 0.0)
    flow = model(mesh, mach, wall=wall, farfield=[1, 2, wall + 1])
    span = cos(Constant(across) * y)
    flow.shape.interpolate(sin(2 * pi * x) * span)
    flow.solve()
    exact, middle = exact_pressure(mesh, mach, across) * span, conditional(abs(x - 2) < 1, 1, 0)
    squares = [assemble(middle * p**2 * ds(wall, degree=4)) for p in (flow.pressure - exact, exact)]
    return sqrt(squares[0] / squares[1])


if __name__ == "__main__":
    print("| cells | vertices | Mach | LinearizedEuler | SmallDisturbance |")
    print("|---" * 5 + "|")
    for cells in ((64, 32), (128, 64), (96, 6, 12)):
        mesh = RectangleMesh(*cells, 4, 1) if len(cells) == 2 else BoxMesh(*cells, 4, 2, 0.6)
        for mach in (0.5, 2.0):
            errors = " | ".join(f"{error(model, mesh, mach):.1%}" for model in MODELS)
            size = " × ".join(map(str, cells))
            print(f"| {size} | {mesh.num_vertices():,} | {mach:g} | {errors} |", flush=True)
