"""Solving a state, and its linearisation, with solvers that are chosen automatically."""

from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from petsctools import flatten_parameters
from ufl.algorithms.analysis import extract_type

from shapeopt.internals.conditions import indices_of
from shapeopt.internals.forms import version_of
from shapeopt.parallel import anywhere
from shapeopt.problem.nullspace import NullSpace
from shapeopt.problem.scalable import scalable_inverse
from shapeopt.solvers.base import Effort, LinearSolver, Options
from shapeopt.solvers.linear import AutomaticSolver, ConfiguredSolver
from shapeopt.solvers.newton import Equation, NonlinearSolver

# How many earlier states, and how many earlier adjoints, an iterative solve starts from.
_GUESSES = 4


@dataclass(frozen=True)
class System:
    """What a backend solves: a state's forms, solution, Dirichlet conditions and null space."""

    residual: ufl.Form
    jacobian: ufl.Form
    solution: fd.Function
    bcs: list[fd.DirichletBC]
    nullspace: NullSpace


class Backend(ABC):
    """`steps` counts the nonlinear steps of the last solve."""

    steps = 0

    @property
    def wants_guess(self) -> bool:
        """Whether a good first guess makes even a linear equation cheaper."""
        return True

    @property
    def is_adjustable(self) -> bool:
        """Whether its cost goes with the digits asked for, as that of multigrid does."""
        return False

    def weighted_residual(self, adjoint: fd.Function) -> float:
        """λᵀF(u), which is zero for a solver that is not adjustable."""
        return 0.0

    @abstractmethod
    def describe(self) -> tuple[str, Effort]:
        """The linear solver's name, and what it has done."""

    @abstractmethod
    def solve(self, tolerance: float) -> None: ...

    @abstractmethod
    def solve_linearised(
        self, rhs: fd.Cofunction, result: fd.Function, tolerance: float, transpose: bool
    ) -> None:
        """Solve with ∂F/∂u at the last solution. `rhs` is zero in the Dirichlet rows."""


class _OwnBackend(Backend):
    def __init__(self, system: System, options: Options | None = None, *, multigrid: bool) -> None:
        space, self._system = system.solution.function_space(), system
        options = dict(flatten_parameters(options or {}))
        has_real = any(part.ufl_element().family() == "Real" for part in space)
        mat_type = str(options.pop("mat_type", "nest" if has_real else "aij"))
        self.linear_solver: LinearSolver
        if options:
            self.linear_solver = ConfiguredSolver(options)
        else:
            inverse = scalable_inverse(system.jacobian, system.bcs) if multigrid else None
            dimension = space.mesh().unique().topological_dimension
            self.linear_solver = AutomaticSolver(dimension, inverse, repr(system.solution.name()))
        self.equation = Equation(
            system.residual,
            system.jacobian,
            system.solution,
            system.bcs,
            mat_type,
            self.linear_solver,
        )
        self._adjoints: deque[PETSc.Vec] = deque(maxlen=_GUESSES)

    @property
    def wants_guess(self) -> bool:
        return self.is_adjustable or isinstance(self.linear_solver, ConfiguredSolver)

    @property
    def is_adjustable(self) -> bool:
        return self.linear_solver.is_iterative

    def describe(self) -> tuple[str, Effort]:
        return self.linear_solver.name, self.linear_solver.effort

    def weighted_residual(self, adjoint: fd.Function) -> float:
        with adjoint.dat.vec_ro as weights:
            return float(weights.dot(self.equation.residual()))

    def prepare_guess(self) -> None:
        equation, nullspace = self.equation, self._system.nullspace
        for bc in self._system.bcs:
            bc.apply(equation.solution)
        if nullspace and isinstance(self.linear_solver, AutomaticSolver):
            self.linear_solver.nullspace = nullspace.vectors()
            values = equation.get()
            for null in self.linear_solver.nullspace:
                values.axpy(-values.dot(null), null)
            equation.set(values)

    def _unknown_part(self, field: int | None = None) -> PETSc.Vec:
        """The solution, or one of its fields alone, without the prescribed values."""
        function = self._system.solution.copy(deepcopy=True)
        for bc in self._system.bcs:
            bc.zero(function)
        for k, part in enumerate(function.dat):
            if field not in (None, k):
                part.zero()
        with function.dat.vec_ro as vector:
            return vector.copy()

    @abstractmethod
    def _current_solver(self) -> LinearSolver:
        """A solver of the Jacobian at the last solution."""

    def solve_linearised(
        self, rhs: fd.Cofunction, result: fd.Function, tolerance: float, transpose: bool
    ) -> None:
        """The adjoints of compliance and of dissipation are multiples of the state's fields."""
        solver, guesses = self._current_solver(), []
        if warm := transpose and solver.is_iterative:
            guesses = [*map(self._unknown_part, range(len(result.dat))), *self._adjoints]
        with rhs.dat.vec_ro as right, result.dat.vec_wo as left:
            solver.solve(right, left, rtol=tolerance, transpose=transpose, guesses=guesses)
            if warm:
                self._adjoints.appendleft(left.copy())


class NonlinearBackend(_OwnBackend):
    def __init__(
        self,
        system: System,
        options: Options | None,
        nonlinear_solver: NonlinearSolver,
        *,
        multigrid: bool,
    ) -> None:
        super().__init__(system, options, multigrid=multigrid)
        self._nonlinear_solver, self._linearised = nonlinear_solver, False

    def solve(self, tolerance: float) -> None:
        self.prepare_guess()
        self.equation.tolerance, self._linearised = tolerance, False
        self._nonlinear_solver(self.equation)
        self.steps = self.equation.steps

    def _current_solver(self) -> LinearSolver:
        if not self._linearised:
            self.equation.linearise(similar=True)
            self._linearised = True
        return self.linear_solver


class LinearBackend(_OwnBackend):
    """The matrix is assembled and set up only when something in it has changed."""

    steps = 1

    def __init__(self, system: System, *, multigrid: bool) -> None:
        super().__init__(system, multigrid=multigrid)
        self.made_for: object = None
        self._leader: LinearBackend | None = None
        self._solutions: deque[PETSc.Vec] = deque(maxlen=_GUESSES - 1)

    def follow(self, other: "LinearBackend") -> None:
        if self._leader is None and self.structure() == other.structure():
            self._leader = other

    def structure(self) -> object:
        form = self._system.jacobian
        conditions = {(indices_of(bc), bc.sub_domain) for bc in self._system.bcs}
        inputs = [*map(id, form.coefficients()), *map(id, form.ufl_domains())]
        return form.signature(), inputs, conditions, bool(self._system.nullspace)

    def describe(self) -> tuple[str, Effort]:
        """States that share a solver show what it has done for them all."""
        if self._leader is not None and self.made_for is None:
            return self._leader.describe()
        return super().describe()

    @cached_property
    def _inputs(self) -> tuple[list[fd.Function], list[fd.Constant]]:
        form = self._system.jacobian
        functions = [*form.coefficients(), *(mesh.coordinates for mesh in form.ufl_domains())]
        return functions, sorted(extract_type(form, fd.Constant), key=lambda c: c.count())

    def _current_solver(self) -> LinearSolver:
        functions, constants = self._inputs
        now = [version_of(f) for f in functions], [c.dat.data_ro.tolist() for c in constants]
        for backend in filter(None, (self._leader, self)):
            if not anywhere(self.equation.solution.comm, backend.made_for != now):
                return backend.linear_solver
        self.equation.linearise()
        self.made_for = now
        return self.linear_solver

    def solve(self, tolerance: float) -> None:
        self.prepare_guess()
        solver, solution = self._current_solver(), self.equation.get()
        step, guesses = solution.duplicate(), []
        if solver.is_iterative or self._system.nullspace:
            # The whole equation, so that neither the tolerance nor the test for a singular matrix
            # depends on the guess.
            unknown = self._unknown_part()
            guesses = [unknown, *self._solutions] if solver.is_iterative else []
            solution.axpy(-1, unknown)
            self.equation.set(solution)
        solver.solve(self.equation.residual(), step, rtol=tolerance, guesses=guesses)
        if guesses:
            self._solutions.appendleft(step)
        self.equation.set(solution - step)
