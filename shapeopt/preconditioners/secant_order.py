"""Telling from a step, and the change in the gradient along it, which order suits a problem."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.preconditioners.sobolev import SMOOTHING_LENGTH
from shapeopt.preconditioners.support import SparseInverse, SurfaceSupport

_KRYLOV_STEPS = 4


class SecantOrder:
    """If the Hessian is A^(a/2), with A = 1/ℓ² − Δ_Γ, then sᵀy = |s|_(a/2) |y|_(−a/2) in A's norms.

    For any other order a the product is larger (Cauchy and Schwarz), so the smaller product marks
    the better order. The fractional norms come from a small Krylov space. No state is solved.
    """

    def __init__(self, support: SurfaceSupport) -> None:
        self._support = support

    @cached_property
    def _inverse(self) -> SparseInverse:
        support = self._support
        masses = support.measures / (SMOOTHING_LENGTH * support.diameters) ** 2
        return SparseInverse(support.surface.stiffness() + sp.diags_array(masses), support.fixed)

    def evidence(self, s: Floats, y: Floats) -> float:
        """The log of how much better order 2 explains these normal parts than order 1 does."""
        measures = self._support.measures[:, None]
        pair = np.column_stack([s, y / measures[:, 0]]) * ~self._support.fixed[:, None]
        if not pair.any(axis=0).all():
            return 0.0
        blocks = [pair / np.abs(pair).max(axis=0)]
        for _ in range(_KRYLOV_STEPS):
            block = self._inverse(measures * blocks[-1])
            blocks.append(block / np.abs(block).max(axis=0))
        roots = np.sqrt(measures)
        basis, sizes, _ = np.linalg.svd(roots * np.hstack(blocks), full_matrices=False)
        basis = basis[:, sizes > 1e-8 * sizes[0]] / roots
        values, vectors = np.linalg.eigh(basis.T @ (self._inverse.matrix @ basis))
        of_s, of_y = (vectors.T @ basis.T @ (measures * blocks[0])).T ** 2
        first, second = ((of_s @ values**power) * (of_y @ values**-power) for power in (0.5, 1))
        return float(np.log(first / second) / 2)
