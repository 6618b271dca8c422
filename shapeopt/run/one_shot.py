"""The one-shot method: the state, its adjoint and the design advance together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
from firedrake.petsc import PETSc

from shapeopt.errors import ShapeoptError, SolveError, require_count, require_number
from shapeopt.optimizers.method import Memory, Method
from shapeopt.optimizers.objective import NoProgress, Objective, Point, Rejected
from shapeopt.problem.backends import Backend, NonlinearBackend
from shapeopt.problem.state import State
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.settings import method_named
from shapeopt.solvers.base import Effort
from shapeopt.solvers.guesses import best_combination

_KEPT_ADJOINTS = 8


@dataclass(frozen=True)
class OneShot(Method):
    """Steps of `method` on roughly solved states and adjoints (Marco, Koobus and Dervieux, 5.3).

    An iteration is `shots` such steps and then one full solve, so that every record, checkpoint
    and test of convergence is exact. In `work`, a rough solve counts as its share of that full
    solve's Newton steps. Linear states are solved in full.

    Args:
        method: The name of a method, or a method object such as `Multilevel()`.
        steps: The Newton steps for each design, with the Jacobian of the last adjoint.
        reduction: The factor by which each linear solve lowers the residual that it starts with.
    """

    method: str | Method = "lbfgs"
    shots: int = 8
    steps: int = 1
    reduction: float = 0.03

    # Its own full solves are what it judges the rough ones by.
    needs_exact_gradients = True

    def __post_init__(self) -> None:
        if isinstance(method_named(self.method), OneShot):
            raise ShapeoptError('OneShot cannot hold another OneShot. Give it "lbfgs", say.')
        require_count("OneShot's shots", self.shots, least=1)
        require_count("OneShot's steps", self.steps, least=1)
        require_number("OneShot's reduction", self.reduction, above=0, most=0.5)

    def step(self, objective: Objective, point: Point, memory: Memory) -> Point:
        assert isinstance(objective, ReducedProblem)
        return self._step(objective, point, memory)

    def _step(self, reduced: ReducedProblem, point: Point, memory: Memory) -> Point:
        method, states = method_named(self.method), _nonlinear_states(reduced)
        # The first step has no scale yet, and may go far.
        if not memory:
            return method.step(reduced, point, memory)
        with self._rough(states) as backends:
            last = self._shoot(method, reduced, memory)
        new = _settled(reduced, last) if last is not point else None

        full_steps = max(sum(state.steps for state in states), 1)
        saved = min(backend.rough_solves for backend in backends)
        share = min(self.steps * len(states) / full_steps, 1)
        reduced.counters.weighted_solves -= saved * (1 - share) * reduced.discrete.vertices

        # With constraints the cost may rightly rise.
        if new is not None and (new.cost < point.cost or reduced.limits.hard.any()):
            return new
        if last is not point:
            point = reduced.evaluate(point.x)
            reduced.accept(point)
        return method.step(reduced, point, memory)

    def _shoot(self, method: Method, reduced: ReducedProblem, memory: Memory) -> Point:
        for _ in range(self.shots):
            try:
                method.step(reduced, reduced.point, memory)
            except NoProgress:
                # The errors have outgrown the gains, so the full solve is due.
                break
        return reduced.point

    @contextmanager
    def _rough(self, states: list[State]) -> Iterator[list["RoughBackend"]]:
        backends = [RoughBackend(state, self.steps, self.reduction) for state in states]
        try:
            for state, backend in zip(states, backends, strict=True):
                state.backend = backend
            yield backends
        finally:
            for state, backend in zip(states, backends, strict=True):
                state.backend = backend.full


def _nonlinear_states(reduced: ReducedProblem) -> list[State]:
    states = [
        state
        for state in reduced.problem.states
        if isinstance(state, State) and isinstance(state.backend, NonlinearBackend)
    ]
    if not states:
        raise ShapeoptError(
            "OneShot saves Newton steps, and this problem has no nonlinear state that shapeopt's "
            "own solvers solve. Use its inner method alone."
        )
    return states


def _settled(reduced: ReducedProblem, rough: Point) -> Point | None:
    try:
        point = reduced.evaluate(rough.x)
    except Rejected:
        return None
    reduced.accept(point)
    return point


class RoughBackend(Backend):
    """Improves the last state and the last adjoints a little, in place of solving for them."""

    def __init__(self, state: State, steps: int, reduction: float) -> None:
        assert isinstance(state.backend, NonlinearBackend)
        self.full, self._steps, self._reduction = state.backend, steps, reduction
        self._equation, self._solver = self.full.equation, self.full.linear_solver
        self.rough_solves = 0
        self._matrix: PETSc.Mat | None = None
        with state.adjoint.dat.vec_ro as adjoint:
            self._adjoints = [adjoint.copy()]

    def describe(self) -> tuple[str, Effort]:
        return self.full.describe()

    def solve(self, tolerance: float) -> None:
        """Falls back on the full solver where the step in the design was too long for this."""
        self.full.prepare_guess()
        self._matrix, start = None, self._equation.get()
        if self._improve(start.copy()):
            self.steps, self.rough_solves = self._steps, self.rough_solves + 1
            return
        self._equation.set(start)
        self.full.solve(tolerance)
        self.steps = self.full.steps

    def _improve(self, solution: PETSc.Vec) -> bool:
        residual, step = self._equation.residual(), solution.duplicate()
        first = residual.norm()
        for _ in range(self._steps):
            try:
                self._solver.solve(residual, step, rtol=self._reduction)
            except SolveError:
                return False
            solution.axpy(-1, step)
            self._equation.set(solution)
            residual = self._equation.residual()
            if not residual.norm() <= first / 2:
                return False
        return True

    def solve_linearised(
        self, rhs: fd.Cofunction, result: fd.Function, tolerance: float, transpose: bool
    ) -> None:
        if self._matrix is None:
            self._matrix = self._equation.jacobian()
            self._solver.update(self._matrix, similar=True)
        with rhs.dat.vec_ro as right, result.dat.vec_wo as left:
            if not transpose:
                self._solver.solve(right, left, rtol=tolerance)
                return
            guess = best_combination(self._adjoints, self._matrix.multTranspose, right, False)
            defect = right.duplicate()
            self._matrix.multTransposeAdd(-guess, right, defect)
            # A functional that has had no adjoint yet starts from a poor guess.
            ceiling = self._reduction**2 * right.norm() / (defect.norm() or 1)
            rtol = max(min(self._reduction, ceiling), tolerance)
            self._solver.solve(defect, left, rtol=rtol, transpose=True)
            left.axpy(1, guess)
            self._adjoints = [*self._adjoints, left.copy()][-_KEPT_ADJOINTS:]
