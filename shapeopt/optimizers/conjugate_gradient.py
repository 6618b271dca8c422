"""Preconditioned nonlinear conjugate gradients, with one state solve for most steps."""

from dataclasses import dataclass, replace

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.optimizers.line_search import LineSearch, first_scale, tangent_step
from shapeopt.optimizers.method import Memory, Method
from shapeopt.optimizers.objective import Metric, Objective, Point

_FORMULAS = ("polak-ribiere", "dai-yuan", "hestenes-stiefel", "fletcher-reeves")
# The secant is trusted for this many step lengths beyond the last point.
_FARTHEST = 100.0
# Powell's restart: conjugacy is lost once successive gradients are this far from orthogonal.
_ORTHOGONALITY = 0.5


@dataclass(frozen=True)
class CG(Method):
    """The preconditioned nonlinear conjugate gradient method, with Powell's restarts.

    CG needs the minimum along each line, which would take a second solve. Here a secant places that
    minimum and gives its gradient, and the next step goes there and on along the conjugate
    direction at once. On a quadratic cost this is linear CG.

    Args:
        formula: One of "polak-ribiere", "dai-yuan", "hestenes-stiefel" and "fletcher-reeves".
    """

    formula: str = "polak-ribiere"

    def __post_init__(self) -> None:
        if self.formula not in _FORMULAS:
            raise ShapeoptError(
                f"There is no CG formula {self.formula!r}. Choose from {', '.join(_FORMULAS)}."
            )

    def step(self, objective: Objective, point: Point, memory: Memory) -> Point:
        guessed = "scale" not in memory.numbers
        scale = first_scale(objective, point) if guessed else memory.numbers["scale"]

        def metric(duals: Floats) -> Floats:
            return scale * objective.precondition(duals)

        search, shift, shifted = self._conjugate(objective, point, memory, metric)
        if search is None:
            projector, _ = tangent_step(objective, point, metric)
            search = LineSearch(objective, point, projector, -metric(point.gradient[None])[0])
        new, length = search.search(guessed)
        if length < 1:
            shift, shifted = 0 * shift, 0 * shifted

        multipliers = tangent_step(objective, new, metric)[1].multipliers
        gradient = point.lagrangian_gradient(multipliers) + shifted
        s, y = new.x - point.x - shift, new.lagrangian_gradient(multipliers) - gradient
        curvature, slope = objective.dot(y, s), objective.dot(gradient, s)
        memory.directions.clear()
        memory.derivatives.clear()
        if curvature <= 0 or slope >= 0:
            memory.numbers["scale"] = scale * min(2 * length, 2)
            return new
        best = -slope / curvature
        memory.numbers.update(scale=scale * length * best, stretch=best)
        memory.directions["s"] = [s]
        memory.derivatives.update(y=[y], gradient=[gradient])
        return new

    def _conjugate(
        self, objective: Objective, point: Point, memory: Memory, metric: Metric
    ) -> tuple[LineSearch | None, Floats, Floats]:
        """The search, and the changes in design and gradient on the way to the line's minimum."""
        restart = None, np.zeros_like(point.x), np.zeros_like(point.x)
        if "s" not in memory.directions:
            return restart
        (s,), (y,), (old,) = (
            memory.directions["s"],
            memory.derivatives["y"],
            memory.derivatives["gradient"],
        )
        stretch = min(memory.numbers["stretch"], 1 + _FARTHEST)
        shift, shifted = (stretch - 1) * s, (stretch - 1) * y
        minimum = replace(point, gradient=point.gradient + shifted)
        projector, projected = tangent_step(objective, minimum, metric)
        gradient, descent = minimum.lagrangian_gradient(projected.multipliers), projected.step
        square, overlap = -objective.dot(gradient, descent), -objective.dot(old, descent)

        # The last direction is stretch·s. Its slope stands in for the old gradient's squared norm.
        old_square = -stretch * objective.dot(old, s)
        curvature = stretch * objective.dot(gradient - old, s)
        if min(old_square, curvature) <= 0:
            return restart
        difference = self.formula in ("polak-ribiere", "hestenes-stiefel")
        by_slope = self.formula in ("polak-ribiere", "fletcher-reeves")
        beta = (square - difference * overlap) / (old_square if by_slope else curvature)
        if beta < 0 or (not difference and abs(overlap) > _ORTHOGONALITY * square):
            beta = 0.0
        step = shift + beta * stretch * s - metric(minimum.gradient[None])[0]
        search = LineSearch(objective, point, projector, step)
        return (search, shift, shifted) if search.slope < 0 else restart
