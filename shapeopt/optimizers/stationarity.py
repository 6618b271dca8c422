"""How far a point is from meeting the first-order optimality conditions."""

from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Metric, Objective, Point
from shapeopt.optimizers.projection import Projector


class Stationarity(NamedTuple):
    """`residual` is the gradient with the rows' `multipliers` and the obstacles' `forces`."""

    norm: float
    multipliers: Floats
    forces: Floats
    residual: Floats


def stationarity(
    objective: Objective, point: Point, metric: Metric, leeway: Floats | float = 0.0
) -> Stationarity:
    """The least norm of the Lagrangian's gradient, and the multipliers that give it.

    A multiplier may be non-zero only at a bound, and with the sign that pushes away from it.
    """
    limits, values = objective.limits, point.values
    penalties = limits.penalty_multipliers(values)
    gradient = point.lagrangian_gradient(penalties)
    lower, upper = limits.cone(values, leeway)

    descent = -metric(gradient[None])[0]
    # The projection's threshold for a violated row presumes a step of a sensible size.
    scale = objective.reach(descent) or 1.0
    slack = np.where(objective.obstacles.reached, 0.0, np.inf)
    projected = Projector(objective, point, lambda duals: metric(duals) / scale).project(
        descent / scale, lower, upper, slack=slack, rough=True
    )
    multipliers, forces = penalties + projected.multipliers, projected.forces
    residual = point.lagrangian_gradient(multipliers)
    if forces.any():
        residual = residual + forces @ objective.obstacles.gradients
    square = -scale * objective.dot(residual, projected.step)
    if not projected.exact:
        square = objective.dot(residual, metric(residual[None])[0])
    return Stationarity(float(np.sqrt(max(square, 0.0))), multipliers, forces, residual)
