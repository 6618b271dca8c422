"""One multigrid cycle for an elliptic equation: from its degree to degree 1, then algebraic."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from shapeopt.parallel import largest, smallest
from shapeopt.solvers.base import Krylov
from shapeopt.solvers.direct import cheapest_kind, factorisation_options, most_bytes
from shapeopt.solvers.iterative import ApproximateInverse
from shapeopt.solvers.matrices import as_aij, from_local_rows, local_rows
from shapeopt.solvers.memory import available_bytes

# Algebraic multigrid is the cheaper way to solve on degree 1 from this many unknowns.
_ALGEBRAIC_FROM = 10_000
# Degree 1 is cheap, and with these the whole takes about as few steps as with its factorisation.
_TWO_CYCLES = {"ksp_type": "chebyshev", "ksp_max_it": 2, "ksp_chebyshev_eigenvalues": "0.3,1"}
_TWO_CYCLES |= {"ksp_norm_type": "none"}
# Pointwise smoothers fail where convection dominates.
_INCOMPLETE = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi"}
_INCOMPLETE |= {"ksp_norm_type": "none", "sub_pc_factor_shift_type": "nonzero"}


class Multigrid(ApproximateInverse):
    """
    Args:
        smoothing: The number of Chebyshev steps before and after the correction from degree 1.
        prolongation: From degree 1, with no entries for prescribed values. None if that is the
            degree.
        coordinates: For a displacement or a velocity, gives those of the vertices.
    """

    definite = True

    def __init__(
        self,
        dimension: int,
        smoothing: int = 1,
        prolongation: PETSc.Mat | None = None,
        coordinates: Callable[[], PETSc.Vec] | None = None,
    ) -> None:
        self._dimension, self._smoothing = dimension, smoothing
        self._prolongation, self._coordinates = prolongation, coordinates
        self.wants_blocks = prolongation is not None
        self.name = "multigrid"
        self._factorise = False

    def suits(self, matrix: PETSc.Mat) -> bool:
        """The diagonal has one sign, once that of the prescribed values has followed the rest."""
        comm, diagonal = matrix.comm.tompi4py(), matrix.getDiagonal()
        if smallest(comm, diagonal.array_r) > 0:
            return True
        if not -np.inf < largest(comm, diagonal.array_r[diagonal.array_r != 1]) < 0:
            return False
        diagonal.array[diagonal.array_r == 1] = -1
        matrix.setDiagonal(diagonal)
        return True

    def set_up(self, matrix: PETSc.Mat, symmetric: bool) -> None:
        # PETSc is not told of symmetry. It would take the pattern to be symmetric too, which
        # rounding can break where zeros are dropped, and its orderings then never end.
        self._symmetric = symmetric
        if self._prolongation is None:
            self.name, self._krylov = "algebraic multigrid", self._algebraic(matrix)
            return
        coarse = self._coarse_matrix(matrix)
        size = coarse.getSize()[0]
        self._fits = most_bytes(coarse, self._dimension) / 4 < _room(matrix)
        self._factorise |= size < _ALGEBRAIC_FROM
        below = "a factorisation" if self._factorise else "algebraic multigrid"
        self.name = f"p-multigrid over {below}"
        if self._factorise:
            options = factorisation_options(cheapest_kind(coarse, symmetric), size, self._dimension)
        else:
            self._add_rigid_motions(coarse)
            options = self._algebraic_options() | (_TWO_CYCLES if symmetric else {})
        chebyshev = {"ksp_type": "chebyshev", "ksp_max_it": self._smoothing, "pc_type": "pbjacobi"}
        cycle = {"ksp_type": "preonly", "pc_type": "mg", "pc_mg_levels": 2}
        levels = {"mg_levels": chebyshev if symmetric else _INCOMPLETE, "mg_coarse": options}
        self._krylov = Krylov(matrix, cycle | levels)
        self._krylov.ksp.pc.setMGInterpolation(1, self._prolongation)
        self._krylov.ksp.pc.getMGCoarseSolve().setOperators(coarse)

    def _coarse_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Galerkin's, without the zeros between components that are not coupled."""
        whole = as_aij(matrix)
        product = whole.ptap(self._prolongation)
        rows, start = local_rows(product), product.getOwnershipRange()[0]
        for temporary in [product] if whole is matrix else [product, whole]:
            temporary.destroy()
        diagonal = rows.diagonal(start)
        sign = np.sign(matrix.getDiagonal().sum())
        rows = rows + sp.diags_array(sign * (diagonal == 0), offsets=start, shape=rows.shape)
        rows.eliminate_zeros()
        components, entries = matrix.getBlockSize(), rows.tocoo()
        across = ((entries.row - entries.col) % components).any()
        coupled = matrix.comm.tompi4py().allreduce(int(across))
        return from_local_rows(rows, matrix.comm, components if coupled else 1)

    def _algebraic(self, matrix: PETSc.Mat) -> Krylov:
        self._add_rigid_motions(matrix)
        return Krylov(matrix, self._algebraic_options())

    def _algebraic_options(self) -> dict[str, object]:
        options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "gamg"}
        options["pc_gamg_reuse_interpolation"] = True
        return options if self._symmetric else options | {"mg_levels": _INCOMPLETE}

    def _add_rigid_motions(self, matrix: PETSc.Mat) -> None:
        if self._coordinates is not None and matrix.getBlockSize() > 1:
            matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(self._coordinates()))

    def refresh(self, matrix: PETSc.Mat) -> None:
        """PETSc brings the finest smoother up to date by itself, which for ILU does not pay."""
        if self._prolongation is not None and not self._symmetric:
            self._krylov.ksp.pc.getMGSmoother(1).pc.setReusePreconditioner(True)

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec, transpose: bool) -> None:
        self._krylov.run(residual, correction, transpose and not self._symmetric)

    def strengthen(self) -> bool:
        if self._factorise or self._prolongation is None or not self._fits:
            return False
        self._factorise = True
        return True


def _room(matrix: PETSc.Mat) -> float:
    return matrix.comm.size * available_bytes(matrix.comm.tompi4py())
