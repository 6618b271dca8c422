"""Linear solvers that are built once, and that serve a matrix and its transpose."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from shapeopt.arrays import Floats
from shapeopt.errors import SolveError
from shapeopt.parallel import largest, smallest
from shapeopt.solvers.matrices import is_symmetric, monolithic, pinned

_ZERO_PIVOT_IN_CHOLESKY = 81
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


class LinearSolver(ABC):
    """`iterations` counts the Krylov steps of all solves, and `setups` the factorisations."""

    iterations = 0
    setups = 0

    @abstractmethod
    def update(self, matrix: Any, *, similar: bool = False) -> None:
        """Take a matrix with new entries. If it is `similar`, the old set-up may be tried first."""

    @abstractmethod
    def solve(self, rhs: Any, solution: Any, *, rtol: float, transpose: bool = False) -> None:
        """Overwrite `solution`, or raise `SolveError`. Direct solvers ignore `rtol`."""


class _Krylov:
    """A PETSc KSP whose options stay at hand, since nested solvers read theirs late."""

    def __init__(self, matrix: Any, options: Mapping[str, Any]) -> None:
        self._options = OptionsManager(flatten_parameters(options), None, default_prefix="shapeopt")
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self._options.set_from_options(self.ksp)

    def run(self, rhs: Any, solution: Any, transpose: bool) -> bool:
        with self._options.inserted_options():
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(rhs, solution)
        return self.ksp.getConvergedReason() > 0


class ConfiguredSolver(LinearSolver):
    """A solver given by PETSc options. Transposed solves fall back on a factorisation."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options
        self._krylov: _Krylov | None = None

    def update(self, matrix: Any, *, similar: bool = False) -> None:
        self._krylov = self._krylov or _Krylov(matrix, self._options)
        self._krylov.ksp.setOperators(matrix)
        self.setups += 1

    def solve(self, rhs: Any, solution: Any, *, rtol: float, transpose: bool = False) -> None:
        assert self._krylov is not None
        ksp = self._krylov.ksp
        ksp.setTolerances(rtol=self._options.get("ksp_rtol", rtol))
        converged = self._krylov.run(rhs, solution, transpose)
        self.iterations += ksp.getIterationNumber()
        if not converged and transpose:
            # A failed state solve shortens the step, but an adjoint has no such way out.
            direct = AutomaticSolver(multigrid=False)
            direct.update(ksp.getOperators()[0].convert("aij", PETSc.Mat()))
            direct.solve(rhs, solution, rtol=rtol, transpose=True)
        elif not converged:
            raise SolveError(f"the linear solver stopped with reason {ksp.getConvergedReason()}")


class Kind(Enum):
    """The automatic solver's choices, each the fallback of the one before."""

    MULTIGRID = auto()
    CHOLESKY = auto()
    SYMMETRIC_INDEFINITE = auto()
    LU = auto()


class AutomaticSolver(LinearSolver):
    """Algebraic multigrid if asked for, or else the cheapest factorisation that the matrix allows.

    `nullspace` lists orthonormal vectors that the matrix and its transpose send to zero. Solutions
    are orthogonal to them.
    """

    def __init__(self, dimension: int = 3, *, multigrid: bool, near_nullspace: Any = None) -> None:
        self.kind = Kind.MULTIGRID if multigrid else Kind.CHOLESKY
        self._dimension = dimension
        self.nullspace: list[Any] = []
        self._near_nullspace = near_nullspace
        self._krylov: _Krylov | None = None
        self._recycler: Any = None
        self._symmetric = True
        self._stale = self._worn = self._factors_checked = False

    def update(self, matrix: Any, *, similar: bool = False) -> None:
        self._factors_checked = False
        rebuilt = matrix.getType() in ("nest", "python")
        self._matrix = monolithic(matrix) if rebuilt else matrix
        symmetric = self._symmetric and is_symmetric(self._matrix)
        if rebuilt or symmetric != self._symmetric:
            self._krylov = None
        self._symmetric = symmetric
        if self.nullspace and self._krylov is not None:
            # The same object keeps its symbolic factorisation.
            regular = self._krylov.ksp.getOperators()[0]
            pinned(self._matrix, self.nullspace).copy(regular, PETSc.Mat.Structure.SAME)
            similar = False
        reusable = self._krylov is not None and self.kind != Kind.MULTIGRID and not self._worn
        self._stale, self._worn = similar and reusable, False
        self.setups += not self._stale

    def solve(self, rhs: Any, solution: Any, *, rtol: float, transpose: bool = False) -> None:
        rhs = self._without_nullspace(rhs.copy())
        if not np.isfinite(size := rhs.norm()):
            raise SolveError("the equation has values that are not finite")
        transpose = transpose and not self._symmetric
        if size == 0:
            solution.zeroEntries()
        elif not (self._stale and self._recycle(rhs, solution, rtol, transpose)):
            self._solve_afresh(rhs, solution, rtol, transpose)
        self._without_nullspace(solution)

    def solve_columns(self, columns: Floats, rtol: float) -> Floats:
        """Solve for each column of this rank's rows. One pass through the factors serves all."""
        if not self._factors_checked or self.nullspace:
            rhs, solution = self._matrix.createVecs()
            result = np.empty(columns.shape)
            for column, answer in zip(columns.T, result.T, strict=True):
                rhs.array[:] = column
                self.solve(rhs, solution, rtol=rtol)
                answer[:] = solution.array_r
            return result
        assert self._krylov is not None
        sizes, comm = (self._matrix.getSizes()[0], (None, columns.shape[1])), self._matrix.comm
        arrays = np.array(columns, order="F"), np.zeros(columns.shape, order="F")
        dense = [PETSc.Mat().createDense(sizes, array=array, comm=comm) for array in arrays]
        self._krylov.ksp.matSolve(*dense)
        for matrix in dense:
            matrix.destroy()
        return arrays[1]

    def _without_nullspace(self, vector: Any) -> Any:
        for null in self.nullspace:
            vector.axpy(-vector.dot(null), null)
        return vector

    def _recycle(self, rhs: Any, solution: Any, rtol: float, transpose: bool) -> bool:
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
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() > 0:
            # At this rate the adjoint would need new factors, so the next matrix gets them.
            digits = np.log10(rhs.norm() / max(ksp.getResidualNorm(), 1e-16 * rhs.norm()))
            self._worn = digits < ksp.getIterationNumber() * _ADJOINT_DIGITS / _REUSE_ITERATIONS
            return True
        self._stale = False
        self.setups += 1
        return False

    def _solve_afresh(self, rhs: Any, solution: Any, rtol: float, transpose: bool) -> None:
        first = self.kind
        while not self._attempt(rhs, solution, rtol, transpose):
            self._krylov = None
            if self.kind == Kind.LU:
                self.kind = first
                raise SolveError(
                    "its matrix is singular. Check the boundary conditions, or pass a nullspace"
                )
            self.kind = Kind(self.kind.value + 1)

    def _attempt(self, rhs: Any, solution: Any, rtol: float, transpose: bool) -> bool:
        if self._krylov is None:
            self._set_up()
        assert self._krylov is not None
        ksp = self._krylov.ksp
        ksp.pc.setReusePreconditioner(False)
        ksp.setTolerances(rtol=rtol)
        try:
            converged = self._krylov.run(rhs, solution, transpose)
        except PETSc.Error as error:
            if error.ierr != _ZERO_PIVOT_IN_CHOLESKY:
                raise
            return False
        if self.kind == Kind.MULTIGRID:
            self.iterations += ksp.getIterationNumber()
            return converged
        # Factorisations of singular matrices often "succeed".
        residual = rhs.duplicate()
        (self._matrix.multTranspose if transpose else self._matrix.mult)(solution, residual)
        residual.axpy(-1, rhs)
        self._factors_checked = converged and residual.norm() <= 1e-4 * rhs.norm()
        return self._factors_checked

    def _set_up(self) -> None:
        matrix = pinned(self._matrix, self.nullspace) if self.nullspace else self._matrix
        comm, diagonal = matrix.comm.tompi4py(), matrix.getDiagonal().array
        definite = smallest(comm, diagonal) > 0
        if self.kind == Kind.MULTIGRID and not (definite or largest(comm, diagonal) < 0):
            self.kind = Kind.CHOLESKY
        if self.kind != Kind.MULTIGRID and not self._symmetric:
            self.kind = Kind.LU
        cholmod = comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")
        if self.kind == Kind.CHOLESKY and not (definite and cholmod):
            self.kind = Kind.SYMMETRIC_INDEFINITE
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, self._symmetric)
        if self._near_nullspace is not None and self.kind == Kind.MULTIGRID:
            matrix.setNearNullSpace(self._near_nullspace())
        self._krylov, self._recycler = _Krylov(matrix, self._options()), None

    def _options(self) -> dict[str, Any]:
        if self.kind == Kind.MULTIGRID:
            return {
                "ksp_type": "cg" if self._symmetric else "gmres",
                "ksp_max_it": 200,
                "pc_type": "gamg",
                "pc_gamg_reuse_interpolation": True,
            }
        size = self._matrix.getSize()[0]
        options = {"ksp_type": "preonly", "pc_type": "lu" if self.kind == Kind.LU else "cholesky"}
        if self.kind == Kind.CHOLESKY:
            kind = "simplicial" if size < _SUPERNODES_FROM[self._dimension] else "supernodal"
            return options | _CHOLMOD | {"mat_cholmod_factor": kind}
        # In the plane, a minimum-fill ordering is as good as nested dissection, and quicker.
        plane = self._dimension < 3 and size < _DISSECTION_FROM
        return options | _MUMPS | ({"mat_mumps_icntl_7": 2} if plane else {})


def _give_up_early(ksp: Any, iteration: int, residual: float) -> int:
    """Stop once the residual is too far behind a steady fall to `atol` in the steps allowed."""
    rtol, atol, *_ = ksp.getTolerances()
    if residual <= atol:
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
    on_course = residual <= atol * rtol ** (iteration / _REUSE_ITERATIONS - 1) * 3
    if iteration >= _REUSE_ITERATIONS or not on_course:
        return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    return PETSc.KSP.ConvergedReason.ITERATING
