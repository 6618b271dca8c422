"""Steps that only meet constraints."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Objective, Point, Rejected
from shapeopt.optimizers.projection import Projector

_MOST_STEPS = 25
_MOST_SOLVES = 3
_HISTORY = 5


def restore(
    objective: Objective,
    projector: Projector,
    x: Floats,
    lower: Floats,
    upper: Floats,
    others: Floats,
) -> Floats:
    """A point near `x` whose geometric rows are within the bounds, or the best one found.

    It is a chord iteration with Anderson's acceleration. The other rows are taken to be `others`.
    """
    limits = objective.limits
    tried: list[tuple[Floats, Floats]] = []
    best, least = x, np.inf
    for _ in range(_MOST_STEPS):
        values = np.where(limits.geometric, objective.geometric_values(x), others)
        error = (values - np.clip(values, lower, upper)) / limits.tolerance
        size = np.abs(error).max()
        if size < least:
            best, least = x, size
        if size < 0.1 or size > 10 * least:
            break
        x = x + projector.project(0 * x, lower - values, upper - values).step
        tried = [*tried, (x, error)][-_HISTORY:]
        if len(tried) > 1:
            changes = np.array([other - error for _, other in tried[:-1]])
            mix = np.linalg.lstsq(changes.T, -error, rcond=1e-10)[0]
            x = x + mix @ np.array([other - x for other, _ in tried[:-1]])
    return best


def step_to_feasibility(objective: Objective, point: Point) -> Point | None:
    """A few Newton steps on the constraints alone. None if not even one helps."""
    reached = None
    for _ in range(_MOST_SOLVES):
        if (closer := _newton_step(objective, reached or point)) is None:
            break
        reached = closer
        if objective.limits.violations(reached.values).max() <= 1:
            break
    return reached


def _newton_step(objective: Objective, point: Point) -> Point | None:
    """The shortest step onto the linearised constraints, accepted if it halves their violation."""
    limits, values = objective.limits, point.values
    lower = np.where(limits.hard, limits.lower, values)
    upper = np.where(limits.hard, limits.upper, values)
    projector = Projector(objective, point, objective.precondition)
    x: Floats = point.x + projector.project(0 * point.x, lower - values, upper - values).step
    try:
        if limits.geometric.any():
            x = restore(objective, projector, x, lower, upper, np.clip(values, lower, upper))
        trial = objective.evaluate(x)
    except Rejected:
        # The caller then takes an ordinary step, whose line search copes with that.
        return None
    if limits.violations(trial.values).max() > limits.violations(values).max() / 2:
        return None
    objective.accept(trial)
    return trial
