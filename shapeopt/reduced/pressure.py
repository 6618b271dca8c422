"""How the cost presses on the free boundary, which says which of its corners should go."""

import numpy as np

from shapeopt.arrays import Bools, Floats
from shapeopt.design.shape import Shape
from shapeopt.geometry.corners import Corners, Push
from shapeopt.geometry.vectors import dot
from shapeopt.reduced.cost import ReducedCost
from shapeopt.reduced.obstacles import ShapeObstacles
from shapeopt.reduced.problem import ReducedProblem

# Without constraints the cost's pressure vanishes at the optimum, and leaves only its errors. So
# the usual pressure is taken to be at least this share of the first.
_LEAST_OF_FIRST = 0.02


def mean_pressure(cost: ReducedCost, shape: Shape) -> float:
    """The mean size of the cost's own pressure."""
    surface, gradient = shape.surface, cost.derivative_by_values(np.zeros(0))
    return float(np.abs(dot(gradient, surface.normals)).sum() / surface.measures.sum())


def push_on(reduced: ReducedProblem, multipliers: Floats, first_pressure: float) -> Push | None:
    """The Lagrangian's push. None for a parametric design, whose shape no repair may change."""
    shape, holds = reduced.control, reduced.obstacles
    if reduced.has_parameters or not (
        isinstance(shape, Shape) and isinstance(holds, ShapeObstacles)
    ):
        return None
    usual = max(mean_pressure(reduced.cost, shape), _LEAST_OF_FIRST * first_pressure)
    forces = -reduced.cost.derivative_by_values(multipliers) / (usual or 1)
    necks = shape.surface.bridges(shape.frozen) if shape.frozen.any() else shape.frozen
    tips = Corners(shape.surface, shape.freedom).doubtful_tips(forces)
    return Push(forces, _at_a_limit(reduced) | holds.cavities.tiny | necks | tips)


def _at_a_limit(reduced: ReducedProblem) -> Bools:
    count, limits, point = len(reduced.constraints.functionals), reduced.limits, reduced.point
    gaps = np.minimum(point.values - limits.lower, limits.upper - point.values)
    reached = (gaps <= 10 * limits.tolerance)[count:] @ abs(point.jacobian[count:])
    reached = abs(reduced.space.jacobian(point.x)) @ reached
    return reached.reshape(reduced.control.start.shape).any(axis=1)
