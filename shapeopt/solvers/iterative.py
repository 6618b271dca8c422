"""Krylov methods, with a preconditioner that is kept for as long as it serves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from firedrake.petsc import PETSc

from shapeopt.errors import SolveError
from shapeopt.solvers.base import ZERO_PIVOT, Effort, Krylov, LinearSolver
from shapeopt.solvers.guesses import best_combination
from shapeopt.solvers.matrices import is_symmetric
from shapeopt.status import detail, doing

# A solve is given up once it is this many steps behind a digit every so many.
_PATIENCE, _STEPS_PER_DIGIT = 60, 30
_RESTART = 100
_STEPS_FOR_A_SET_UP = 15
# The steps for a digit vary by this factor with the data, and by more over fewer digits than these.
_CHANCE, _TELLING_DIGITS = 1.2, 2
# Residuals that are computed afresh go no lower.
_FINEST = 1e-13


class ApproximateInverse(ABC):
    """A preconditioner for a linear system.

    Attributes:
        name: The method, in words.
        weights: For rows of different units, the factors that make their residuals comparable.
    """

    name: str
    weights: PETSc.Vec | None = None
    # Whether it is symmetric and definite for a symmetric matrix, as CG needs.
    definite = False
    wants_blocks = False

    @abstractmethod
    def suits(self, matrix: PETSc.Mat) -> bool:
        """Whether the matrix is of the kind that it is for. It sees each new one."""

    @abstractmethod
    def set_up(self, matrix: PETSc.Mat, symmetric: bool) -> None:
        """Make everything anew."""

    @abstractmethod
    def refresh(self, matrix: PETSc.Mat) -> None:
        """Take the same matrix with new entries, and keep what is costly to make."""

    @abstractmethod
    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec, transpose: bool) -> None: ...

    def strengthen(self) -> bool:
        """Turn to a surer and costlier variant at the next `set_up`, if there is one."""
        return False


class IterativeSolver(LinearSolver):
    """CG or GMRES. `rtol` bounds the error in the energy norm, or else the weighted residual."""

    is_iterative = True

    def __init__(self, inverse: ApproximateInverse, effort: Effort | None = None) -> None:
        self.inverse, self.effort = inverse, effort or Effort()
        self.wants_blocks = inverse.wants_blocks
        self._matrix: PETSc.Mat | None = None
        self._symmetric = self._ready = self._stale = False
        self._best_rate, self._extra_steps = math.inf, 0.0

    @property
    def _definite(self) -> bool:
        return self._symmetric and self.inverse.definite

    @property
    def name(self) -> str:
        return f"{'CG' if self._definite else 'GMRES'} with {self.inverse.name}"

    def update(self, matrix: PETSc.Mat, *, similar: bool = False) -> None:
        symmetric = is_symmetric(matrix)
        self._ready = self._stale = (
            self._ready and symmetric == self._symmetric and matrix == self._matrix
        )
        self._matrix, self._symmetric = matrix, symmetric
        if self._ready:
            self.inverse.refresh(matrix)

    def solve(
        self,
        rhs: PETSc.Vec,
        solution: PETSc.Vec,
        *,
        rtol: float,
        transpose: bool = False,
        guesses: Sequence[PETSc.Vec] = (),
    ) -> None:
        while fault := self._attempt(rhs, solution, rtol, transpose, guesses):
            self._ready = False
            if not (self._stale or self.inverse.strengthen()):
                raise SolveError(fault)

    def _attempt(
        self,
        rhs: PETSc.Vec,
        solution: PETSc.Vec,
        rtol: float,
        transpose: bool,
        guesses: Sequence[PETSc.Vec],
    ) -> str:
        """What went wrong, or ""."""
        assert self._matrix is not None
        system = _System(self._matrix, self.inverse, transpose and not self._symmetric)
        try:
            if not self._ready:
                self._ready, self._stale = True, False
                self._best_rate, self._extra_steps = math.inf, 0.0
                self.effort.setups += 1
                with doing("setting up multigrid"):
                    self.inverse.set_up(self._matrix, self._symmetric)
            rhs = system.weighted(rhs)
            best_combination(guesses, system.multiply, rhs, self._definite).copy(solution)
            return self._iterate(system, rhs, solution, max(rtol, _FINEST))
        except PETSc.Error as error:
            # Within Python's callbacks PETSc's own error becomes the cause.
            if ZERO_PIVOT not in (error.ierr, getattr(error.__cause__, "ierr", 0)):
                raise
            return "its coarsest matrix is not definite"

    def _iterate(self, system: "_System", rhs: PETSc.Vec, solution: PETSc.Vec, rtol: float) -> str:
        residuals: list[float] = []
        # Old parts get less time, since making them anew is cheap beside a failure.
        slowest = min(_STEPS_PER_DIGIT, 2 * self._best_rate) if self._stale else _STEPS_PER_DIGIT
        patience = _PATIENCE / 3 if self._stale else _PATIENCE

        def watch(ksp: PETSc.KSP, step: int, residual: float) -> int:
            residuals.append(residual)
            detail(f"step {step}, residual {residual / (residuals[0] or 1):.0e} of the first")
            behind = step > patience + slowest * _digits(residuals)
            reasons = PETSc.KSP.ConvergedReason
            return reasons.DIVERGED_MAX_IT if behind else reasons.ITERATING

        krylov = system.krylov(self._definite)
        ksp = krylov.ksp
        ksp.setInitialGuessNonzero(solution.norm() > 0)
        ksp.setTolerances(rtol=rtol, atol=0)
        ksp.addConvergenceTest(watch, prepend=True)
        try:
            converged, steps = krylov.run(rhs, solution), ksp.getIterationNumber()
        finally:
            ksp.destroy()
        self.effort.steps += steps
        if not converged:
            return f"{self.name} gained {_digits(residuals):.1f} digits in {steps} steps"
        self._note_rate(steps, _digits(residuals))
        return ""

    def _note_rate(self, steps: int, digits: float) -> None:
        """Set up anew once the old parts have cost as many extra steps as that would."""
        if digits < _TELLING_DIGITS:
            return
        if not self._stale or self._best_rate == math.inf:
            self._best_rate = min(self._best_rate, steps / digits)
        else:
            self._extra_steps += max(steps - _CHANCE * self._best_rate * digits, 0)
            self._ready = self._extra_steps < _STEPS_FOR_A_SET_UP


def _digits(residuals: list[float]) -> float:
    gained = bool(residuals) and 0 < residuals[-1] < residuals[0] < math.inf
    return math.log10(residuals[0] / residuals[-1]) if gained else 0.0


class _System:
    """A matrix or its transpose with weighted rows, and the preconditioner for that.

    `mult` and `apply` are PETSc's callbacks.
    """

    def __init__(self, matrix: PETSc.Mat, inverse: ApproximateInverse, transpose: bool) -> None:
        self._matrix, self._inverse, self._transpose = matrix, inverse, transpose

    def weighted(self, residual: PETSc.Vec) -> PETSc.Vec:
        weights = self._inverse.weights
        return residual if weights is None else residual * weights

    def multiply(self, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        (self._matrix.multTranspose if self._transpose else self._matrix.mult)(vector, image)
        if self._inverse.weights is not None:
            image.pointwiseMult(image, self._inverse.weights)

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        self.multiply(vector, image)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        if self._inverse.weights is not None:
            self._unweighted.pointwiseDivide(residual, self._inverse.weights)
            residual = self._unweighted
        self._inverse.apply(residual, correction, self._transpose)

    def krylov(self, definite: bool) -> Krylov:
        matrix = self._matrix
        self._unweighted = matrix.createVecLeft()
        shell = PETSc.Mat().createPython(matrix.getSizes(), self, matrix.comm)
        cg = {"ksp_type": "cg", "ksp_norm_type": "natural"}
        gmres = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": _RESTART}
        krylov = Krylov(shell, {**(cg if definite else gmres), "pc_type": "python"})
        krylov.ksp.pc.setPythonContext(self)
        return krylov
