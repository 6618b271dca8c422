"""Directions in which a boundary can move far without folding or sliding along itself."""

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.geometry.surface import Surface
from shapeopt.preconditioners.support import SparseInverse

# Smoothing lengths in diameters, and the least cosine that the result may have with the normals.
_LENGTHS = (0.02, 0.05, 0.1, 0.2, 0.4)
_LEAST_COSINE = 0.6


def smoothed_normals(surface: Surface) -> Floats:
    """(I − ℓ² Δ_Γ)⁻¹ n as unit vectors, with the longest ℓ that keeps them across each piece.

    True normals cross at the centres of curvature. On a convex curve these are nearly radial.
    """
    normals, pieces, stiffness = surface.normals, surface.pieces, surface.stiffness()
    result = normals
    for length in _LENGTHS:
        masses = surface.measures / (length * surface.diameters) ** 2
        solve = SparseInverse(stiffness + sp.diags_array(masses), np.zeros(len(masses), bool))
        smooth = solve(masses[:, None] * normals)
        smooth /= np.maximum(np.linalg.norm(smooth, axis=1, keepdims=True), 1e-300)
        askew = np.bincount(pieces, (smooth * normals).sum(axis=1) < _LEAST_COSINE)[pieces] > 0
        result = np.where((askew & (length > _LENGTHS[0]))[:, None], result, smooth)
    return result
