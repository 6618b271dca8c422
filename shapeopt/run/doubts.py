"""The checks that a point which looks like an optimum has to pass."""

import numpy as np

from shapeopt.output.history import Record
from shapeopt.reduced.consistency import DISAGREEMENTS, rebuilt_values
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run import endings
from shapeopt.run.endings import Failure
from shapeopt.run.state import LoopState

# A fresh build may differ by this share of the gain, or of a constraint, as by interpolation.
_STALE = 0.01


def doubt_about(reduced: ReducedProblem, state: LoopState, history: list[Record]) -> Failure | None:
    """What says that the last record is no optimum."""
    if state.disagreements >= DISAGREEMENTS:
        return endings.wrong_gradient()
    if not (reduced.shape and reduced.problem.may_go_stale):
        return None
    if not reduced.cost.derivative_by_values(np.zeros(0)).any():
        return endings.no_gradient()
    if history[-1].event or not state.iteration:
        return None
    reduced.cost.restore()
    with reduced.counters.solving(reduced.discrete.vertices):
        cost, *values = rebuilt_values(reduced.discrete)
    ours, first = history[-1], history[0]
    pairs = [("the cost", cost, ours.cost, abs(first.cost - ours.cost))]
    for (name, value), new in zip(ours.constraints.items(), values, strict=True):
        pairs.append((repr(name), new, value, max(abs(value), abs(first.constraints[name]))))
    for name, new, old, scale in pairs:
        if abs(new - old) > _STALE * scale + 1e-6 * abs(old):
            return endings.stale(name, old, new)
    return None
