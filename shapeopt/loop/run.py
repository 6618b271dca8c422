"""The loop: step, judge, look after the mesh, and go on to the next mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from shapeopt.errors import ShapeoptError
from shapeopt.loop.garbage import collect
from shapeopt.loop.judgement import judge
from shapeopt.loop.ledger import Ledger
from shapeopt.loop.level import Build, Level
from shapeopt.loop.new_meshes import SizeField, geometries_of, refined, remade, remeshing_is_futile
from shapeopt.loop.notices import about_changed_bounds, about_frozen_fields
from shapeopt.loop.refinement import error_estimate, first_accuracy, next_accuracy
from shapeopt.loop.settings import Settings
from shapeopt.loop.stage import Stage
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import NoProgress
from shapeopt.optimizers.restoration import step_to_feasibility
from shapeopt.output.history import Record

# Constraints are given up when this many steps bring them less than 1% closer.
_PATIENCE = 12
# Coarser meshes go a little past the final accuracy, so that the last may need no step at all.
_MARGIN = 0.6
# From this iteration limit on, a run that reaches it uses its last step to be feasible.
_LONG_RUN = 10


@dataclass
class Tally:
    """The plain numbers of a run's state.

    Attributes:
        accuracy: Polak's ε on this mesh, relative to the first gradient.
        meshes: How many meshes came before this one.
        remeshed_at: The iteration of the last attempt to remesh, and `remesh_failure` its error.
    """

    iteration: int = 0
    level: int = 0
    meshes: int = 0
    accuracy: float = 0.0
    first_norm: float = 0.0
    was_feasible: bool = False
    violations: list[float] = field(default_factory=list)
    measurements: dict[str, float] = field(default_factory=dict)
    locally_refined: bool = False
    remeshed_at: int = -1
    remesh_failure: str = ""


@dataclass(frozen=True)
class Ending:
    converged: bool
    reason: str


class Run:
    def __init__(self, build: Build, settings: Settings) -> None:
        self.build, self.settings = build, settings
        self.ledger, self.tally, self.memory = Ledger(), Tally(), Memory()
        self.history: list[Record] = []
        self.notices: list[str] = []
        self.sizes: SizeField | None = None
        self._next: tuple[Any, str] | None = None

    def set_up(self, given: Any) -> None:
        """Build the problem on the first mesh, without solving it."""
        with self.ledger.timing("setting up"):
            self.stage = self.new_stage(given)
            self.stage.bind()
            refine = self.settings.refine
            self._geometries = geometries_of(self.stage.level, refine and refine.geometry)
            self._dimension = self.stage.level.mesh.topological_dimension
        self.notices += about_frozen_fields(self.stage.level.problem)

    def new_stage(self, given: Any) -> Stage:
        return Stage(Level(self.build, given), self.settings, self.ledger)

    def start(self) -> None:
        with self.ledger.timing("setting up"):
            self.tally.accuracy = first_accuracy(self.stage.relative_cell_size)
            self.set_solver_accuracy()
            objective = self.stage.objective
            objective.begin(objective.chart.start)
            self.tally.measurements = self.settings.preconditioner.measure(objective)
            self.apply_measurements()
            objective.restore()
            self._record()

    def apply_measurements(self) -> None:
        objective, given = self.stage.objective, self.settings.preconditioner
        objective.preconditioner = given.with_measurements(self.tally.measurements)
        objective.forget_operators()

    def go(self, report: Callable[[], str | None]) -> Ending:
        """Iterate to the end. `report` sees each new record, and may give a reason to stop."""
        while True:
            interruption = report()
            with self.ledger.timing("optimiser"):
                ending = self._move_on(interruption)
            if self._next:
                # Not within `_move_on`, whose variables would keep the old mesh in memory.
                self._enter()
            if ending:
                objective = self.stage.objective
                if not objective.is_current:
                    objective.evaluate(objective.point.x)
                return ending

    @property
    def work(self) -> float:
        return self.ledger.weighted_solves / self.stage.level.vertices

    @property
    def error_estimate(self) -> float | None:
        return error_estimate(self.history, self._dimension)

    @property
    def _on_last_level(self) -> bool:
        refine = self.settings.refine
        if refine is None or (self.history and refine.exhausted(self.history[-1], self._dimension)):
            return True
        return refine.levels == self.tally.level or self._accurate_enough

    @property
    def _accurate_enough(self) -> bool:
        tolerance = self.settings.refine.tolerance if self.settings.refine else None
        estimate = self.error_estimate if self.history else None
        met = tolerance is not None and estimate is not None and estimate <= tolerance
        return met and not self.tally.locally_refined

    @property
    def _target(self) -> float:
        """The gradient norm to reach on this mesh."""
        final, refine = self.settings.rtol, self.settings.refine
        if refine and refine.tolerance and self.history:
            # What is left to gain falls about as the gradient's square.
            gained = abs(self.history[0].cost - self.history[-1].cost)
            final = min(final, math.sqrt(0.01 * refine.tolerance / gained) if gained else final)
        return final if self._on_last_level else max(_MARGIN * final, self.tally.accuracy)

    def set_solver_accuracy(self) -> None:
        """Iterative solvers and Schwarz sweeps need be no better than the mesh."""
        if self.settings.refine is not None:
            accuracy = min(self._target, self.tally.accuracy)
            for state in self.stage.level.problem.states:
                state.set_accuracy(accuracy)

    def _move_on(self, interruption: str | None) -> Ending | None:
        """Add a record, or end the run."""
        judgement, tally, last = self.judgement, self.tally, self._on_last_level
        feasible = judgement.violation <= (1 if last else max(1e4 * tally.accuracy, 1))
        solved = feasible and (self.history[-1].gradient_norm <= self._target or judgement.vanishes)
        solved |= feasible and not last and judgement.norm <= judgement.noise
        if solved and last:
            return self._success()
        if interruption:
            return Ending(False, interruption)
        if solved:
            self._refine()
            return None
        violations = tally.violations[-1 - _PATIENCE :]
        if len(violations) > _PATIENCE and min(violations) > 0.99 * violations[0] > 1e3:
            return self._failure("the constraints came no closer")
        if tally.iteration >= self.settings.max_iterations:
            return self._failure(f"the limit of {tally.iteration} iterations was reached")
        return self._advance()

    def _success(self) -> Ending:
        refine = self.settings.refine
        if refine and refine.tolerance and not self._accurate_enough:
            estimate = "unknown" if self.error_estimate is None else f"{self.error_estimate:.2g}"
            return Ending(
                False,
                f"the cost's estimated error is {estimate} on the finest mesh allowed, against a "
                f"tolerance of {refine.tolerance:g}. Raise levels or max_vertices",
            )
        if self.history[-1].gradient_norm > self._target:
            return Ending(True, "the gradient is zero to rounding")
        return Ending(True, f"the gradient fell below {self._target:.2g} of the first")

    def _failure(self, cause: str) -> Ending:
        unmet = self.judgement.unmet
        cause = "; ".join(filter(None, [cause, self.tally.remesh_failure]))
        return Ending(False, f"{cause}, and these could not be met: {unmet}" if unmet else cause)

    def _advance(self) -> Ending | None:
        """Take a step. If none is found, remove one possible cause after another."""
        objective, shape = self.stage.objective, self.stage.shape
        due = shape and self._remeshing_pays and (shape.spent or objective.pace.stuck)
        if due and not self.tally.remesh_failure and self._remesh(objective.pace.stuck):
            return None
        if shape and objective.can_slide and objective.pace.is_travelling(shape.size):
            # What was learnt lies far behind, and would keep deforming the shape in the same way.
            self.memory.forget_steps()
        if shape and shape.wear > 1:
            self._rebuild()
        if objective.normal_only or self.judgement.sliding_matters:
            self._keep_to_normals()
        remembers = bool(self.memory)
        stepped = self._only_constraints_left and step_to_feasibility(objective, objective.point)
        objective.restore()
        while not stepped:
            try:
                stepped = self.settings.method.step(objective, objective.point, self.memory)
            except NoProgress as obstacle:
                objective.restore()
                if shape and shape.wear > 0.1:
                    self._rebuild()
                elif objective.can_slide and not objective.normal_only:
                    self._keep_to_normals()
                elif remembers:
                    self.memory, remembers = Memory(), False
                elif objective.sharpen():
                    continue
                elif (
                    shape and (shape.quality < 0.5 or objective.pace.crawls) and self._remesh(True)
                ):
                    return None
                elif not self._on_last_level and not self.judgement.unmet:
                    self._refine()
                    return None
                else:
                    return self._failure(f"no further step is possible: {obstacle}")
        self.tally.iteration += 1
        self._record()
        return None

    @property
    def _only_constraints_left(self) -> bool:
        """Each step breaks a constraint on the state a little, so the last one just mends that."""
        tally, limit = self.tally, self.settings.max_iterations
        ending = tally.was_feasible and limit >= _LONG_RUN and tally.iteration == limit - 1
        stationary = self.history[-1].gradient_norm <= self._target
        return self.judgement.violation > 1 and (ending or stationary)

    @property
    def _remeshing_pays(self) -> bool:
        """A mesh that is spent again at once is left until it blocks the way."""
        return self.tally.remeshed_at < 0 or self.tally.iteration > self.tally.remeshed_at + 1

    def _rebuild(self) -> None:
        objective = self.stage.objective
        objective.rebuild()
        if objective.chart.slides:
            # Steps that crossed the old shape may slide along this one.
            self.memory.forget_steps()

    def _keep_to_normals(self) -> None:
        objective = self.stage.objective
        if not objective.normal_only:
            objective.normal_only = True
            objective.pull_back()
        self.memory = self.memory.mapped(objective.normal_part, objective.normal_part)

    def _remesh(self, stuck: bool) -> bool:
        tally, stage = self.tally, self.stage
        if not (self.settings.remesh and stage.shape) or tally.remeshed_at == tally.iteration:
            return False
        if remeshing_is_futile(self.history) and not self.judgement.unmet:
            tally.remesh_failure = "remeshing gains less than the discretisation error"
            return False
        tally.remeshed_at = tally.iteration
        try:
            with self.ledger.timing("new meshes"):
                given, self.sizes = remade(stage.level, stage.shape, self.sizes, stuck)
        except ShapeoptError as error:
            tally.remesh_failure = f"remeshing failed ({error})"
            self.notices.append(f"Going on with the old mesh, since {tally.remesh_failure}")
            return False
        if stuck:
            # It holds the steps that led here.
            self.memory = Memory()
        self._next = given, "remeshed"
        return True

    def _refine(self) -> None:
        refine, tally = self.settings.refine, self.tally
        assert refine is not None
        # Local steps leave errors elsewhere unseen, so a uniform one confirms the estimate.
        confirm = refine.tolerance and (self.error_estimate or math.inf) <= 4 * refine.tolerance
        tally.locally_refined = local = refine.local and not confirm
        with self.ledger.timing("new meshes"):
            marked = self.stage.cells_to_refine(self.judgement.multipliers) if local else None
            given = refined(self.stage.level, marked, self._geometries, refine.geometry is not None)
        tally.level, self.sizes = tally.level + 1, None
        self._next = given, "refined"

    def _enter(self) -> None:
        assert self._next is not None
        (given, event), self._next, accuracy = self._next, None, self.tally.accuracy
        if event == "refined":
            self.tally.accuracy /= 4
        with self.ledger.timing("new meshes"):
            earlier, stage = self.stage.objective.point.values, self.new_stage(given)
            self.memory = stage.take_over(self.stage, self.memory)
            self.notices += about_changed_bounds(self.stage.objective.rows, stage.objective.rows)
            self.stage = stage
            self.tally.meshes += 1
            self.tally.remesh_failure = ""
            if event == "remeshed":
                collect(stage.level.mesh.comm)
            self.set_solver_accuracy()
            stage.objective.begin(stage.objective.feasible_start(earlier))
        self._record(event)
        if event == "refined":
            before, after = self.history[-2:]
            self.tally.accuracy = next_accuracy(accuracy, before, after, self._dimension)

    def _record(self, event: str = "") -> None:
        tally, objective = self.tally, self.stage.objective
        self.judgement = judgement = judge(objective)
        tally.violations = [*tally.violations[-_PATIENCE:], judgement.violation]
        if not tally.was_feasible:
            # Until the constraints are met, the part of the gradient along them may be zero.
            tally.was_feasible = judgement.violation <= 1
            whole = objective.norm(objective.normal_part(objective.point.gradient))
            tally.first_norm = max(
                tally.first_norm, judgement.norm, whole * (not tally.was_feasible)
            )
        names = [row.name for row in objective.rows.constraints]
        self.history.append(
            Record(
                iteration=tally.iteration,
                cost=objective.point.cost,
                gradient_norm=judgement.norm / (tally.first_norm or 1),
                state_solves=self.ledger.state_solves,
                vertices=self.stage.level.vertices,
                work=self.work,
                quality=self.stage.worst_cell,
                level=tally.level,
                seconds=self.ledger.elapsed,
                event=event,
                terms={term.name: value for term, value in objective.terms.items() if term.name},
                constraints=dict(zip(names, objective.point.values.tolist(), strict=False)),
                multipliers=dict(zip(names, judgement.multipliers.tolist(), strict=False)),
            )
        )
