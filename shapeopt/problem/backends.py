"""Solving a state, and its linearisation, with solvers that are chosen automatically."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from petsctools import flatten_parameters
from ufl.algorithms.analysis import extract_type

from shapeopt.internals.conditions import indices_of
from shapeopt.internals.forms import version_of
from shapeopt.parallel import anywhere
from shapeopt.problem.nullspace import NullSpace, rigid_motions
from shapeopt.solvers.linear import AutomaticSolver, ConfiguredSolver, Kind, LinearSolver
from shapeopt.solvers.newton import Equation, NonlinearSolver

# The number of unknowns from which multigrid beats a factorisation, by dimension.
MULTIGRID_FROM = {1: np.inf, 2: 400_000, 3: 30_000}


@dataclass(frozen=True)
class System:
    """What a backend solves: a state's forms, solution, Dirichlet conditions and null space."""

    residual: Any
    jacobian: Any
    solution: Any
    bcs: list[Any]
    nullspace: NullSpace


class Backend(ABC):
    steps = 0
    iterative = True

    @abstractmethod
    def solve(self, tolerance: float) -> None: ...

    @abstractmethod
    def solve_linearised(self, rhs: Any, result: Any, tolerance: float, transpose: bool) -> None:
        """Solve with ∂F/∂u at the last solution. `rhs` is zero in the Dirichlet rows."""


class _OwnBackend(Backend):
    def __init__(
        self,
        system: System,
        options: Mapping[str, Any] | None = None,
        *,
        multigrid: bool,
    ) -> None:
        space = system.solution.function_space()
        options = dict(flatten_parameters(options or {}))
        has_real = any(part.ufl_element().family() == "Real" for part in space)
        mat_type = options.pop("mat_type", "nest" if has_real else "aij")
        self.linear_solver: LinearSolver = (
            ConfiguredSolver(options) if options else _automatic_solver(space, multigrid)
        )
        self.iterative = getattr(self.linear_solver, "kind", Kind.MULTIGRID) == Kind.MULTIGRID
        self._jacobian, self._bcs, self._nullspace = system.jacobian, system.bcs, system.nullspace
        self.equation = Equation(
            system.residual,
            self._jacobian,
            system.solution,
            self._bcs,
            mat_type,
            self.linear_solver,
        )

    def prepare_guess(self) -> None:
        equation = self.equation
        for bc in self._bcs:
            bc.apply(equation.solution)
        if self._nullspace and isinstance(self.linear_solver, AutomaticSolver):
            self.linear_solver.nullspace = self._nullspace.vectors()
            values = equation.get()
            for null in self.linear_solver.nullspace:
                values.axpy(-values.dot(null), null)
            equation.set(values)

    @abstractmethod
    def _current_solver(self) -> LinearSolver:
        """A solver of the Jacobian at the last solution."""

    def solve_linearised(self, rhs: Any, result: Any, tolerance: float, transpose: bool) -> None:
        solver = self._current_solver()
        with rhs.dat.vec_ro as right, result.dat.vec_wo as left:
            solver.solve(right, left, rtol=tolerance, transpose=transpose)


class NonlinearBackend(_OwnBackend):
    def __init__(
        self,
        system: System,
        options: Mapping[str, Any] | None,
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
            self.linear_solver.update(self.equation.jacobian(), similar=True)
            self._linearised = True
        return self.linear_solver


class LinearBackend(_OwnBackend):
    """The matrix is assembled and factorised only when something in it has changed."""

    steps = 1
    made_for: Any = None
    _leader: "LinearBackend | None" = None
    _largest_residual = 0.0

    def follow(self, other: "LinearBackend") -> None:
        if self._leader is None and self.structure() == other.structure():
            self._leader = other

    def structure(self) -> Any:
        form = self._jacobian
        conditions = {(indices_of(bc), bc.sub_domain) for bc in self._bcs}
        inputs = [*map(id, form.coefficients()), *map(id, form.ufl_domains())]
        return form.signature(), inputs, conditions, bool(self._nullspace)

    @cached_property
    def _inputs(self) -> tuple[list[Any], list[Any]]:
        form = self._jacobian
        functions = [*form.coefficients(), *(mesh.coordinates for mesh in form.ufl_domains())]
        return functions, sorted(extract_type(form, fd.Constant), key=lambda c: c.count())

    def _current_solver(self) -> LinearSolver:
        functions, constants = self._inputs
        now = [version_of(f) for f in functions], [c.dat.data_ro.tolist() for c in constants]
        for backend in filter(None, (self._leader, self)):
            if not anywhere(self.equation.solution.comm, backend.made_for != now):
                return backend.linear_solver
        self.linear_solver.update(self.equation.jacobian())
        self.made_for = now
        return self.linear_solver

    def solve(self, tolerance: float) -> None:
        """One Newton step from the last solution, which leaves an iterative solver less to do."""
        self.prepare_guess()
        residual, solution = self.equation.residual(), self.equation.get()
        size, step, rtol = residual.norm(), solution.duplicate(), tolerance
        if 0 < size < np.inf:
            self._largest_residual = max(self._largest_residual, size)
            rtol = min(tolerance * self._largest_residual / size, 1e-3)
        self._current_solver().solve(residual, step, rtol=rtol)
        solution.axpy(-1, step)
        self.equation.set(solution)


def _automatic_solver(space: Any, multigrid: bool) -> AutomaticSolver:
    if len(space) > 1 or not multigrid:
        return AutomaticSolver(space.mesh().unique().topological_dimension, multigrid=False)
    mesh = space.mesh()
    large = space.dim() >= MULTIGRID_FROM[mesh.topological_dimension]
    continuous = space.ufl_element().family() in ("Lagrange", "Q")
    displacement = space.value_shape == (mesh.geometric_dimension,)
    near = NullSpace(space, rigid_motions(mesh)).petsc if displacement else None
    return AutomaticSolver(
        mesh.topological_dimension, multigrid=large and continuous, near_nullspace=near
    )
