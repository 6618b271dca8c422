"""Meeting geometric constraints exactly, without a state solve."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Objective
from shapeopt.optimizers.projection import Projector

_MOST_STEPS = 25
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
