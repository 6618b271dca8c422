"""Repairing the geometric constraints that a new mesh has broken."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Point, Rejected
from shapeopt.optimizers.projection import Projector
from shapeopt.optimizers.restoration import restore
from shapeopt.problem.functionals import values_of
from shapeopt.reduced.problem import ReducedProblem


def feasible_start(reduced: ReducedProblem, start: Floats, earlier: Floats | None) -> Floats:
    """The design `start`, moved until the geometric rows are as good as on the last mesh.

    `earlier` holds that mesh's values of the functionals' rows. Without it, they stay as they are.
    """
    rows = reduced.constraints.functionals
    if not any(row.geometric for row in rows) and len(reduced.constraints.names) == len(rows):
        return start
    point = _geometric_point(reduced, start)
    reduced.set_limits(point)
    limits = reduced.limits
    before = np.clip(point.values, limits.lower, limits.upper)
    before[: len(rows)] = (point.values if earlier is None else earlier)[: len(rows)]
    gaps = np.minimum(np.abs(before - limits.lower), np.abs(before - limits.upper))
    # A row that was at a bound goes back onto it, and does not end a hair's breadth away.
    hard = limits.hard & (gaps > 10 * limits.tolerance)
    # One that was beyond it comes no further than the bound, where it keeps its multiplier.
    lower = np.where(before > limits.upper, limits.upper, np.minimum(limits.lower, before))
    upper = np.where(before < limits.lower, limits.lower, np.maximum(limits.upper, before))
    lower, upper = np.where(hard, lower, before), np.where(hard, upper, before)
    lower = np.where(limits.geometric, lower, -np.inf)
    upper = np.where(limits.geometric, upper, np.inf)
    try:
        projector = Projector(reduced, point, reduced.precondition)
        x = restore(reduced, projector, start, lower, upper, point.values)
        reduced.place(x)
        reduced.control.verify()
    except Rejected:
        # Then the optimiser's steps meet the constraints, a little at a time.
        return start
    return x


def onto_bounds(reduced: ReducedProblem, prices: Floats) -> Floats:
    """The accepted values, with each row that has a price and room to spare put on its bound."""
    limits, values = reduced.limits, reduced.point.values
    pressed = (prices != 0) & limits.hard & (limits.excess(values) == 0)
    return np.where(pressed, np.where(prices > 0, limits.upper, limits.lower), values)


def _geometric_point(reduced: ReducedProblem, x: Floats) -> Point:
    """The values and gradients of the rows that need no solve; the others' are zero."""
    constraints, control = reduced.constraints, reduced.control
    reduced.place(x)
    known = values_of([row.functional for row in constraints.functionals if row.geometric])
    gradients = np.zeros((len(constraints.functionals), len(x)))
    for k, row in enumerate(constraints.functionals):
        if row.geometric:
            derivative = reduced.problem.derivative(row.functional, known, control.variable)
            gradients[k] = control.pull_back(derivative).ravel() @ reduced.space.jacobian(x)
    values = np.nan_to_num(constraints.values(x, known))
    return Point(x, 0.0, values, jacobian=constraints.jacobian(x, gradients))
