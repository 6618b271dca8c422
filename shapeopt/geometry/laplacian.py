"""The matrix of the mesh's extension, on this rank's cells.

NumPy assembles it sooner than Firedrake loads a compiled form, which every new mesh would need.
"""

from itertools import combinations, product
from math import factorial

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats, Ints, batches


def weighted_laplacian(points: Floats, cells: Ints, stiffness: Floats) -> sp.csr_array:
    """The P1 or Q1 matrix of ∫ (stiffness / |det J|) ∇u·∇v. Cells are in Firedrake's order."""
    first, second = np.array(list(combinations(range(cells.shape[1]), 2))).T
    couplings, axes = np.zeros((len(first), len(cells))), points.T.copy()
    for batch in batches(len(cells)):
        positions = np.take(axes, cells[batch].T, axis=1)
        for weight, reference in _quadrature(cells.shape[1], len(axes)):
            cofactors, determinants = _cofactors(reference.T @ positions)
            gradients, scale = reference @ cofactors, weight * stiffness[batch] / determinants**2
            for coupling, a, b in zip(couplings[:, batch], first, second, strict=True):
                coupling += scale * np.einsum("ic,ic->c", gradients[:, a], gradients[:, b])
    # SciPy would drop the zeros opposite right angles, and the pattern would change with the shape.
    couplings[couplings == 0] = 1e-30 * couplings.min(initial=0)
    where = cells.T[first].ravel(), cells.T[second].ravel()
    half = sp.csr_array((couplings.ravel(), where), (len(points),) * 2)
    matrix = half + half.T
    return matrix - sp.diags_array(matrix @ np.ones(len(points)))


def _quadrature(corners: int, dimension: int) -> list[tuple[float, Floats]]:
    """For each point, its weight and the basis functions' gradients on the reference cell."""
    if corners == dimension + 1:
        return [(1 / factorial(dimension), np.vstack([-np.ones(dimension), np.eye(dimension)]))]
    gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    return [
        (0.25, np.array([[y - 1, x - 1], [-y, 1 - x], [1 - y, -x], [y, x]]))
        for x, y in product(gauss, gauss)
    ]


def _cofactors(matrices: Floats) -> tuple[Floats, Floats]:
    """The cofactors and determinants of 2×2 or 3×3 matrices, indexed by row, column and cell."""
    if len(matrices) == 2:
        cofactors = matrices[::-1, ::-1] * np.array([[1, -1], [-1, 1]])[:, :, None]
    else:
        rows = [np.cross(matrices[k - 2], matrices[k - 1], axis=0) for k in range(3)]
        cofactors = np.array(rows)
    return cofactors, np.einsum("ic,ic->c", matrices[0], cofactors[0])
