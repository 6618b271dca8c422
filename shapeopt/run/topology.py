"""When a run tries to change its shape's topology, and with which candidates."""

import numpy as np

from shapeopt.arrays import Bools, Floats
from shapeopt.geometry.balls import Balls
from shapeopt.mesh.numbering import gather_rows
from shapeopt.meshing.walls import OUTSIDE
from shapeopt.problem.densities import Densities, densities
from shapeopt.reduced.obstacles import Pinch, ShapeObstacles
from shapeopt.reduced.optimality import Optimality, lagrangian_weights
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.holes import Room, holes
from shapeopt.run.incisions import Candidate, cuts, trespasses
from shapeopt.run.state import LoopState
from shapeopt.run.trend import Trend
from shapeopt.run.trials import Changed, Terms, Trials

# Holes are looked for this many steps after the last change or search. They get a trial if they
# promise more than those steps have gained.
_PAUSE = 4
# A place whose trial has failed waits this many steps for another, and twice as many each time.
_PATIENCE = 8
# For one kind of change from one design; and from what would else be the last design.
_MOST_TRIALS, _MOST_LAST_TRIALS = 2, 4
# Up to this many times what the mesh can tell, a cut's loss may be only that of its rough ends.
_HOPE = 10


class TopologyChanges:
    """The changes from one accepted design. Failed trials are remembered in `state`."""

    def __init__(
        self, reduced: ReducedProblem, optimality: Optimality, state: LoopState, trials: Trials
    ) -> None:
        self._reduced, self._optimality = reduced, optimality
        self._state, self._trials = state, trials

    def attempt(self, trend: Trend, last_chance: bool) -> tuple[Changed, str] | None:
        """A change that pays, and its event. At the `last_chance`, steps have no more to gain."""
        state, reduced, resolution = self._state, self._reduced, self._optimality.resolution
        most = _MOST_LAST_TRIALS if last_chance else _MOST_TRIALS
        if reduced.constraints.zones and not state.zones_are_cut:
            zones = self._trials.find(trespasses, reduced)
            changed = self._best_of(zones, Terms(np.inf), most, "opened")
            state.zones_are_cut = not changed or len({zone.balls.region for zone in zones}) == 1
            if changed:
                return changed
        holds = reduced.obstacles
        assert isinstance(holds, ShapeObstacles)
        pinches = holds.pinches(self._optimality.forces)
        untried = [pinch for pinch in pinches if self._are_tried(pinch.middles).mean() <= 0.5]
        last = last_chance and state.retried_at < state.iteration
        state.retried_at = state.iteration if last else state.retried_at
        # The gradient on a neck vanishes with its area, so a run can end before that is held.
        terms = Terms(0.0, np.inf)
        if last and (changed := self._best_of(self._cuts(self._necks(holds), terms), terms, most)):
            return changed
        # Only the cells' size keeps these, so they go unless that costs more than a mesh can tell.
        thin = [pinch for pinch in (pinches if last else untried) if not pinch.is_required]
        terms = Terms(resolution, np.inf if last else _HOPE * resolution, only_new=not last)
        if changed := self._best_of(self._cuts(thin, terms), terms, most):
            return changed

        if not last and state.iteration < state.searched_at + _PAUSE:
            return None
        state.searched_at = state.iteration
        recent = [sample.lagrangian for sample in trend.samples[-1 - _PAUSE :]]
        pace = max(0.0 if last_chance else recent[0] - recent[-1], resolution)
        held = [pinch for pinch in untried if pinch.is_required and pinch.force > pace]
        terms = Terms(0.0, max([0.0, *(pinch.force for pinch in held)]), only_new=False)
        if changed := self._best_of(self._cuts(held, terms), terms, most):
            return changed
        found = self._trials.find(holes, self._densities(), self._room())
        if sum(hole.gain for hole in found) > pace:
            return self._best_of(found, Terms(0.0), most, "opened")
        return None

    def _necks(self, holds: ShapeObstacles) -> list[Pinch]:
        """The narrows, and a place that no cells can fill: a strand that a cut has left is one."""
        necks, shape = holds.narrows(), self._reduced.shape
        if shape and self._state.cornered:
            centre, size = shape.tightest_cell()
            necks.append(Pinch(centre[None], np.array([size]), 0.0))
        return necks

    def _cuts(self, pinches: list[Pinch], terms: Terms) -> list[Candidate]:
        folds = not terms.only_new
        return self._trials.find(cuts, pinches, self._reduced, folds) if pinches else []

    def _best_of(
        self, candidates: list[Candidate], terms: Terms, most: int, event: str = ""
    ) -> tuple[Changed, str] | None:
        """Try those of one region together, and failing that, one by one from the best."""
        candidates = sorted(candidates, key=lambda candidate: -candidate.gain)
        groups = [[candidate.balls] for candidate in candidates]
        together = [c.balls for c in candidates if c.balls.region == candidates[0].balls.region]
        for group in ([together] * (len(together) > 1) + groups)[:most]:
            changed = self._trials.make(balls := Balls.joined(group), terms)
            # A gap that has closed waits too, before a hole may open there.
            if (balls.region == OUTSIDE) if changed else len(group) == 1:
                for part in group:
                    self._note(part)
            if changed and not changed.is_new:
                return changed, "remeshed"
            if changed:
                self._state.searched_at, self._state.retried_at = self._state.iteration, -1
                return changed, event or ("merged" if balls.region == OUTSIDE else "cut")
        return None

    def _densities(self) -> Densities:
        """Whole on rank 0."""
        reduced = self._reduced
        assert reduced.shape is not None
        roles, weights = (
            reduced.shape.roles,
            lagrangian_weights(reduced, self._optimality.prices),
        )
        free = [tag for tag, members in roles.skeleton.groups.items() if roles.free[members].any()]
        own = densities(reduced.problem, weights, reduced.discrete.mesh, free)
        return Densities(
            *(
                {key: gather_rows(reduced.comm, rows) for key, rows in part.items()}
                for part in vars(own).values()
            )
        )

    def _room(self) -> Room:
        constraints = self._reduced.constraints
        wall, gap = constraints.least_widths
        return Room(wall, gap, lambda points: constraints.allows(points) & ~self._are_tried(points))

    def _are_tried(self, points: Floats) -> Bools:
        near = np.zeros(len(points), bool)
        for until, radius, *centre in self._state.trials:
            if until > self._state.iteration:
                near |= np.linalg.norm(points - centre, axis=1) < radius
        return near

    def _note(self, balls: Balls) -> None:
        centre, trials = balls.centres.mean(axis=0), self._state.trials
        radius = float((np.linalg.norm(balls.centres - centre, axis=1) + 2 * balls.radii).max())
        before = sum(bool(np.linalg.norm(centre - other) < radius) for _, _, *other in trials)
        trials.append([self._state.iteration + _PATIENCE * 2.0**before, radius, *centre.tolist()])
