"""What the current point's gradient and constraint values say."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.loop.reduced import ReducedObjective


@dataclass(frozen=True)
class Judgement:
    """
    Attributes:
        norm: Of the normal part of the Lagrangian's gradient.
        noise: The norm of the rest, which is all discretisation error.
        sliding_matters: The part along the boundary, a discretisation error, would steer the step.
        vanishes: No move of the design's own size could change the cost beyond rounding.
        violation: That of the worst constraint, in units of its tolerance.
        unmet: Those constraints in words, or "".
    """

    norm: float
    noise: float
    multipliers: Floats
    sliding_matters: bool
    vanishes: bool
    violation: float
    unmet: str


def judge(objective: ReducedObjective) -> Judgement:
    point = objective.point
    norm, multipliers = objective.stationarity()
    gradient = point.lagrangian_gradient(multipliers)
    normal = objective.normal_part(gradient)
    gain = objective.total(np.abs(normal).sum()) * objective.control.size
    return Judgement(
        norm=norm,
        noise=objective.norm(gradient - normal) if objective.can_slide else 0.0,
        multipliers=multipliers,
        sliding_matters=objective.can_slide
        and _sliding_matters(objective, normal, gradient - normal),
        vanishes=bool(norm == 0 or 0 < gain < 1e-12 * abs(point.cost)),
        violation=float(objective.limits.violations(point.values).max(initial=0)),
        unmet=_unmet(objective),
    )


def _sliding_matters(objective: ReducedObjective, normal: Floats, along: Floats) -> bool:
    steps = objective.metric.apply(np.array([normal, along]))
    return objective.dot(along, steps[1]) > objective.dot(normal, steps[0]) / 3


def _unmet(objective: ReducedObjective) -> str:
    limits, values, names = objective.limits, objective.point.values, objective.rows.names
    violations, excess, parts = limits.violations(values), limits.excess(values), []
    for name in dict.fromkeys(names[violations > 1]):
        row = np.argmax(violations * (names == name))
        parts.append(
            f"'{name}' is {values[row]:.7g}, against a bound of {values[row] - excess[row]:.7g}"
        )
    return "; ".join(parts)
