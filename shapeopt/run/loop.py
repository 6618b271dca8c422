"""The loop, and its policy: stop, remesh or step, and what to try when no step is found."""

from collections.abc import Callable
from dataclasses import replace

from shapeopt.arrays import Floats
from shapeopt.design.contacts import Contact
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.corners import Push
from shapeopt.internals.garbage import collect
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import Blocked, NoProgress, Rejected
from shapeopt.output.history import Record
from shapeopt.reduced.counters import Counters
from shapeopt.reduced.discrete import Build, DiscreteProblem, Meshes
from shapeopt.reduced.feasibility import feasible_start, onto_bounds
from shapeopt.reduced.obstacles import ShapeObstacles
from shapeopt.reduced.optimality import NEAR_NOISE, Optimality, optimality_of
from shapeopt.reduced.pressure import mean_pressure, push_on
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run import endings
from shapeopt.run.accuracy import follow_gradient, solved_fully
from shapeopt.run.best import NEARLY_FEASIBLE, BestDesign, best_of
from shapeopt.run.coarse_meshes import CoarseMeshes
from shapeopt.run.doubts import doubt_about
from shapeopt.run.endings import Ending, Failure
from shapeopt.run.handover import handed_over
from shapeopt.run.levels import Levels
from shapeopt.run.morphing import carried_up
from shapeopt.run.new_meshes import halved_sizes, keep_sizes, with_design_mesh
from shapeopt.run.notices import (
    about_changed_bounds,
    about_failed_change,
    about_first_solve,
    about_new_cells,
    about_problem,
    about_seam,
)
from shapeopt.run.records import record_of, sample_of
from shapeopt.run.refinement import CoarseStart
from shapeopt.run.remeshing import Remeshing
from shapeopt.run.settings import Settings
from shapeopt.run.sharpening import sharpened
from shapeopt.run.singular_peaks import about_singular_peaks
from shapeopt.run.state import LoopState
from shapeopt.run.stepping import Step
from shapeopt.run.taped_slopes import about_taped_slopes
from shapeopt.run.topology import TopologyChanges
from shapeopt.run.trend import Trend
from shapeopt.run.trials import Trials, require_changeable
from shapeopt.status import notice

# From this iteration limit on, a run that reaches it uses its last step to be feasible.
_LONG_RUN = 10
# A mesh whose cells have all kept this share of their quality is not what is in the way.
_WORN = 0.7
# Between two steps. Changes of topology that the mesh cannot tell apart might else never end.
_MOST_MESHES = 4


class Loop:
    """It is made with the problem built on the first mesh, and nothing solved."""

    def __init__(self, build: Build, given: Meshes, settings: Settings) -> None:
        self.build, self.settings = build, settings
        self.counters, self.state, self.memory = Counters(), LoopState(), Memory()
        self.history: list[Record] = []
        self.trend = Trend()
        self.best: BestDesign | None = None
        self._failure: Failure | None = None
        self._next: tuple[Meshes | None, str] | None = None
        with self.counters.timing("setting up"):
            first = DiscreteProblem(build, given)
            control = first.control(settings.remesh)
            self.reduced = ReducedProblem(
                first, control, settings.design, settings.preconditioner, self.counters
            )
            self.levels = Levels(first, settings, self.state, self.history)
        coarse = isinstance(settings.refine, CoarseStart)
        self.coarse_meshes = CoarseMeshes(self.reduced, settings) if coarse else None
        if settings.change_topology:
            require_changeable(self.reduced, settings)
        self.notices = about_problem(self.reduced, settings.change_topology)
        self.remeshing = Remeshing(settings.remesh, self.state, self.notices)

    def start(self) -> None:
        given, state = self.settings.preconditioner, self.state
        if self.coarse_meshes:
            with self.counters.timing("new meshes"):
                state.depth = self.coarse_meshes.count
                state.meshes = min(state.depth, 1)
        with self.counters.timing("setting up"):
            while not self._begin():
                state.depth -= 1
            reduced = self.reduced
            self.notices += about_first_solve(reduced.problem)
            self.state.measurements = given.measure(reduced)
            reduced.metric.use(given.with_measurements(self.state.measurements))
            reduced.cost.restore()
            self.notices += (lost := about_taped_slopes(reduced))
            state.lost_slope = bool(lost)
            self._record()

    def _begin(self) -> bool:
        """Solve at the first shape. Only a coarse mesh may fail at that."""
        if self.coarse_meshes:
            self.reduced = self.coarse_meshes.problem(self.state.depth)
        self.levels.begin(self.reduced.control)
        self._set_accuracy(0.0)
        return self._begins_at(self.reduced.space.start)

    def _begins_at(self, x: Floats) -> bool:
        try:
            self.reduced.begin(x)
        except ShapeoptError as error:
            if not (self.state.depth and isinstance(error.__cause__, Rejected)):
                raise
            self.notices.append(f"Leaving out a coarse mesh, on which {error.__cause__}.")
            return False
        return True

    def go(self, report: Callable[[], str | None]) -> Ending:
        """Iterate to the end. `report` sees each new record, and may give a reason to stop."""
        while True:
            interruption = report()
            with self.counters.timing("optimiser"):
                ending = self._move_on(interruption)
            if self._next:
                # Not within `_move_on`, whose variables would keep the old mesh in memory.
                self._enter()
            if ending:
                self._finish(ending)
                return ending

    def _finish(self, ending: Ending) -> None:
        """Leave the states solved at the last point: fully, unless a signal asks for haste."""
        for text in about_seam(self.reduced, self.contacts):
            notice(text)
        if self.reduced.cost.is_inexact and not ending.reason.startswith(endings.INTERRUPTED):
            self.history[-1] = solved_fully(self.reduced, self.history[-1])
        else:
            self.reduced.cost.make_current()

    def _follow_gradient(self, scale: float) -> None:
        if not self.settings.method.needs_exact_gradients:
            follow_gradient(self.reduced, self.history, scale)

    @property
    def work(self) -> float:
        return self.counters.weighted_solves / self.reduced.discrete.vertices

    @property
    def contacts(self) -> list[Contact]:
        shape = self.reduced.shape
        if not (shape and self.state.cornered and shape.is_at_floor):
            return self.optimality.contacts
        centre, size = shape.tightest_cell()
        return [*self.optimality.contacts, Contact("corner", tuple(centre.tolist()), size)]

    def _move_on(self, interruption: str | None) -> Ending | None:
        """Add a record, or end the run."""
        optimality, state, last = self.optimality, self.state, self.levels.is_last
        if self._failure:
            return self._failure.ending(optimality.unmet, state.remesh_failure, self.contacts)
        feasible = optimality.violation <= (1 if last else max(1e4 * state.accuracy, 1))
        solved = feasible and self._is_stationary
        solved |= feasible and not last and optimality.norm <= optimality.noise
        if not interruption and self._change_topology(solved):
            return None
        solved &= not self._sharpen(solved and last)
        if solved and last:
            return self._success()
        if interruption:
            return Ending(False, interruption)
        if solved:
            self._refine()
            return None
        if state.iteration >= self.settings.max_iterations:
            if state.depth:
                state.depth = 1
                self._refine()
                return None
            return self._fail(endings.out_of_iterations(state.iteration))
        return self._advance()

    @property
    def _is_stationary(self) -> bool:
        small = self.history[-1].gradient_norm <= self.levels.target
        return small or self.optimality.vanishes or self.state.settled > 0

    def _success(self) -> Ending:
        if doubt := doubt_about(self.reduced, self.state, self.history):
            return doubt.ending("", "", self.contacts)
        if tolerance := self.levels.missed_tolerance:
            return endings.too_coarse(self.levels.error_estimate, tolerance)
        if self.history[-1].gradient_norm <= self.levels.target:
            cause = f"the gradient fell below {self.levels.target:.2g} of the first"
        elif self.optimality.vanishes:
            cause = "the gradient is zero to rounding"
        else:
            cause = endings.nothing_left(self.state.settled)
        return endings.success(cause, self.contacts, self.state.lost_slope)

    def _fail(self, failure: Failure) -> Ending | None:
        """End the run, after one more record if an earlier design was better."""
        best, reduced, self._failure = self.best, self.reduced, failure
        # A short run is asked for its steps, and has had no time to return to its constraints.
        long = self.settings.max_iterations >= _LONG_RUN
        if not (best and long and best.beats(reduced.point.cost, self.optimality)):
            return self._move_on(None)
        unmet = self.optimality.unmet and f" ({self.optimality.unmet})"
        cause = f"{failure.cause}{unmet}, so this is the best feasible design on the way"
        self._failure, self.memory = replace(failure, cause=cause), Memory()
        if reduced.shape:
            self._next = with_design_mesh(reduced.discrete, best.gathered(reduced).mesh), "restored"
        else:
            reduced.accept(reduced.evaluate(best.x))
            self._record("restored")
        return None

    def _advance(self) -> Ending | None:
        """Remesh if that is due, mend the constraints if only they are left, and else step."""
        if (stall := self.trend.stall) and stall.obstacle:
            return self._without_a_step(Blocked(stall.obstacle))
        step = Step(self.reduced, self.settings, self.optimality, self.state, self.memory)
        step.freeze_necks()
        last, too_thin = self._only_constraints_left, self.reduced.obstacles.violation() > 1
        # This comes before a remeshing, whose repairs would break more widths.
        if last and too_thin and step.to_constraints(exactly=True):
            return self._stepped()
        push = self._push()
        due = self.remeshing.is_due(self.reduced.shape, push, self.history)
        if due and not self._spares_given_cells and self._remesh():
            return None
        lagging = self.trend.constraints_lag and (last or self._is_clearly_infeasible)
        if (lagging or last) and not (last and too_thin) and step.to_constraints(exactly=last):
            return self._stepped()
        if lagging:
            return self._without_a_step(NoProgress())
        self.state.settled = 0.0
        try:
            step.downhill(push)
        except NoProgress as obstacle:
            if not (too_thin and step.to_constraints(exactly=True)):
                return self._without_a_step(obstacle)
        return self._stepped()

    def _stepped(self) -> Ending | None:
        self.state.iteration += 1
        self._record()
        return None

    def _without_a_step(self, obstacle: NoProgress) -> Ending | None:
        """Call the run done, go on with another mesh, or fail."""
        optimality, shape = self.optimality, self.reduced.shape
        if self._change_topology(last_chance=True):
            return None
        blocked = isinstance(obstacle, Blocked)
        small = self.history[-1].gradient_norm <= NEAR_NOISE * self.levels.target
        noisy = small or optimality.norm <= NEAR_NOISE * optimality.noise
        if noisy and optimality.resolution and not (blocked or optimality.unmet):
            self.state.settled = optimality.resolution
            return self._move_on(None)
        if shape and shape.quality < _WORN and self._remesh():
            return None
        if self._sharpen(True):
            return self._advance()
        if self.state.depth or not (self.levels.is_last or optimality.unmet):
            self._refine()
            return None
        # Constraints that have held together are not to blame for what an obstacle does to them.
        held_by = self.trend.samples[-1].obstacle if self.state.was_feasible else ""
        lagging = self.trend.constraints_lag or optimality.violation > NEARLY_FEASIBLE
        if cause := str(obstacle) if blocked else held_by * lagging:
            return self._fail(endings.blocked(cause, self.settings.remesh or not shape))
        return self._fail(endings.infeasible() if lagging else endings.no_descent(str(obstacle)))

    def _sharpen(self, done: bool) -> bool:
        reduced, state = self.reduced, self.state
        if changed := sharpened(reduced, self.optimality, state, self.trend, self.history, done):
            self.optimality: Optimality = optimality_of(reduced)
        return changed

    @property
    def _only_constraints_left(self) -> bool:
        """Each step breaks a constraint on the state a little, so the last one just mends that."""
        state, limit = self.state, self.settings.max_iterations
        ending = state.was_feasible and limit >= _LONG_RUN and state.iteration == limit - 1
        return self.optimality.violation > 1 and (ending or self._is_stationary)

    @property
    def _is_clearly_infeasible(self) -> bool:
        """While the shape moves, some wall or other is always a little too thin."""
        reduced, holds = self.reduced, self.reduced.obstacles
        broken = reduced.limits.violations(reduced.point.values).max(initial=0) > 1
        return broken or (isinstance(holds, ShapeObstacles) and holds.is_far_too_thin)

    @property
    def _spares_given_cells(self) -> bool:
        """The last steps of a coarse start are short, so worn cells do until they hold one back."""
        return self.state.on_given_cells and not self.reduced.steps.cells_were_held

    def _change_topology(self, last_chance: bool) -> bool:
        """Go on with another topology, if a trial finds one that pays."""
        old, state, settings = self.reduced, self.state, self.settings
        if (
            not settings.change_topology
            or state.depth
            or state.iteration >= settings.max_iterations
        ):
            return False
        if sum(record.iteration == state.iteration for record in self.history) > _MOST_MESHES:
            return False
        trials = Trials(old, self.optimality.prices, settings, self.remeshing.sizes)
        with self.counters.timing("new meshes"):
            found = TopologyChanges(old, self.optimality, state, trials).attempt(
                self.trend, last_chance
            )
        if not found:
            if trials.failures and not state.told_of_trials:
                self.notices.append(about_failed_change(trials.failures[-1]))
                state.told_of_trials = True
            return False
        changed, event = found
        self.best = self.best and self.best.gathered(old)
        self.notices += changed.notices + about_changed_bounds(
            old.constraints, changed.reduced.constraints
        )
        self.reduced, self.remeshing.sizes = changed.reduced, changed.sizes
        self.memory, state.remeshed_at = Memory(numbers=self.memory.numbers), state.iteration
        state.settled = 0.0
        if changed.is_new:
            self.trend = Trend()
        self._leave_given_cells()
        self._arrive(event)
        return True

    def _push(self) -> Push | None:
        return push_on(self.reduced, self.optimality.prices, self.state.first_pressure)

    def _remesh(self) -> bool:
        with self.counters.timing("new meshes"):
            meshes = self.remeshing.attempt(self.reduced, self._push())
            if meshes is not None:
                self.best = self.best and self.best.gathered(self.reduced)
                self._next = meshes, "remeshed"
        return meshes is not None

    def _refine(self) -> None:
        shape, sizes, meshes = self.reduced.shape, self.remeshing.sizes, None
        if not self.state.depth:
            with self.counters.timing("new meshes"):
                meshes = self.levels.refined(self.reduced, self.optimality.multipliers)
        halved = shape and meshes and not self.state.locally_refined
        self.remeshing.sizes = halved_sizes(shape, sizes) if shape and halved else None
        self.levels.ascend()
        self._next = meshes, "refined"
        self.trend, self.best, self.state.settled = Trend(), None, 0.0

    def _enter(self) -> None:
        """Go on with the next meshes, or with the next finer one of a coarse start."""
        assert self._next is not None
        (meshes, event), self._next = self._next, None
        with self.counters.timing("new meshes"):
            if meshes is None:
                self._go_up()
            elif event == "remeshed" and self.remeshing.has_gone_far:
                self._take_over_with_care(meshes)
            else:
                self._take_over(meshes, event)
        self._arrive(event)

    def _arrive(self, event: str) -> None:
        self.state.meshes += 1
        self.state.remesh_failure, self.state.cornered = "", False
        self._record(event)
        if event == "refined":
            self.levels.arrive()

    def _take_over_with_care(self, meshes: Meshes) -> None:
        """Keep the old mesh until the new one's solve has shown that its repair does no harm."""
        old, memory = self.reduced, self.memory
        self._take_over(meshes, "remeshed")
        if (gentler := self.remeshing.gentler(old, self.optimality, self.reduced)) is not None:
            self.reduced, self.memory = old, memory
            self._take_over(gentler, "remeshed")

    def _take_over(self, meshes: Meshes, event: str) -> None:
        old, discrete = self.reduced, DiscreteProblem(self.build, meshes)
        control = discrete.control(self.settings.remesh)
        keep_sizes(control, self.remeshing.sizes)
        back = self.best if event == "restored" else None
        new, self.memory = handed_over(
            old, discrete, control, self.settings.design, self.memory, (back or old.point).x
        )
        self.notices += about_changed_bounds(old.constraints, new.constraints)
        self.reduced, earlier, scale = (
            new,
            onto_bounds(old, self.optimality.prices),
            old.cost.sensitivity,
        )
        del old
        if event == "remeshed":
            self._leave_given_cells()
            collect(new.comm)
        self._set_accuracy(scale)
        new.begin(new.space.start if back else feasible_start(new, new.space.start, earlier))

    def _go_up(self) -> None:
        assert self.coarse_meshes is not None
        coarse, memory = self.reduced, self.memory
        while True:
            self.state.depth -= 1
            finer = self.coarse_meshes.problem(self.state.depth)
            arrival, self.memory = carried_up(coarse, finer, memory, self.settings)
            self.reduced, self.remeshing.sizes = arrival.reduced, arrival.sizes
            self._set_accuracy(coarse.cost.sensitivity)
            if self._begins_at(arrival.x):
                break
        if not self.state.depth:
            self.coarse_meshes, self.state.on_given_cells = None, True
        if arrival.remeshed:
            self._leave_given_cells()

    def _leave_given_cells(self) -> None:
        if self.state.on_given_cells:
            self.state.on_given_cells = False
            self.notices.append(about_new_cells())

    def _set_accuracy(self, scale: float) -> None:
        self.reduced.cost.stand_ins.sharpness = self.state.sharpness
        self.levels.set_solver_accuracy(self.reduced)
        self._follow_gradient(scale)

    def _record(self, event: str = "") -> None:
        state, reduced, trend = self.state, self.reduced, self.trend
        self.notices += about_singular_peaks(reduced, state)
        self.optimality = optimality = optimality_of(reduced)
        self.history.append(record_of(reduced, optimality, state, event))
        if reduced.shape and not state.first_pressure:
            state.first_pressure = mean_pressure(reduced.cost, reduced.shape)
        sample = sample_of(reduced, optimality, state, trend, event)
        before = trend.samples[-1] if sample.fresh and trend.samples else sample
        best = None if event == "restored" else self.best
        self.best = best_of(best, reduced, optimality, sample.lagrangian - before.lagrangian)
        if trend.is_set_back_by(sample):
            trend.samples, state.settled = [], 0.0
        trend.add(sample)
        # With rtol=0 the user has asked for every step.
        if (stall := trend.stall) and not stall.obstacle and self.settings.rtol:
            state.settled = stall.resolution
        elif not sample.obstacle:
            state.settled = state.settled or self.levels.unresolved
        self._follow_gradient(reduced.cost.sensitivity)
