"""Truncated Newton steps, found by preconditioned conjugate gradients (Dembo and Steihaug)."""

import math
from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import require_count, require_number
from shapeopt.optimizers.guided_search import Guide
from shapeopt.optimizers.line_search import first_scale
from shapeopt.optimizers.method import Memory, Method
from shapeopt.optimizers.objective import Metric, Objective, Point
from shapeopt.optimizers.projection import Projected

# The quadratic model is followed no farther than this, in the objective's `reach`.
_TRUSTED_REACH = 0.3


@dataclass(frozen=True)
class NewtonCG(Method):
    """The truncated Newton method, with preconditioned conjugate gradients (Dembo and Steihaug).

    It solves L″ d = −L′ for the Lagrangian L within the active constraints, with one Hessian
    product for each inner step.

    Args:
        forcing: The inner steps end when the residual has fallen by this factor, or by the square
            root of the gradient's fall so far if that is smaller.
        max_products: The most inner steps.
    """

    forcing: float = 0.3
    max_products: int = 20

    needs_exact_gradients = True

    def __post_init__(self) -> None:
        require_number("NewtonCG's forcing", self.forcing, above=0, most=1)
        require_count("NewtonCG's max_products", self.max_products, least=1)

    def step(self, objective: Objective, point: Point, memory: Memory) -> Point:
        numbers = memory.numbers
        scale = numbers.get("scale") or first_scale(objective, point)

        def metric(duals: Floats) -> Floats:
            return scale * objective.precondition(duals)

        guide = Guide(objective, point, metric)
        model = _Model(objective, point, guide, metric)
        step = model.feasible_step()
        residual = model.gradient + (model.times(step) if objective.dot(step, step) else 0)
        direction, multipliers = model.descent(residual)
        square = model.square(residual, direction, multipliers)
        numbers["first norm"] = max(numbers.get("first norm", 0), math.sqrt(square / scale))
        fall = math.sqrt(square / scale) / (numbers["first norm"] or 1)
        target = min(self.forcing**2, fall) * square
        numbers["scale"] = scale

        for inner in range(self.max_products):
            if square <= target:
                break
            product = model.times(direction)
            curvature = objective.dot(product, direction)
            if curvature <= 0:
                if not inner:
                    step = step + direction
                    short = objective.reach(direction) < objective.first_reach
                    numbers["scale"] = scale * (1 + short)
                break
            length = square / curvature
            if not inner:
                numbers["scale"] = scale * length
            room = max(_TRUSTED_REACH - objective.reach(step), 0)
            if objective.reach(step + length * direction) > _TRUSTED_REACH:
                step = step + min(length, room / (objective.reach(direction) or 1)) * direction
                break
            step, residual = step + length * direction, residual + length * product
            descent, multipliers = model.descent(residual)
            square, old = model.square(residual, descent, multipliers), square
            direction = descent + square / old * direction

        search = guide.along(step, model.multipliers(step, multipliers))
        if not search.slope < 0:
            search = guide.along(-metric(guide.gradient[None])[0])
        return search.search()[0]


class _Model:
    """The Lagrangian to second order, with the rows that the gradient presses on held.

    It is blind to sliding along the shape, where the true Hessian is nearly singular and often
    indefinite. The preconditioner then picks the smoothest of the steps that solve it.
    """

    def __init__(self, objective: Objective, point: Point, guide: Guide, metric: Metric) -> None:
        self._objective, self._point, self._guide, self._metric = objective, point, guide, metric
        limits = objective.limits
        self._equal = limits.lower == limits.upper
        self._held = self._equal | (guide.multipliers != 0)
        self._stiffness = 1 / np.where(limits.hard, np.inf, limits.compliance)
        self._pulls = limits.penalty_multipliers(point.values)
        sliding = guide.gradient - objective.normal_part(guide.gradient)
        self.gradient = point.lagrangian_gradient(self._pulls) - sliding

    def _projected(self, step: Floats, targets: Floats) -> Projected:
        lower, upper = np.where(self._held, targets, -np.inf), np.where(self._held, targets, np.inf)
        return self._guide.projector.project(step, lower, upper, self._objective.limits.compliance)

    def feasible_step(self) -> Floats:
        limits, values = self._objective.limits, self._point.values
        gaps = np.where(self._guide.multipliers > 0, limits.upper, limits.lower) - values
        gaps = np.where(self._held & limits.hard & (abs(gaps) > limits.tolerance), gaps, 0)
        return self._projected(0 * self._point.x, gaps).step

    def times(self, direction: Floats) -> Floats:
        across = self._objective.normal_part
        product = across(
            self._objective.hessian_product(across(direction), self._guide.multipliers)
        )
        stretches = self._guide.projector.change(direction)
        return product + self._point.jacobian.T @ (self._stiffness * stretches)

    def descent(self, residual: Floats) -> tuple[Floats, Floats]:
        """The preconditioned residual within the held rows, and the multipliers that hold it."""
        projected = self._projected(-self._metric(residual[None])[0], np.zeros(len(self._held)))
        return projected.step, projected.multipliers * self._objective.limits.hard

    def square(self, residual: Floats, descent: Floats, multipliers: Floats) -> float:
        return max(
            -self._objective.dot(residual + self._point.jacobian.T @ multipliers, descent), 0
        )

    def multipliers(self, step: Floats, hard: Floats) -> Floats:
        """Those after the step. An inequality whose multiplier has changed sign is let go."""
        kept = self._equal | (hard * self._guide.multipliers > 0)
        return hard * kept + self._pulls + self._stiffness * self._guide.projector.change(step)
