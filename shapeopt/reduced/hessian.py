"""Products with the Hessian of the Lagrangian, by the design."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import SolveError
from shapeopt.optimizers.objective import NoProgress, Point, Rejected
from shapeopt.parallel import largest
from shapeopt.problem.functionals import values_of
from shapeopt.problem.second_order import SecondDerivatives, has_second_derivatives
from shapeopt.reduced.cost import ReducedCost
from shapeopt.reduced.metric import DesignMetric

# The step of a difference of gradients, relative to the design's size.
_STEP = 1e-5


class Hessian:
    """By second-order adjoints, or else by a difference of gradients, which costs a solve.

    Penalties count through their multipliers only, and pointwise limits count as flat.
    """

    def __init__(self, cost: ReducedCost, metric: DesignMetric) -> None:
        self._cost, self._metric, rows = cost, metric, cost.constraints
        self._roots = [rows.smooth_cost, *(row.functional for row in rows.functionals)]
        self._second = None
        if has_second_derivatives(cost.problem, self._roots):
            variable = cost.control.variable
            self._second = SecondDerivatives(cost.problem, self._roots, variable)
        # The point, the count of solves and the multipliers that the adjoints are for.
        self._ready: tuple[Point | None, int, Floats] = (None, 0, np.zeros(0))

    def product(self, direction: Floats, multipliers: Floats) -> Floats:
        cost = self._cost
        control, space, x = cost.control, cost.space, cost.point.x
        direction = self._metric.seen_part(direction)
        change = (space.jacobian(x) @ direction).reshape(control.start.shape)
        if not (size := largest(cost.comm, np.abs(change))):
            return np.zeros(len(x))
        if self._second is None:
            return self._difference(direction / size, multipliers) * size
        try:
            self._linearise(self._second, multipliers[: len(self._roots) - 1])
            second = self._second.product(control.push_forward(change))
        except (SolveError, Rejected) as error:
            raise NoProgress(f"a Hessian product failed ({error})") from error
        result = control.pull_back(second).ravel() @ space.jacobian(x)
        result = result + space.curvature(x, direction, self._by_values)
        return self._metric.seen_part(result)

    def _linearise(self, second: SecondDerivatives, multipliers: Floats) -> None:
        cost, (point, solves, known) = self._cost, self._ready
        if point is cost.point and solves == cost.counters.state_solves:
            cost.place(point.x)
            if np.array_equal(known, multipliers):
                return
        else:
            cost.make_current()
        lagrangian = self._roots[0]
        for functional, multiplier in zip(self._roots[1:], multipliers, strict=True):
            lagrangian = lagrangian + float(multiplier) * functional
        first = second.linearise(lagrangian, values_of([lagrangian]))
        self._by_values = cost.control.pull_back(first).ravel()
        self._ready = cost.point, cost.counters.state_solves, multipliers.copy()

    def _difference(self, direction: Floats, multipliers: Floats) -> Floats:
        """For a direction that changes no value by more than 1."""
        cost, point, control = self._cost, self._cost.point, self._cost.control
        values = control.start + cost.space.values(point.x)
        step = _STEP * (control.size or largest(cost.comm, np.abs(values)) or 1.0)
        try:
            near = self._metric.confine(cost.gradient_at(point.x + step * direction))
        except Rejected as rejection:
            raise NoProgress(str(rejection)) from rejection
        cost.restore()
        return (
            near.lagrangian_gradient(multipliers) - point.lagrangian_gradient(multipliers)
        ) / step
