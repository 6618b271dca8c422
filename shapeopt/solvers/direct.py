"""The cheapest factorisation that a matrix allows."""

import math
from collections.abc import Sequence
from enum import Enum

import numpy as np
from firedrake.petsc import PETSc

from shapeopt.arrays import Floats
from shapeopt.errors import SolveError
from shapeopt.parallel import smallest
from shapeopt.solvers.base import ZERO_PIVOT, Effort, Krylov, LinearSolver
from shapeopt.solvers.matrices import is_symmetric, monolithic, pinned, rough_vector
from shapeopt.solvers.memory import available_bytes
from shapeopt.status import doing

# An old factorisation gets at most this many Krylov steps on a new matrix, about a new one's cost.
_REUSE_ITERATIONS, _ADJOINT_DIGITS = 12, 10
_SUPERNODES_FROM = {1: np.inf, 2: 10_000, 3: 1_500}
_DISSECTION_FROM = 300_000
# LLᵀ fails on an indefinite matrix, where LDLᵀ without pivoting would go on and lose digits.
_CHOLMOD = {
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_final_asis": 0,
    "mat_cholmod_final_ll": 1,
    "mat_cholmod_print": 0,
}
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
# MUMPS's codes for too little memory.
_OUT_OF_MEMORY = (-9, -13, -19)
# Where MUMPS counts them, among its global information.
_NEGATIVE_PIVOTS = 12
# Bounds on the factors' bytes: below the first any machine has room, and above the second they
# take many seconds.
_SMALL, _SLOW = 1e8, 5e9


class TooLarge(SolveError):
    """The factors would not fit in memory."""


class Kind(Enum):
    """Each is the fallback of the one before."""

    CHOLESKY = "Cholesky factorisation"
    SYMMETRIC_INDEFINITE = "LDLᵀ factorisation"
    LU = "LU factorisation"


def cheapest_kind(matrix: PETSc.Mat, symmetric: bool) -> Kind:
    if not symmetric:
        return Kind.LU
    definite = smallest(matrix.comm.tompi4py(), matrix.getDiagonal().array) > 0
    cholmod = matrix.comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")
    return Kind.CHOLESKY if definite and cholmod else Kind.SYMMETRIC_INDEFINITE


def factorisation_options(kind: Kind, size: int, dimension: int) -> dict[str, object]:
    options = {"ksp_type": "preonly", "pc_type": "lu" if kind == Kind.LU else "cholesky"}
    if kind == Kind.CHOLESKY:
        layout = "simplicial" if size < _SUPERNODES_FROM[dimension] else "supernodal"
        return options | _CHOLMOD | {"mat_cholmod_factor": layout}
    # In the plane, a minimum-fill ordering is as good as nested dissection, and quicker.
    plane = dimension < 3 and size < _DISSECTION_FROM
    return options | _MUMPS | ({"mat_mumps_icntl_7": 2} if plane else {})


def most_bytes(matrix: PETSc.Mat, dimension: int) -> float:
    """Several times what the factors take, from the fill of nested dissection."""
    size, entries = matrix.getSize()[0], matrix.getInfo()["nz_used"]
    return 16 * entries * (size ** (1 / 3) if dimension == 3 else math.log2(size + 1))


class DirectSolver(LinearSolver):
    """For a singular matrix, `nullspace` lists its null vectors, and the data must fit them."""

    def __init__(self, dimension: int = 3, effort: Effort | None = None) -> None:
        self.kind, self.effort, self._dimension = Kind.CHOLESKY, effort or Effort(), dimension
        self.nullspace: list[PETSc.Vec] = []
        self._krylov: Krylov | None = None
        self._recycler: PETSc.KSP | None = None
        self._symmetric = True
        self._stale = self._worn = self._factors_checked = False

    @property
    def name(self) -> str:
        return self.kind.value

    def update(self, matrix: PETSc.Mat, *, similar: bool = False) -> None:
        self._factors_checked = False
        self._matrix = monolithic(matrix)
        symmetric = self._symmetric and is_symmetric(self._matrix)
        if symmetric != self._symmetric or not self._is_known(matrix):
            self._krylov = None
        self._symmetric, self._given = symmetric, matrix
        if self.nullspace and self._krylov is not None:
            # The same object keeps its symbolic factorisation.
            regular = self._krylov.ksp.getOperators()[0]
            pinned(self._matrix, self.nullspace).copy(regular, PETSc.Mat.Structure.SAME)
            similar = False
        self._stale, self._worn = similar and self._krylov is not None and not self._worn, False
        self.effort.setups += not self._stale

    def _is_known(self, matrix: PETSc.Mat) -> bool:
        return self._krylov is not None and self._matrix is matrix and self._given == matrix

    def solve(
        self,
        rhs: PETSc.Vec,
        solution: PETSc.Vec,
        *,
        rtol: float,
        transpose: bool = False,
        guesses: Sequence[PETSc.Vec] = (),
    ) -> None:
        transpose = transpose and not self._symmetric
        if self._stale and self._recycle(rhs, solution, rtol, transpose):
            return
        first, kinds = self.kind, list(Kind)
        while not self._attempt(rhs, solution, transpose):
            self._krylov = None
            if self.kind == Kind.LU:
                self.kind = first
                raise SolveError(
                    "its matrix is singular. Check the boundary conditions, or pass a nullspace"
                )
            self.kind = kinds[kinds.index(self.kind) + 1]

    def is_positive_definite(self) -> bool:
        """Factorise a symmetric matrix, and tell by its pivots. If so, `substitute` can follow."""
        solution, rhs = self._matrix.createVecs()
        # A right-hand side in the range, which even a nearly singular matrix solves accurately.
        self._matrix.mult(rough_vector(solution), rhs)
        if not self._attempt(rhs, solution, False):
            self._krylov, self.kind = None, Kind.CHOLESKY
            return False
        assert self._krylov is not None
        factors = self._krylov.ksp.pc.getFactorMatrix()
        return self.kind == Kind.CHOLESKY or factors.getMumpsInfog(_NEGATIVE_PIVOTS) == 0

    def substitute(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve with factors that have been checked already."""
        assert self._krylov is not None and self._factors_checked
        self._krylov.ksp.pc.apply(rhs, solution)

    def solve_columns(self, columns: Floats) -> Floats | None:
        """One pass through the factors for all columns. None until a solve has checked those."""
        if not self._factors_checked or self.nullspace:
            return None
        assert self._krylov is not None
        sizes, comm = (self._matrix.getSizes()[0], (None, columns.shape[1])), self._matrix.comm
        arrays = np.array(columns, order="F"), np.zeros(columns.shape, order="F")
        dense = [PETSc.Mat().createDense(sizes, array=array, comm=comm) for array in arrays]
        self._krylov.ksp.matSolve(*dense)
        for matrix in dense:
            matrix.destroy()
        return arrays[1]

    def _recycle(self, rhs: PETSc.Vec, solution: PETSc.Vec, rtol: float, transpose: bool) -> bool:
        assert self._krylov is not None
        if self._recycler is None:
            self._recycler = PETSc.KSP().create(rhs.comm)
            # Plain GMRES would go through the factors once more, to build the solution.
            self._recycler.setType("fgmres")
            self._recycler.setPC(self._krylov.ksp.pc)
            self._recycler.setConvergenceTest(_give_up_early)
        ksp = self._recycler
        ksp.pc.setReusePreconditioner(True)
        ksp.setTolerances(atol=rtol * rhs.norm(), rtol=rtol, max_it=_REUSE_ITERATIONS + 1)
        (ksp.solveTranspose if transpose else ksp.solve)(rhs, solution)
        self.effort.steps += ksp.getIterationNumber()
        if ksp.getConvergedReason() > 0:
            # At this rate the adjoint would need new factors, so the next matrix gets them.
            digits = np.log10(rhs.norm() / max(ksp.getResidualNorm(), 1e-16 * rhs.norm()))
            self._worn = digits < ksp.getIterationNumber() * _ADJOINT_DIGITS / _REUSE_ITERATIONS
            return True
        self._stale = False
        self.effort.setups += 1
        return False

    def _attempt(self, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> bool:
        krylov = self._krylov = self._krylov or self._set_up()
        krylov.ksp.pc.setReusePreconditioner(False)
        slow = self._most_bytes > _SLOW and not self._factors_checked
        try:
            with doing(f"factorising {rhs.getSize():,} unknowns", blocking=slow):
                converged = krylov.run(rhs, solution, transpose)
        except PETSc.Error as error:
            if error.ierr != ZERO_PIVOT:
                raise
            return False
        if not converged and self._room < math.inf:
            self._require_room(krylov.ksp.pc.getFactorMatrix())
        # Factorisations of singular matrices often "succeed".
        residual = rhs.duplicate()
        (self._matrix.multTranspose if transpose else self._matrix.mult)(solution, residual)
        residual.axpy(-1, rhs)
        self._factors_checked = converged and residual.norm() <= 1e-4 * rhs.norm()
        return self._factors_checked

    def _set_up(self) -> Krylov:
        matrix = pinned(self._matrix, self.nullspace) if self.nullspace else self._matrix
        self.kind = max(self.kind, cheapest_kind(matrix, self._symmetric), key=list(Kind).index)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, self._symmetric)
        comm, self._most_bytes = matrix.comm.tompi4py(), most_bytes(matrix, self._dimension)
        room = available_bytes(comm) if self._most_bytes > _SMALL else math.inf
        self._room = room if self._most_bytes > room * comm.size else math.inf
        limits = {}
        if self._room < math.inf:
            # MUMPS knows from its analysis what it needs, and stops there if that is too much.
            self.kind = Kind.LU if self.kind == Kind.LU else Kind.SYMMETRIC_INDEFINITE
            limits = {"mat_mumps_icntl_14": 20, "mat_mumps_icntl_23": max(int(room / 1e6), 1)}
        options = factorisation_options(self.kind, matrix.getSize()[0], self._dimension)
        self._recycler = None
        return Krylov(matrix, options | limits)

    def _require_room(self, factors: PETSc.Mat) -> None:
        if factors.getMumpsInfog(1) not in _OUT_OF_MEMORY:
            return
        needed, self._krylov = factors.getMumpsInfog(16) / 1e3, None
        raise TooLarge(
            f"a factorisation of its {self._matrix.getSize()[0]:,} unknowns needs about "
            f"{needed:.2g} GB on a rank, and {self._room / 1e9:.2g} GB are free. Use a coarser "
            "mesh or more nodes, or give solver_parameters for an iterative solver"
        )


def _give_up_early(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
    """Stop once the residual is too far behind a steady fall to `atol` in the steps allowed."""
    rtol, atol, *_ = ksp.getTolerances()
    if residual <= atol:
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
    on_course = residual <= atol * rtol ** (iteration / _REUSE_ITERATIONS - 1) * 3
    if iteration >= _REUSE_ITERATIONS or not on_course:
        return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    return PETSc.KSP.ConvergedReason.ITERATING
