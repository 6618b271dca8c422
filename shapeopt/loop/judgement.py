"""What the current point's gradient and constraint values say."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.contacts import Contact
from shapeopt.design.shape import Shape
from shapeopt.loop.obstacles import Obstacles
from shapeopt.loop.reduced import ReducedObjective
from shapeopt.mesh.vectors import times

# Within this factor of its own error, the gradient leads steps after that error. Its terms then add
# up instead of cancelling, and pass for a gain that is about this many times as large.
NEAR_NOISE, _ADDING_UP = 5, 4


@dataclass(frozen=True)
class Judgement:
    """
    Attributes:
        norm: Of the normal part of the Lagrangian's gradient, with the contacts held.
        noise: The norm of its part along the boundary, which is all discretisation error.
        resolution: What the mesh can tell. It is the change in the Lagrangian if each vertex slid
            by a cell, one way or the other at random; or, if that is more, the change if the
            contacts closed, since only the cells' size holds them open.
        lagrangian: The cost that the design would have if it met the constraints, to first order.
        forces: The multipliers of the objective's holds.
        sliding_matters: The part along the boundary would steer the step.
        vanishes: No move of the design's own size could change the cost beyond rounding.
        violation: That of the worst constraint, in units of its tolerance.
        unmet: Those constraints in words, or "".
        contacts: Where the shape presses on a wall or a gap that is as thin as it may be.
    """

    norm: float
    noise: float
    resolution: float
    lagrangian: float
    multipliers: Floats
    forces: Floats
    sliding_matters: bool
    vanishes: bool
    violation: float
    unmet: str
    contacts: list[Contact]


def judge(objective: ReducedObjective) -> Judgement:
    point, limits, holds = objective.point, objective.limits, objective.holds
    norm, multipliers, forces, gradient = objective.stationarity()
    normal, noise, resolution, sliding_matters = objective.normal_part(gradient), 0.0, 0.0, False
    gain = objective.total(np.abs(normal).sum()) * objective.control.size
    if isinstance(shape := objective.control, Shape):
        whole = objective.derivative_by_values(multipliers)
        along = whole - times(objective.normal_projectors, whole)
        resolution = float(np.linalg.norm(along * shape.free_sizes[:, None]))
        if objective.can_slide:
            noise = objective.norm(along.ravel())
            sliding_matters = _sliding_matters(objective, normal, along.ravel())
    if norm <= NEAR_NOISE * noise:
        resolution *= _ADDING_UP
    excess = limits.excess(point.values) * limits.hard
    return Judgement(
        norm=norm,
        noise=noise,
        resolution=max(resolution, float(np.abs(forces).sum())),
        lagrangian=point.cost + float(multipliers @ excess),
        multipliers=multipliers,
        forces=forces,
        sliding_matters=sliding_matters,
        vanishes=bool(norm == 0 or 0 < gain < 1e-12 * abs(point.cost)),
        violation=float(limits.violations(point.values).max(initial=0)),
        unmet=_unmet(objective),
        contacts=holds.contacts(forces) if isinstance(holds, Obstacles) else [],
    )


def _sliding_matters(objective: ReducedObjective, normal: Floats, along: Floats) -> bool:
    if objective.normal_only:
        return True
    steps = objective.metric.apply(np.array([normal, along]))
    return objective.dot(along, steps[1]) > objective.dot(normal, steps[0]) / 3


def _unmet(objective: ReducedObjective) -> str:
    limits, values, names = objective.limits, objective.point.values, objective.rows.names
    violations, excess, parts = limits.violations(values), limits.excess(values), []
    for name in dict.fromkeys(names[violations > 1]):
        row = np.argmax(violations * (names == name))
        side = "above" if excess[row] > 0 else "below"
        bound = values[row] - excess[row]
        parts.append(f"'{name}' is {abs(excess[row]):.3g} {side} its bound of {bound:.7g}")
    return "; ".join(parts)
