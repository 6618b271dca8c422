"""Steps on one level of a multilevel cycle."""

import math

from shapeopt.arrays import Floats
from shapeopt.optimizers.guided_search import Guide
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import Metric, NoProgress, Objective, Point

# A step within this fraction of the line's minimum is not corrected, and none grows by more.
_CLOSE, _FARTHEST = 0.05, 1e4


class Relaxation:
    """Polak and Ribière's conjugate gradients in the level's metric.

    `memory` holds the level's last step length, the steps `taken` on this visit, and the `scale`
    of the whole preconditioner, in which the constraints are met.
    """

    def __init__(self, objective: Objective, memory: Memory, metric: Metric, level: int) -> None:
        self._objective, self._memory, self._metric = objective, memory, metric
        self._length = f"length {level}"

    def guide(self, point: Point) -> Guide:
        objective, scale = self._objective, self._memory.numbers["scale"]
        return Guide(objective, point, lambda duals: scale * objective.precondition(duals))

    def fall(self, point: Point) -> float:
        """The norm of the level's gradient, relative to that at the start of the visit."""
        gradient = self.guide(point).gradient
        square = self._objective.dot(gradient, self._metric(gradient[None])[0])
        return math.sqrt(max(square, 0) / self._memory.numbers["first square"])

    def step(self, point: Point, fixed: bool) -> Point:
        """A `fixed` step is the metric's own, unless that fails to lower the cost."""
        objective, memory, guide = self._objective, self._memory, self.guide(point)
        numbers, gradient = memory.numbers, guide.gradient
        direction = -self._metric(gradient[None])[0]
        square = -objective.dot(gradient, direction)
        if not square > 0:
            # Only the constraints may still call for a step.
            if not objective.limits.violations(point.values).max(initial=0) > 1:
                raise NoProgress("no direction lowers the cost")
            numbers.update({"first square": 1.0, "square": math.inf})
            memory.directions["conjugate"], memory.derivatives["gradient"] = [direction], [gradient]
            return guide.along(direction).search()[0]
        if not numbers["taken"]:
            numbers["first square"] = square
        if fixed:
            return guide.along(direction).search()[0]

        if numbers["taken"]:
            overlap = objective.dot(memory.derivatives["gradient"][0], direction)
            beta = max(square + overlap, 0) / numbers["square"]
            conjugate = direction + beta * memory.directions["conjugate"][0]
            if objective.dot(gradient, conjugate) < -0.1 * square:
                direction = conjugate
        numbers["square"] = square
        memory.directions["conjugate"], memory.derivatives["gradient"] = [direction], [gradient]
        return self._minimise(point, guide, direction)

    def _first_length(self, point: Point, direction: Floats, slope: float) -> float:
        """That for the same gain as on the last step, which may have been on another level."""
        if "gain" in self._memory.numbers:
            length = self._memory.numbers["gain"] / -slope
            return min(
                length, self._objective.first_reach / (self._objective.reach(direction) or 1e-300)
            )
        if reach := self._objective.reach(direction):
            return self._objective.first_reach / reach
        return (abs(point.cost) or math.sqrt(-slope)) / -slope

    def _minimise(self, point: Point, guide: Guide, direction: Floats) -> Point:
        """A step of the last length, and where that is off, a second to the secant's zero."""
        objective, numbers = self._objective, self._memory.numbers
        slope = objective.dot(guide.gradient, direction)
        length = numbers.get(self._length) or self._first_length(point, direction, slope)
        new, fraction = guide.along(length * direction).search(guessed=True)
        length *= fraction
        guide = self.guide(new)
        curvature = objective.dot(guide.gradient, direction) - slope
        stretch = min(-slope / curvature, _FARTHEST) if curvature > 0 else 2.0
        numbers.update({self._length: stretch * length, "gain": -slope * stretch * length})
        if curvature <= 0 or abs(stretch - 1) < _CLOSE:
            return new
        try:
            return guide.along((stretch - 1) * length * direction).search()[0]
        except NoProgress:
            new = objective.evaluate(new.x)
            objective.accept(new)
            return new
