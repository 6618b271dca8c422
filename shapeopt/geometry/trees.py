"""Nearest-neighbour trees."""

import numpy as np
from scipy.spatial import KDTree

from shapeopt.arrays import Floats

_ALMOST_ZERO = 1e-290


def search_tree(points: Floats, **options: int) -> KDTree:
    """Firedrake's compiled kernels turn on flush-to-zero, under which SciPy recurses for ever on a
    tree with many zero coordinates."""
    return KDTree(np.where(np.abs(points) < _ALMOST_ZERO, _ALMOST_ZERO, points), **options)
