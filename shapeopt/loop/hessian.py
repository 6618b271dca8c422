"""Products with the Hessian of the Lagrangian, by the design."""

from typing import TYPE_CHECKING

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import SolveError
from shapeopt.optimizers.objective import NoProgress, Point, Rejected
from shapeopt.parallel import largest
from shapeopt.problem.functionals import values_of
from shapeopt.problem.second_order import SecondDerivatives, has_second_derivatives

if TYPE_CHECKING:
    from shapeopt.loop.reduced import ReducedObjective

# The step of a difference of gradients, relative to the design's size.
_STEP = 1e-5


class Hessian:
    """By second-order adjoints, or else by a difference of gradients, which costs a solve.

    Penalties count through their multipliers only, and pointwise limits count as flat.
    """

    def __init__(self, objective: "ReducedObjective") -> None:
        self._objective, rows = objective, objective.rows
        self._roots = [rows.smooth_cost, *(row.functional for row in rows.functionals)]
        self._second = None
        if has_second_derivatives(objective.problem, self._roots):
            variable = objective.control.variable
            self._second = SecondDerivatives(objective.problem, self._roots, variable)
        # The point, the count of solves and the multipliers that the adjoints are for.
        self._ready: tuple[Point | None, int, Floats] = (None, 0, np.zeros(0))

    def product(self, direction: Floats, multipliers: Floats) -> Floats:
        objective = self._objective
        control, chart, x = objective.control, objective.chart, objective.point.x
        direction = objective.normal_part(direction) if objective.normal_only else direction
        change = (chart.jacobian(x) @ direction).reshape(control.start.shape)
        if not (size := largest(objective.comm, np.abs(change))):
            return np.zeros(len(x))
        if self._second is None:
            return self._difference(direction / size, multipliers) * size
        try:
            self._linearise(self._second, multipliers[: len(self._roots) - 1])
            second = self._second.product(control.push_forward(change))
        except (SolveError, Rejected) as error:
            raise NoProgress(f"a Hessian product failed ({error})") from error
        result = control.pull_back(second).ravel() @ chart.jacobian(x)
        result = result + chart.curvature(x, direction, self._by_values)
        return objective.normal_part(result) if objective.normal_only else result

    def _linearise(self, second: SecondDerivatives, multipliers: Floats) -> None:
        objective, (point, solves, known) = self._objective, self._ready
        if point is objective.point and solves == objective.ledger.state_solves:
            objective.place(point.x)
            if np.array_equal(known, multipliers):
                return
        elif not objective.is_current:
            # The states' matrices are those of a rejected trial.
            objective.evaluate(objective.point.x)
        lagrangian = self._roots[0]
        for functional, multiplier in zip(self._roots[1:], multipliers, strict=True):
            lagrangian = lagrangian + float(multiplier) * functional
        first = second.linearise(lagrangian, values_of([lagrangian]))
        self._by_values = objective.control.pull_back(first).ravel()
        self._ready = objective.point, objective.ledger.state_solves, multipliers.copy()

    def _difference(self, direction: Floats, multipliers: Floats) -> Floats:
        """For a direction that changes no value by more than 1."""
        objective, point, control = self._objective, self._objective.point, self._objective.control
        values = control.start + objective.chart.values(point.x)
        step = _STEP * (control.size or largest(objective.comm, np.abs(values)) or 1.0)
        try:
            near = objective.gradient_at(point.x + step * direction)
        except Rejected as rejection:
            raise NoProgress(str(rejection)) from rejection
        objective.restore()
        return (
            near.lagrangian_gradient(multipliers) - point.lagrangian_gradient(multipliers)
        ) / step
