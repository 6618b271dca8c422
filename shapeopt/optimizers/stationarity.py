"""How far a point is from meeting the first-order optimality conditions."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Metric, Objective, Point
from shapeopt.optimizers.projection import Projector

# A step meets a bound on the state only to first order, so this many tolerances count as on it.
_NEAR_THROUGH_STATE = 100


def stationarity(objective: Objective, point: Point, metric: Metric) -> tuple[float, Floats]:
    """The least norm of the Lagrangian's gradient, and the multipliers that give it.

    A multiplier may be non-zero only at a bound, and with the sign that pushes away from it.
    """
    limits, values = objective.limits, point.values
    penalties = limits.penalty_multipliers(values)
    gradient = point.lagrangian_gradient(penalties)
    near = limits.tolerance * np.where(limits.geometric, 1, _NEAR_THROUGH_STATE)
    lower = np.where(limits.hard & (values <= limits.lower + near), 0.0, -np.inf)
    upper = np.where(limits.hard & (values >= limits.upper - near), 0.0, np.inf)
    equal = limits.hard & (limits.lower == limits.upper)
    lower[equal] = upper[equal] = 0

    descent = -metric(gradient[None])[0]
    # The projection's threshold for a violated row presumes a step of a sensible size.
    scale = objective.reach(descent) or 1.0
    projected = Projector(objective, point, metric).project(descent / scale, lower, upper)
    multipliers = penalties + scale * projected.multipliers
    square = -scale * objective.dot(point.lagrangian_gradient(multipliers), projected.step)
    return float(np.sqrt(max(square, 0.0))), multipliers
