"""Steps that only meet constraints."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Objective, Point, Rejected
from shapeopt.optimizers.projection import Projector

_MOST_STEPS = 25
_LEAST_SHARE = 0.05
_HISTORY = 5
_HOLD_TOLERANCE, _HOLD_ROUNDS = 0.01, 4


def restore(
    objective: Objective,
    projector: Projector,
    x: Floats,
    lower: Floats,
    upper: Floats,
    others: Floats,
) -> Floats:
    """A point near `x` that keeps to the obstacles and the geometric rows, or the best one found.

    The other rows are taken to be `others`.
    """
    limits, slack = objective.limits, objective.obstacles.slack
    # Every hold has only so much slack left after the step, which is not known yet.
    x = _onto_rows(objective, projector, x, lower, upper, others, slack + np.inf)
    worst = np.inf
    for _ in range(_HOLD_ROUNDS * bool(len(slack))):
        values = np.where(limits.geometric, objective.geometric_values(x), others)
        margins = objective.obstacles.margins()
        if not _HOLD_TOLERANCE < -margins.min() < worst:
            break
        worst = -margins.min()
        x = x + projector.project(0 * x, lower - values, upper - values, slack=margins).step
        x = _onto_rows(objective, projector, x, lower, upper, others, slack + np.inf)
    return x


def _onto_rows(
    objective: Objective,
    projector: Projector,
    x: Floats,
    lower: Floats,
    upper: Floats,
    others: Floats,
    slack: Floats,
) -> Floats:
    """A chord iteration with Anderson's acceleration."""
    limits = objective.limits
    tried: list[tuple[Floats, Floats]] = []
    best, least = x, np.inf
    for _ in range(_MOST_STEPS):
        x = objective.onto_curved_limits(x, lower, upper)
        values = np.where(limits.geometric, objective.geometric_values(x), others)
        error = (values - np.clip(values, lower, upper)) / limits.tolerance
        size = np.abs(error).max(initial=0)
        if size < least:
            best, least = x, size
        if size < 0.1 or size > 10 * least:
            break
        x = x + projector.project(0 * x, lower - values, upper - values, slack=slack).step
        tried = [*tried, (x, error)][-_HISTORY:]
        if len(tried) > 1:
            changes = np.array([other - error for _, other in tried[:-1]])
            mix = np.linalg.lstsq(changes.T, -error, rcond=1e-10)[0]
            x = x + mix @ np.array([other - x for other, _ in tried[:-1]])
    return best


def step_to_feasibility(objective: Objective, point: Point, most: int) -> Point | None:
    """A few Newton steps on the constraints alone. None if not even one helps."""
    reached = None
    for _ in range(most):
        if (closer := _newton_step(objective, reached or point)) is None:
            break
        reached = closer
        if violation_of(objective, reached) <= 1:
            break
    return reached


def violation_of(objective: Objective, point: Point, is_trial: bool = False) -> float:
    """That of the worst constraint, in units of its tolerance."""
    rows = float(objective.limits.violations(point.values).max(initial=0))
    return max(rows, objective.obstacles.violation(is_trial))


def _newton_step(objective: Objective, point: Point) -> Point | None:
    """The shortest step onto the linearised constraints, or as much of it as brings them closer."""
    limits, values = objective.limits, point.values
    moving = limits.hard
    if objective.obstacles.violation() > 1:
        # Clearing those must not take a functional off its bound, which would lose its multiplier.
        gaps = np.minimum(np.abs(values - limits.lower), np.abs(values - limits.upper))
        pointwise = np.arange(len(values)) >= len(values) - objective.pointwise_rows
        moving = moving & (pointwise | (gaps > limits.tolerance))
    lower, upper = (np.where(moving, bound, values) for bound in (limits.lower, limits.upper))
    projector = Projector(objective, point, objective.precondition)
    violation = violation_of(objective, point)
    share = 1.0
    while share >= _LEAST_SHARE:
        # What is broken need be mended only by this share.
        left = (1 - share) * limits.excess(values) * limits.hard
        low, high = lower + np.minimum(left, 0), upper + np.maximum(left, 0)
        slack = np.maximum(objective.obstacles.slack, share * objective.obstacles.slack)
        step = projector.project(0 * point.x, low - values, high - values, slack=slack).step
        x: Floats = point.x + step
        objective.place(x)
        if objective.obstacles.widen():
            continue
        try:
            trial = objective.evaluate(
                restore(objective, projector, x, low, high, np.clip(values, low, high))
            )
        except Rejected:
            share /= 2
            continue
        if violation_of(objective, trial, True) <= (1 - share / 3) * violation:
            objective.accept(trial)
            return trial
        share /= 3
    return None
