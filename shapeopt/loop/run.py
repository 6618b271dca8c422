"""The loop, and its policy: stop, remesh or step, and what to try when no step is found."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from shapeopt.design.contacts import Contact
from shapeopt.design.corners import has_spike
from shapeopt.errors import ChildKilled, ShapeoptError
from shapeopt.loop import endings
from shapeopt.loop.best import NEARLY_FEASIBLE, Best, best_of
from shapeopt.loop.consistency import DISAGREEMENTS, rebuilt_values
from shapeopt.loop.endings import Ending, Failure
from shapeopt.loop.garbage import collect
from shapeopt.loop.judgement import NEAR_NOISE, judge
from shapeopt.loop.ledger import Ledger
from shapeopt.loop.level import Build, Level
from shapeopt.loop.new_meshes import (
    SizeField,
    geometries_of,
    halved_sizes,
    keep_sizes,
    refined,
    remade,
    with_design_mesh,
)
from shapeopt.loop.notices import about_changed_bounds, about_frozen_fields
from shapeopt.loop.pressure import mean_pressure, push_on
from shapeopt.loop.refinement import error_estimate, first_accuracy, next_accuracy
from shapeopt.loop.settings import Settings
from shapeopt.loop.stage import Stage
from shapeopt.loop.stepping import Step
from shapeopt.loop.tally import Tally
from shapeopt.loop.trend import Sample, Trend
from shapeopt.mesh.corners import Push
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import Blocked, NoProgress
from shapeopt.output.history import Record

# Coarser meshes go a little past the final accuracy, so that the last may need no step at all.
_MARGIN = 0.6
# From this iteration limit on, a run that reaches it uses its last step to be feasible.
_LONG_RUN = 10
# After a remeshing that was of no use, the shape gets this many steps to change.
_REMESHING_PAUSE = 4
# A mesh whose cells have all kept this share of their quality is not what is in the way.
_WORN = 0.7
# A fresh build may differ by this share of the gain, or of a constraint, as by interpolation.
_STALE = 0.01


class Run:
    def __init__(self, build: Build, settings: Settings) -> None:
        self.build, self.settings = build, settings
        self.ledger, self.tally, self.memory = Ledger(), Tally(), Memory()
        self.history: list[Record] = []
        self.notices: list[str] = []
        self.trend = Trend()
        self.best: Best | None = None
        self._failure: Failure | None = None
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
            self.stage.apply_measurements(self.tally.measurements)
            objective.restore()
            self._record()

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
    def contacts(self) -> list[Contact]:
        shape = self.stage.shape
        if not (shape and self.tally.cornered and shape.is_at_floor):
            return self.judgement.contacts
        centre, size = shape.tightest_cell()
        return [*self.judgement.contacts, Contact("corner", tuple(centre.tolist()), size)]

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
        if self._failure:
            return self._failure.ending(judgement.unmet, tally.remesh_failure, self.contacts)
        feasible = judgement.violation <= (1 if last else max(1e4 * tally.accuracy, 1))
        solved = feasible and self._is_stationary
        solved |= feasible and not last and judgement.norm <= judgement.noise
        if solved and last:
            return self._success()
        if interruption:
            return Ending(False, interruption)
        if solved:
            self._refine()
            return None
        if tally.iteration >= self.settings.max_iterations:
            return self._fail(endings.out_of_iterations(tally.iteration))
        return self._advance()

    @property
    def _is_stationary(self) -> bool:
        small = self.history[-1].gradient_norm <= self._target
        return small or self.judgement.vanishes or self.tally.settled > 0

    def _doubt(self) -> Failure | None:
        """What says that the point which looks like an optimum is none."""
        objective, level = self.stage.objective, self.stage.level
        if self.tally.disagreements >= DISAGREEMENTS:
            return endings.wrong_gradient()
        if not (self.stage.shape and level.problem.may_go_stale):
            return None
        if not objective.derivative_by_values(self.judgement.multipliers[:0]).any():
            return endings.no_gradient()
        if self.history[-1].event or not self.tally.iteration:
            return None
        objective.restore()
        with self.ledger.timing("states"):
            self.ledger.state_solves += 1
            self.ledger.weighted_solves += level.vertices
            cost, *values = rebuilt_values(self.build, level)
        ours, first = self.history[-1], self.history[0]
        pairs = [("the cost", cost, ours.cost, abs(first.cost - ours.cost))]
        for (name, value), new in zip(ours.constraints.items(), values, strict=True):
            pairs.append((repr(name), new, value, max(abs(value), abs(first.constraints[name]))))
        for name, new, old, scale in pairs:
            if abs(new - old) > _STALE * scale + 1e-6 * abs(old):
                return endings.stale(name, old, new)
        return None

    def _success(self) -> Ending:
        if doubt := self._doubt():
            return doubt.ending("", "", self.contacts)
        refine = self.settings.refine
        if refine and refine.tolerance and not self._accurate_enough:
            estimate = "unknown" if self.error_estimate is None else f"{self.error_estimate:.2g}"
            return Ending(
                False,
                f"the cost's estimated error is {estimate} on the finest mesh allowed, against a "
                f"tolerance of {refine.tolerance:g}. Raise levels or max_vertices",
            )
        if self.history[-1].gradient_norm <= self._target:
            cause = f"the gradient fell below {self._target:.2g} of the first"
        elif self.judgement.vanishes:
            cause = "the gradient is zero to rounding"
        else:
            cause = endings.nothing_left(self.tally.settled)
        return endings.success(cause, self.contacts)

    def _fail(self, failure: Failure) -> Ending | None:
        """End the run, after one more record if an earlier design was better."""
        best, objective, self._failure = self.best, self.stage.objective, failure
        # A short run is asked for its steps, and has had no time to return to its constraints.
        long = self.settings.max_iterations >= _LONG_RUN
        if not (best and long and best.beats(objective.point.cost, self.judgement)):
            return self._move_on(None)
        unmet = self.judgement.unmet and f" ({self.judgement.unmet})"
        cause = f"{failure.cause}{unmet}, so this is the best feasible design on the way"
        self._failure, self.memory = replace(failure, cause=cause), Memory()
        if self.stage.shape:
            self._next = (
                with_design_mesh(self.stage.level, best.gathered(self.stage).mesh),
                "restored",
            )
        else:
            objective.accept(objective.evaluate(best.x))
            self._record("restored")
        return None

    def _advance(self) -> Ending | None:
        """Remesh if that is due, mend the constraints if only they are left, and else step."""
        if (stall := self.trend.stall) and stall.obstacle:
            return self._without_a_step(Blocked(stall.obstacle))
        step = Step(self.stage, self.settings, self.judgement, self.tally, self.memory)
        step.freeze_necks()
        push = self._push()
        if self._remeshing_is_due(push) and self._remesh():
            return None
        lagging, last = self.trend.constraints_lag, self._only_constraints_left
        if not ((lagging or last) and step.to_constraints(exactly=last)):
            if lagging:
                return self._without_a_step(NoProgress())
            self.tally.settled = 0.0
            try:
                step.downhill(push)
            except NoProgress as obstacle:
                return self._without_a_step(obstacle)
        self.tally.iteration += 1
        self._record()
        return None

    def _without_a_step(self, obstacle: NoProgress) -> Ending | None:
        """Call the run done, go on with another mesh, or fail."""
        judgement, shape, blocked = self.judgement, self.stage.shape, isinstance(obstacle, Blocked)
        small = self.history[-1].gradient_norm <= NEAR_NOISE * self._target
        noisy = small or judgement.norm <= NEAR_NOISE * judgement.noise
        if noisy and judgement.resolution and not (blocked or judgement.unmet):
            self.tally.settled = judgement.resolution
            return self._move_on(None)
        if shape and shape.quality < _WORN and self._remesh():
            return None
        if not self._on_last_level and not judgement.unmet:
            self._refine()
            return None
        if blocked:
            return self._fail(endings.blocked(str(obstacle), self.settings.remesh or not shape))
        lagging = self.trend.constraints_lag or judgement.violation > NEARLY_FEASIBLE
        return self._fail(endings.infeasible() if lagging else endings.no_descent(str(obstacle)))

    @property
    def _only_constraints_left(self) -> bool:
        """Each step breaks a constraint on the state a little, so the last one just mends that."""
        tally, limit = self.tally, self.settings.max_iterations
        ending = tally.was_feasible and limit >= _LONG_RUN and tally.iteration == limit - 1
        return self.judgement.violation > 1 and (ending or self._is_stationary)

    def _push(self) -> Push | None:
        return push_on(self.stage.objective, self.judgement.multipliers, self.tally.first_pressure)

    def _remeshing_is_due(self, push: Push | None) -> bool:
        shape, tally = self.stage.shape, self.tally
        failed = tally.remesh_failure or tally.cornered
        # The user's mesh gets its step too, in which the cut may do.
        due = max(tally.remeshed_at, 0) + (_REMESHING_PAUSE if failed else 1)
        if not (self.settings.remesh and shape) or shape.floor.layered or tally.iteration < due:
            return False
        # Splitting cells bends their sides, which can take them below the floor.
        split = self.history[-1].event == "refined" and shape.floor.renewable
        sunk = split and shape.worst_cell < shape.floor.least <= self.history[-2].quality
        return sunk or shape.spent or bool(push and has_spike(shape, push))

    def _remesh(self) -> bool:
        """Repair the boundary and mesh it anew, unless that gives a worse mesh."""
        tally, stage, shape = self.tally, self.stage, self.stage.shape
        if not (self.settings.remesh and shape) or tally.remeshed_at == tally.iteration:
            return False
        known = tally.remesh_failure
        tally.remeshed_at, tally.remesh_failure, tally.cornered = tally.iteration, "", False
        with self.ledger.timing("new meshes"):
            try:
                data, sizes, worst = remade(stage.level, shape, self.sizes, self._push())
            except ChildKilled:
                raise
            except ShapeoptError as error:
                tally.remesh_failure = f"remeshing failed ({error})"
                if tally.remesh_failure != known:
                    self.notices.append(f"Going on with the old mesh, since {tally.remesh_failure}")
                return False
            if worst <= shape.worst_cell:
                tally.cornered = True
                return False
            self.best = self.best and self.best.gathered(stage)
            self._next, self.sizes = (with_design_mesh(stage.level, data), "remeshed"), sizes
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
        shape, tally.level = self.stage.shape, tally.level + 1
        self.sizes = halved_sizes(shape, self.sizes) if shape and not local else None
        self.trend, self.best, tally.settled = Trend(), None, 0.0
        self._next = given, "refined"

    def _enter(self) -> None:
        assert self._next is not None
        (given, event), self._next, accuracy = self._next, None, self.tally.accuracy
        if event == "refined":
            self.tally.accuracy /= 4
        with self.ledger.timing("new meshes"):
            earlier, stage = self.stage.objective.point.values, self.new_stage(given)
            if stage.shape:
                keep_sizes(stage.shape, self.sizes)
            back = self.best if event == "restored" else None
            x = back.x if back else self.stage.objective.point.x
            self.memory = stage.take_over(self.stage, self.memory, x)
            self.notices += about_changed_bounds(self.stage.objective.rows, stage.objective.rows)
            self.stage = stage
            self.tally.meshes += 1
            self.tally.remesh_failure, self.tally.cornered = "", False
            if event == "remeshed":
                collect(stage.level.mesh.comm)
            self.set_solver_accuracy()
            objective = stage.objective
            objective.begin(objective.chart.start if back else objective.feasible_start(earlier))
        self._record(event)
        if event == "refined":
            before, after = self.history[-2:]
            self.tally.accuracy = next_accuracy(accuracy, before, after, self._dimension)

    def _record(self, event: str = "") -> None:
        tally, objective = self.tally, self.stage.objective
        self.judgement = judgement = judge(objective)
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
        self._note_progress(event)

    def _note_progress(self, event: str) -> None:
        tally, judgement, trend = self.tally, self.judgement, self.trend
        objective, shape = self.stage.objective, self.stage.shape
        obstacle, resolution = objective.obstacle, judgement.resolution
        if shape:
            tally.first_pressure = tally.first_pressure or mean_pressure(objective, shape)
            # Held cells are an obstacle only if no new mesh will release them.
            if objective.cells_were_held and (tally.remesh_failure or not shape.floor.renewable):
                obstacle = obstacle or shape.collapse_in_words()
            if shape.frozen.any():
                # Frozen contacts show no force, and cost as much as before.
                resolution = max(resolution, trend.samples[-1].resolution)
        fresh = event == "remeshed"
        rise = judgement.lagrangian - trend.samples[-1].lagrangian if fresh and trend.samples else 0
        self.best = best_of(None if event == "restored" else self.best, self.stage, judgement, rise)
        trend.add(
            Sample(
                solves=self.ledger.state_solves,
                lagrangian=judgement.lagrangian,
                gradient_norm=judgement.norm,
                resolution=resolution,
                violation=judgement.violation,
                fresh=fresh,
                obstacle=obstacle,
            )
        )
        # With rtol=0 the user has asked for every step.
        if (stall := trend.stall) and not stall.obstacle and self.settings.rtol:
            tally.settled = stall.resolution
