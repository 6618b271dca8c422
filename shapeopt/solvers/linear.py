"""The linear solver that a user's options describe, and the one that chooses for itself."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from shapeopt.arrays import Floats
from shapeopt.errors import SolveError
from shapeopt.solvers.base import Effort, Krylov, LinearSolver, Options
from shapeopt.solvers.direct import DirectSolver, TooLarge
from shapeopt.solvers.iterative import ApproximateInverse, IterativeSolver
from shapeopt.solvers.matrices import as_aij, pinned
from shapeopt.status import notice

# One failure may be due to a poor trial shape, or to a wild step of Newton's method.
_FAILURES_IN_A_ROW = 2


class ConfiguredSolver(LinearSolver):
    """A solver given by PETSc options. Transposed solves fall back on a factorisation."""

    def __init__(self, options: Options) -> None:
        self._options, self.effort = options, Effort()
        self._krylov: Krylov | None = None

    @property
    def name(self) -> str:
        return described(self._krylov.ksp) if self._krylov else "as in solver_parameters"

    def update(self, matrix: PETSc.Mat, *, similar: bool = False) -> None:
        self._krylov = self._krylov or Krylov(matrix, self._options)
        self._krylov.ksp.setOperators(matrix)
        self.effort.setups += 1

    def solve(
        self,
        rhs: PETSc.Vec,
        solution: PETSc.Vec,
        *,
        rtol: float,
        transpose: bool = False,
        guesses: Sequence[PETSc.Vec] = (),
    ) -> None:
        assert self._krylov is not None
        ksp = self._krylov.ksp
        ksp.setTolerances(rtol=self._options.get("ksp_rtol", rtol))
        converged = self._krylov.run(rhs, solution, transpose)
        self.effort.solves += 1
        self.effort.steps += ksp.getIterationNumber()
        if not converged and transpose:
            # A failed state solve shortens the step, but an adjoint has no such way out.
            direct = AutomaticSolver()
            direct.update(ksp.getOperators()[0].convert("aij", PETSc.Mat()))
            direct.solve(rhs, solution, rtol=rtol, transpose=True)
        elif not converged:
            raise SolveError(f"the linear solver stopped with reason {ksp.getConvergedReason()}")


def described(ksp: PETSc.KSP) -> str:
    return f"PETSc's {ksp.getType()} with {ksp.pc.getType()}"


class AutomaticSolver(LinearSolver):
    """Iterates with the `inverse` if there is one, and factorises where that does not do.

    `nullspace` lists orthonormal vectors that the matrix and its transpose send to zero. Solutions
    are orthogonal to them. Notices call the system by its `title`.
    """

    def __init__(
        self, dimension: int = 3, inverse: ApproximateInverse | None = None, title: str = "a system"
    ) -> None:
        self.effort, self._title = Effort(), title
        self._direct = DirectSolver(dimension, self.effort)
        self._iterative = None if inverse is None else IterativeSolver(inverse, self.effort)
        self._active: LinearSolver = self._iterative or self._direct
        self.nullspace: list[PETSc.Vec] = []
        self._failures, self._told = 0, False

    @property
    def name(self) -> str:
        return self._active.name

    @property
    def is_iterative(self) -> bool:  # type: ignore[override]
        return self._iterative is not None

    @property
    def wants_blocks(self) -> bool:  # type: ignore[override]
        return self._iterative is not None and self._iterative.wants_blocks

    def update(self, matrix: PETSc.Mat, *, similar: bool = False) -> None:
        self._matrix, self._direct.nullspace = matrix, self.nullspace
        if self._iterative is not None:
            inverse = self._iterative.inverse
            if inverse.suits(matrix):
                # Multigrid's coarse matrices have to be regular, and a pressure's is.
                singular = self.nullspace and inverse.definite
                self._iterative.update(
                    pinned(as_aij(matrix), self.nullspace) if singular else matrix
                )
                self._active = self._iterative
                return
            self._note_failure("the equation is not elliptic")
        self._active = self._direct
        self._direct.update(matrix, similar=similar)

    def _note_failure(self, cause: str) -> None:
        self._failures += 1
        if self._failures >= _FAILURES_IN_A_ROW:
            self._iterative = None
        if not self._told:
            self._told = True
            notice(f"Factorising for {self._title}, which may be slow, since {cause}.")

    def solve(
        self,
        rhs: PETSc.Vec,
        solution: PETSc.Vec,
        *,
        rtol: float,
        transpose: bool = False,
        guesses: Sequence[PETSc.Vec] = (),
    ) -> None:
        rhs = self._without_nullspace(rhs.copy())
        if not np.isfinite(size := rhs.norm()):
            raise SolveError("the equation has values that are not finite")
        self.effort.solves += 1
        if size == 0:
            solution.zeroEntries()
        elif self._active is self._direct:
            self._direct.solve(rhs, solution, rtol=rtol, transpose=transpose)
        else:
            try:
                self._active.solve(rhs, solution, rtol=rtol, transpose=transpose, guesses=guesses)
                self._failures = 0
            except SolveError as failure:
                self._fall_back(str(failure), rhs, solution, transpose)
        self._without_nullspace(solution)

    def _fall_back(self, cause: str, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> None:
        iterative = self._iterative
        self._note_failure(cause)
        self._active = self._direct
        self._direct.update(self._matrix)
        try:
            self._direct.solve(rhs, solution, rtol=0, transpose=transpose)
        except TooLarge as error:
            self._iterative = iterative
            raise TooLarge(f"{cause}, and {error}") from error

    def solve_columns(self, columns: Floats, rtol: float) -> Floats:
        """Solve for each column of this rank's rows."""
        if self._active is self._direct:
            result = self._direct.solve_columns(columns)
            if result is not None:
                return result
        rhs, solution = self._matrix.createVecs()
        result = np.empty(columns.shape)
        for column, answer in zip(columns.T, result.T, strict=True):
            rhs.array[:] = column
            self.solve(rhs, solution, rtol=rtol)
            answer[:] = solution.array_r
        return result

    def _without_nullspace(self, vector: PETSc.Vec) -> PETSc.Vec:
        for null in self.nullspace:
            vector.axpy(-vector.dot(null), null)
        return vector
