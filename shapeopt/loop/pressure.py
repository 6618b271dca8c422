"""How the cost presses on the free boundary, which says which of its corners should go."""

import numpy as np

from shapeopt.arrays import Bools, Floats
from shapeopt.design.shape import Shape
from shapeopt.loop.obstacles import Obstacles
from shapeopt.loop.reduced import ReducedObjective
from shapeopt.mesh.corners import Corners, Push
from shapeopt.mesh.vectors import dot

# Without constraints the cost's pressure vanishes at the optimum, and leaves only its errors. So
# the usual pressure is taken to be at least this share of the first.
_LEAST_OF_FIRST = 0.02


def mean_pressure(objective: ReducedObjective, shape: Shape) -> float:
    """The mean size of the cost's own pressure."""
    surface, gradient = shape.surface, objective.derivative_by_values(np.zeros(0))
    return float(np.abs(dot(gradient, surface.normals)).sum() / surface.measures.sum())


def push_on(objective: ReducedObjective, multipliers: Floats, first_pressure: float) -> Push | None:
    """The Lagrangian's push. None for a parametric design, whose shape no repair may change."""
    shape, holds = objective.control, objective.holds
    if objective.has_parameters or not (isinstance(shape, Shape) and isinstance(holds, Obstacles)):
        return None
    usual = max(mean_pressure(objective, shape), _LEAST_OF_FIRST * first_pressure)
    forces = -objective.derivative_by_values(multipliers) / (usual or 1)
    necks = shape.surface.bridges(shape.frozen) if shape.frozen.any() else shape.frozen
    tips = Corners(shape.surface, shape.freedom).doubtful_tips(forces)
    return Push(forces, _at_a_limit(objective) | holds.cavities.tiny | necks | tips)


def _at_a_limit(objective: ReducedObjective) -> Bools:
    count, limits, point = len(objective.rows.functionals), objective.limits, objective.point
    gaps = np.minimum(point.values - limits.lower, limits.upper - point.values)
    reached = (gaps <= 10 * limits.tolerance)[count:] @ abs(point.jacobian[count:])
    reached = abs(objective.chart.jacobian(point.x)) @ reached
    return reached.reshape(objective.control.start.shape).any(axis=1)
