"""A constrained line search along a direction that comes from elsewhere."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.line_search import LineSearch, tangent_step
from shapeopt.optimizers.objective import Metric, Objective, Point
from shapeopt.optimizers.projection import Projector


class Guide:
    """The multipliers at a point, in a metric H that also serves to meet the constraints.

    `gradient` is the Lagrangian's. The way back to the constraints is H-orthogonal to it, so it
    does not spoil a direction of descent.
    """

    def __init__(self, objective: Objective, point: Point, metric: Metric) -> None:
        self._objective, self._point, self._metric = objective, point, metric
        self.projector = Projector(objective, point, metric)
        self.multipliers: Floats = np.zeros(0)
        if len(point.values):
            self.projector, projected = tangent_step(objective, point, metric)
            self.multipliers = projected.multipliers
        self.gradient = point.lagrangian_gradient(self.multipliers)

    def along(self, direction: Floats, multipliers: Floats | None = None) -> LineSearch:
        objective, point = self._objective, self._point
        multipliers = self.multipliers if multipliers is None else multipliers
        if multipliers.any():
            # The projection takes this off again, and so finds the multipliers for its merit.
            direction = direction + self._metric((point.jacobian.T @ multipliers)[None])[0]
        return LineSearch(objective, point, self.projector, direction)
