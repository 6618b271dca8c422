"""Arithmetic on arrays of vectors, whose last axis holds the components.

Along so short an axis, `np.einsum` is several times faster than `np.linalg.norm`.
"""

import numpy as np
from scipy import sparse

from shapeopt.arrays import Floats, Ints


def norm(vectors: Floats) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i->...", first, second)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each vector multiplied by its own matrix."""
    return np.einsum("ijk,...ik->...ij", matrices, vectors)


def unit(vectors: Floats) -> Floats:
    """The directions of the vectors; zero stays zero."""
    lengths = norm(vectors)[..., None]
    return vectors / np.where(lengths > 0, lengths, 1)


def angle_between(first: Floats, second: Floats) -> Floats:
    """The angle between unit vectors, accurate also when it is tiny."""
    return 2 * np.arctan2(norm(first - second), norm(first + second))


def area_normals(corners: Floats) -> Floats:
    """The normals, times measures, of facets given by their corners' coordinates."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[2] == 2:
        return np.column_stack([first[:, 1], -first[:, 0]])
    return np.cross(first, corners[:, 2] - corners[:, 0]) / 2


def sum_by(labels: Ints, values: Floats, count: int) -> Floats:
    """The sum of the rows of `values` that have each label."""
    rows = np.arange(len(labels))
    return sparse.csr_array((np.ones(len(labels)), (labels, rows)), (count, len(labels))) @ values
