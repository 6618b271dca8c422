"""How far a run optimises on each level of refinement, and which level is its last."""

import math

from shapeopt.arrays import Bools, Floats
from shapeopt.design.control import Control
from shapeopt.output.history import Record
from shapeopt.parallel import total
from shapeopt.problem.error_indicators import error_indicators, mark
from shapeopt.reduced.discrete import DiscreteProblem, Meshes
from shapeopt.reduced.optimality import lagrangian_weights
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.new_meshes import geometries_of, refined
from shapeopt.run.refinement import Refinement, error_estimate, first_accuracy, next_accuracy
from shapeopt.run.settings import Settings
from shapeopt.run.state import LoopState

# Coarser meshes go a little past the final accuracy, so that the last may need no step at all.
_MARGIN = 0.6
_MARKED_SHARE = 0.7
# A step that takes the gradient below this share of the last tells what is left to gain.
_FAST, _SHARE_OF_ERROR = 0.6, 0.005


class Levels:
    """It reads the run's `history`, and keeps the level and its accuracy in `state`."""

    def __init__(
        self, first: DiscreteProblem, settings: Settings, state: LoopState, history: list[Record]
    ) -> None:
        self._refine = settings.refine if isinstance(settings.refine, Refinement) else None
        self._rtol = settings.rtol
        self._tolerance = self._refine.tolerance if self._refine else None
        self._state, self._history = state, history
        self._geometries = geometries_of(first, self._refine.geometry if self._refine else None)
        self._dimension = first.mesh.topological_dimension

    @property
    def error_estimate(self) -> float | None:
        return error_estimate(self._history, self._dimension) if self._history else None

    @property
    def is_last(self) -> bool:
        refine, history = self._refine, self._history
        if refine is None:
            return self._state.depth == 0
        if history and refine.exhausted(history[-1], self._dimension):
            return True
        return refine.levels == self._state.level or self._accurate_enough

    @property
    def _accurate_enough(self) -> bool:
        tolerance, estimate = self._tolerance, self.error_estimate
        met = tolerance is not None and estimate is not None and estimate <= tolerance
        return met and not self._state.locally_refined

    @property
    def missed_tolerance(self) -> float | None:
        """The tolerance on the cost, if there is one that is not met."""
        return None if self._accurate_enough else self._tolerance

    @property
    def target(self) -> float:
        """The gradient norm to reach on this mesh."""
        final, refine, history = self._rtol, self._refine, self._history
        if refine and refine.tolerance and history:
            # What is left to gain falls about as the gradient's square.
            gained = abs(history[0].cost - history[-1].cost)
            final = min(final, math.sqrt(0.01 * refine.tolerance / gained) if gained else final)
        return final if self.is_last else max(_MARGIN * final, self._state.accuracy)

    @property
    def unresolved(self) -> float:
        """At the end of a coarse start, a share of the cost's error that exceeds what is left to
        gain; else 0. Steps on that mesh are all of the run's time."""
        history, state = self._history, self._state
        if self._refine or state.depth or not (state.level and self._rtol):
            return 0.0
        if history[-1].event or not (error := self.error_estimate):
            return 0.0
        # What is left to gain falls about as the gradient's square.
        before, last = history[-2:]
        rate = last.gradient_norm / (before.gradient_norm or math.inf)
        left = abs(before.cost - last.cost) * rate**2 / (1 - rate**2) if rate < _FAST else math.inf
        return _SHARE_OF_ERROR * error if left <= _SHARE_OF_ERROR * error else 0.0

    def begin(self, control: Control) -> None:
        support = control.support
        measure = total(support.comm, support.measures.sum())
        cell = (measure / total(support.comm, len(support.measures))) ** (1 / support.dimension)
        self._state.accuracy = first_accuracy(float(cell / (support.diameter / 2)))

    def set_solver_accuracy(self, reduced: ReducedProblem) -> None:
        """Iterative solvers and Schwarz sweeps need be no better than the mesh."""
        if self._refine or self._state.depth or self._state.level:
            for state in reduced.problem.states:
                state.set_accuracy(min(self.target, self._state.accuracy))

    def refined(self, reduced: ReducedProblem, multipliers: Floats) -> Meshes:
        """The meshes of the next level of a `Refinement`."""
        refine, state = self._refine, self._state
        assert refine is not None
        # Local steps leave errors elsewhere unseen, so a uniform one confirms the estimate.
        confirm = refine.tolerance and (self.error_estimate or math.inf) <= 4 * refine.tolerance
        state.locally_refined = refine.local and not confirm
        marked = _cells_to_refine(reduced, multipliers) if state.locally_refined else None
        return refined(reduced.discrete, marked, self._geometries, refine.geometry is not None)

    def ascend(self) -> None:
        """Go up a level. Call `arrive` once its mesh has a record."""
        self._state.level += 1
        self._state.accuracy /= 4

    def arrive(self) -> None:
        """Replace the guess of this level's accuracy by what the jump in the gradient shows."""
        before, after = self._history[-2:]
        state = self._state
        state.accuracy = next_accuracy(4 * state.accuracy, before, after, self._dimension)


def _cells_to_refine(reduced: ReducedProblem, multipliers: Floats) -> Bools:
    """The owned cells that cause most of the error in the Lagrangian."""
    mesh, weights = reduced.discrete.solved_mesh, lagrangian_weights(reduced, multipliers)
    indicators = error_indicators(reduced.problem, weights, mesh)
    return mark(indicators, _MARKED_SHARE, mesh.comm)
