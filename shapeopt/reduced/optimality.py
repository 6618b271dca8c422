"""What the current point's gradient and constraint values say."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.contacts import Contact
from shapeopt.design.shape import Shape
from shapeopt.geometry.vectors import times
from shapeopt.optimizers.restoration import violation_of
from shapeopt.problem.functionals import Values, leaf_weights, values_of
from shapeopt.reduced.obstacles import ShapeObstacles
from shapeopt.reduced.problem import ReducedProblem

# Within this factor of its own error, the gradient leads steps after that error. Its terms then add
# up instead of cancelling, and pass for a gain that is about this many times as large.
NEAR_NOISE, _ADDING_UP = 5, 4
# Of a row's value. The holes of one trial take about this share of a volume.
_JUST_OFF = 0.12


@dataclass(frozen=True)
class Optimality:
    """
    Attributes:
        norm: Of the normal part of the Lagrangian's gradient, with the contacts held.
        noise: The norm of its part along the boundary, which is all discretisation error.
        resolution: What the mesh can tell. It is the change in the Lagrangian if each vertex slid
            by a cell, one way or the other at random; or, if that is more, the change if the
            contacts closed, since only the cells' size holds them open.
        lagrangian: The cost that the design would have if it met the constraints, to first order.
        prices: The `multipliers`, had a short step or a new mesh not left a row just off its bound.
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
    prices: Floats
    forces: Floats
    sliding_matters: bool
    vanishes: bool
    violation: float
    unmet: str
    contacts: list[Contact]


def optimality_of(reduced: ReducedProblem) -> Optimality:
    point, limits, holds = reduced.point, reduced.limits, reduced.obstacles
    norm, multipliers, forces, gradient = reduced.stationarity()
    normal, noise, resolution, sliding_matters = reduced.normal_part(gradient), 0.0, 0.0, False
    gain = reduced.total(np.abs(normal).sum()) * reduced.control.size
    if isinstance(shape := reduced.control, Shape):
        whole = reduced.cost.derivative_by_values(multipliers)
        along = whole - times(reduced.metric.normal_projectors, whole)
        resolution = float(np.linalg.norm(along * shape.free_sizes[:, None]))
        if reduced.metric.can_slide:
            noise = reduced.norm(along.ravel())
            sliding_matters = _sliding_matters(reduced, normal, along.ravel())
    if norm <= NEAR_NOISE * noise:
        resolution *= _ADDING_UP
    excess = limits.excess(point.values) * limits.hard
    unresolved = forces[~holds.is_required] if isinstance(holds, ShapeObstacles) else forces
    return Optimality(
        norm=norm,
        noise=noise,
        resolution=max(resolution, float(np.abs(unresolved).sum())),
        lagrangian=point.cost + float(multipliers @ excess + forces @ np.minimum(holds.slack, 0)),
        multipliers=multipliers,
        prices=_prices(reduced, multipliers),
        forces=forces,
        sliding_matters=sliding_matters,
        vanishes=bool(norm == 0 or 0 < gain < 1e-12 * abs(point.cost)),
        violation=violation_of(reduced, point),
        unmet=_unmet(reduced),
        contacts=holds.contacts(forces) if isinstance(holds, ShapeObstacles) else [],
    )


def _prices(reduced: ReducedProblem, multipliers: Floats) -> Floats:
    limits, values = reduced.limits, reduced.point.values
    leeway = (
        _JUST_OFF * np.abs(values) * (np.arange(len(values)) < len(reduced.constraints.declared))
    )
    if not reduced.shape or np.array_equal(limits.cone(values, leeway), limits.cone(values)):
        return multipliers
    return reduced.stationarity(leeway).multipliers


def lagrangian_weights(reduced: ReducedProblem, multipliers: Floats) -> Values:
    """The Lagrangian's derivatives by its terms. The states' adjoints are then its own."""
    reduced.cost.make_current()
    lagrangian = reduced.problem.cost
    for row, multiplier in zip(reduced.constraints.declared, multipliers, strict=False):
        lagrangian = lagrangian + float(multiplier) * row.functional
    values = values_of([lagrangian])
    reduced.problem.derivative(lagrangian, values, reduced.control.variable)
    return leaf_weights(lagrangian, values)


def _sliding_matters(reduced: ReducedProblem, normal: Floats, along: Floats) -> bool:
    if reduced.metric.normal_only:
        return True
    steps = reduced.metric.whole.apply(np.array([normal, along]))
    return reduced.dot(along, steps[1]) > reduced.dot(normal, steps[0]) / 3


def _unmet(reduced: ReducedProblem) -> str:
    limits, values, names = reduced.limits, reduced.point.values, reduced.constraints.names
    violations, excess, parts = limits.violations(values), limits.excess(values), []
    for name in dict.fromkeys(names[violations > 1]):
        row = np.argmax(violations * (names == name))
        side = "above" if excess[row] > 0 else "below"
        bound = values[row] - excess[row]
        parts.append(f"'{name}' is {abs(excess[row]):.3g} {side} its bound of {bound:.7g}")
    if isinstance(reduced.obstacles, ShapeObstacles):
        parts += reduced.obstacles.unmet()
    return "; ".join(parts)
