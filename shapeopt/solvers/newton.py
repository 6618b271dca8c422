"""A discretised equation as nonlinear solvers see it, and the default such solver."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import ufl
from firedrake.petsc import PETSc

from shapeopt.errors import SolveError
from shapeopt.internals.forms import FormAssembler, get_assembler
from shapeopt.internals.sparsity import allocate
from shapeopt.solvers.base import LinearSolver
from shapeopt.status import doing

_MOST_STEPS = 50
_SHORTEST = 1e-3
_LOOSEST = 1e-2
# So many damped steps in a row seldom end in convergence, and a shorter trial is cheaper.
_CRAWL, _MOST_CRAWLS = 0.1, 6
# A step this small, relative to the solution, that does not lower the residual is rounding error.
_ROUNDING = 1e-7
# PETSc's defaults: the residuals, relative to the first, at which full steps are done or lost.
_SOLVED, _DIVERGED = 1e-8, 1e4
_FAST = 0.1


class Equation:
    """F(u) = 0, for a `State`'s `nonlinear_solver`. Vectors and matrices are PETSc's.

    Dirichlet values are in place when the solver starts, and their rows of F are zero.

    Attributes:
        solution: The Firedrake function u.
        linear_solver: Has `update(matrix)` and `solve(rhs, solution, rtol=...)`.
        tolerance: The relative accuracy wanted.
        steps: Set it to the number of steps taken, for the record.
    """

    def __init__(
        self,
        residual: ufl.Form,
        jacobian: ufl.Form,
        solution: fd.Function,
        bcs: list[fd.DirichletBC],
        mat_type: str,
        linear_solver: LinearSolver,
    ) -> None:
        self.solution, self.linear_solver = solution, linear_solver
        self.tolerance, self.steps = 1e-10, 0
        self._residual = get_assembler(residual, bcs=bcs)
        self._jacobian = get_assembler(jacobian, bcs=bcs, mat_type=mat_type)
        self._form, self._bcs = jacobian, bcs
        self._vector = fd.Cofunction(solution.function_space().dual())

    @cached_property
    def _matrix(self) -> fd.MatrixBase:
        return allocate(self._jacobian)

    @cached_property
    def _blocked(self) -> tuple[FormAssembler, fd.MatrixBase]:
        """With a dense block for each pair of nodes, which halves assembly and saves memory."""
        mixed = len(self.solution.function_space()) > 1
        types = {"mat_type": "nest", "sub_mat_type": "baij"} if mixed else {"mat_type": "baij"}
        assembler = get_assembler(self._form, bcs=self._bcs, **types)
        return assembler, assembler.allocate()

    def get(self) -> PETSc.Vec:
        """A copy of u."""
        with self.solution.dat.vec_ro as vector:
            return vector.copy()

    def set(self, values: PETSc.Vec) -> None:
        with self.solution.dat.vec_wo as vector:
            values.copy(vector)

    def residual(self) -> PETSc.Vec:
        """F at the current u, in a new vector."""
        self._residual.assemble(tensor=self._vector)
        with self._vector.dat.vec_ro as vector:
            return vector.copy()

    def jacobian(self) -> PETSc.Mat:
        """∂F/∂u at the current u, always in the same matrix, which the caller may change."""
        self._jacobian.assemble(tensor=self._matrix)
        return self._matrix.petscmat

    def linearise(self, *, similar: bool = False) -> None:
        """Give ∂F/∂u at the current u to the linear solver, in the layout that suits it."""
        with doing("assembling"):
            if self.linear_solver.wants_blocks:
                assembler, blocks = self._blocked
                matrix = assembler.assemble(tensor=blocks).petscmat
            else:
                matrix = self.jacobian()
        self.linear_solver.update(matrix, similar=similar)


NonlinearSolver = Callable[[Equation], None]


def newton(equation: Equation) -> None:
    """Damped steps, and if they fail, full steps from the same start.

    Neither does for all equations: full steps lose a fast flow, and the way to a bent beam leads
    through residuals far above the first.
    """
    start = equation.get()
    try:
        damped_newton(equation)
    except SolveError as damped:
        equation.set(start)
        try:
            full_newton(equation)
        except SolveError as full:
            if str(full) == str(damped):
                raise
            raise SolveError(f"{damped}, and without damping {full}") from full


def full_newton(equation: Equation) -> None:
    """Exact steps of full length, as Firedrake takes by default."""
    residual, solution = equation.residual(), equation.get()
    step, first = solution.duplicate(), residual.norm()
    size = first
    for count in range(1, _MOST_STEPS + 1):
        equation.steps += 1
        equation.linearise()
        equation.linear_solver.solve(residual, step, rtol=min(equation.tolerance, _SOLVED))
        solution.axpy(-1, step)
        equation.set(solution)
        residual, before = equation.residual(), size
        size = residual.norm()
        if not size <= _DIVERGED * first:
            raise SolveError(f"it diverged after {count} steps")
        if size == 0 or step.norm() <= _SOLVED * solution.norm():
            return
        # A gradient may need more digits than PETSc's test gives, so go on while they come fast.
        rate = size / before
        done = rate > _FAST or step.norm() * rate <= equation.tolerance * solution.norm()
        if size <= _SOLVED * first and done:
            return
    if size > _SOLVED * first:
        raise SolveError(f"it did not converge in {_MOST_STEPS} steps")


def damped_newton(equation: Equation) -> None:
    """Newton's method with backtracking. An old factorisation serves for as long as it can."""
    residual, solution = equation.residual(), equation.get()
    step, crawls, length, forcing = solution.duplicate(), 0, 1.0, _LOOSEST
    for count in range(1, _MOST_STEPS + 1):
        equation.steps, size = count, residual.norm()
        if size == 0:
            return
        equation.linearise(similar=length == 1)
        equation.linear_solver.solve(residual, step, rtol=forcing)
        length = 1.0
        while True:
            trial = solution - length * step
            equation.set(trial)
            residual = equation.residual()
            if residual.norm() < (1 - 1e-4 * length) * size:
                break
            if step.norm() <= _ROUNDING * solution.norm():
                return
            length /= 2
            if length < _SHORTEST:
                raise SolveError(f"Newton's method stalled after {count} steps")
        solution, crawls = trial, crawls + 1 if length < _CRAWL else 0
        if crawls == _MOST_CRAWLS:
            raise SolveError(f"Newton's method stalled after {count} steps")
        rate = residual.norm() / size
        error, allowed = step.norm() * rate, equation.tolerance * solution.norm()
        if length == 1 and error <= allowed:
            return
        # Eisenstat and Walker's choice: as exact as the next step can be, and no more than it must.
        forcing = min(max(rate**2, 0.3 * allowed / (error or 1)), _LOOSEST)
    raise SolveError(f"Newton's method did not converge in {_MOST_STEPS} steps")
