"""Whether the cost that a run sees agrees with its gradient, and with the problem built afresh."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.parallel import total
from shapeopt.problem.ranked import copy_anchors
from shapeopt.problem.state import State
from shapeopt.reduced.discrete import DiscreteProblem, private_copies
from shapeopt.reduced.problem import ReducedProblem

# How many steps in a row must disagree. One long step may cross a peak of the slope.
DISAGREEMENTS = 3
# The cost's error is at most about this many times its solvers' tolerance.
_SOLVER_ERROR = 100
_UNCORRECTED = 1e-9


def rebuilt_values(discrete: DiscreteProblem) -> Floats:
    """The cost and the constraints of the problem that `build` makes on the mesh as it stands."""
    fresh = DiscreteProblem(discrete.build, private_copies(discrete.given))
    # The meshes have the same numbering, so the solutions are the best first guesses.
    for old, new in zip(discrete.problem.solutions, fresh.problem.solutions, strict=False):
        for source, target in zip(old.dat, new.dat, strict=False):
            if source.shape == target.shape:
                target.data_wo[...] = source.data_ro
    for old_state, new_state in zip(discrete.problem.states, fresh.problem.states, strict=False):
        vars(new_state).update(old_state.numbers())
        if new_state.is_inexact:
            # No adjoint corrects these values.
            new_state.is_inexact, new_state.tolerance = False, _UNCORRECTED
    copy_anchors(discrete.problem, fresh.problem)
    return fresh.solved_values()


class SlopeCheck:
    """Made before a step. The Lagrangian must change by about its mean slope at the two ends."""

    def __init__(self, reduced: ReducedProblem, multipliers: Floats) -> None:
        self._reduced = reduced
        self._multipliers = multipliers[: len(reduced.constraints.functionals)]
        self._before = self._measure()

    def _measure(self) -> tuple[float, Floats, Floats]:
        reduced, point, weights = self._reduced, self._reduced.point, self._multipliers
        value = (
            reduced.cost.terms[reduced.constraints.smooth_cost]
            + weights @ point.values[: len(weights)]
        )
        return (
            float(value),
            reduced.space.values(point.x),
            reduced.cost.derivative_by_values(weights),
        )

    def disagrees(self) -> bool | None:
        """Whether the change is beyond what those slopes explain; None if that cannot be told."""
        reduced, states = self._reduced, self._reduced.problem.states
        # The gradient of a few Schwarz sweeps is meant to be inexact, and a peak's is a stand-in's.
        if reduced.cost.stand_ins.members or not all(isinstance(state, State) for state in states):
            return None
        (before, start, first), (after, end, second) = self._before, self._measure()
        comm = reduced.control.support.comm
        slopes = total(comm, np.array([(g * (end - start)).sum() for g in (first, second)]))
        tolerance = max([State.tolerance, *(s.tolerance ** (1 + s.is_inexact) for s in states)])
        error = _SOLVER_ERROR * tolerance * (abs(before) + abs(reduced.point.cost))
        mismatch, allowed = abs(after - before - slopes.mean()), np.abs(slopes).sum()
        verdict = None if max(mismatch, allowed) < error else bool(mismatch > allowed + error)
        return reduced.comm.bcast(verdict)
