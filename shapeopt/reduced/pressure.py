"""How the cost presses on the free boundary, which says which of its corners should go."""

import numpy as np
import scipy.sparse as sp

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
# In tolerances, which makes 1% of a geometric bound.
_FAR = 1e7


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
    forces = _urge(reduced, shape) - reduced.cost.derivative_by_values(multipliers) / (usual or 1)
    necks = shape.surface.bridges(shape.frozen) if shape.frozen.any() else shape.frozen
    corners = Corners(shape.surface, shape.freedom)
    limited = _limited(
        reduced, holds, corners.normals * dot(corners.normals, corners.pulls)[:, None]
    )
    pinned = limited | holds.cavities.tiny | necks | corners.doubtful_tips(forces)
    return Push(forces, pinned, *reduced.constraints.least_widths)


def _urge(reduced: ReducedProblem, shape: Shape) -> Floats | float:
    """The push, of the usual size, of the geometric constraints that are far from met.

    Their multipliers only balance the cost, but the steps that meet them press far harder.
    """
    count, limits, values = (
        len(reduced.constraints.functionals),
        reduced.limits,
        reduced.point.values,
    )
    far = (limits.violations(values) > _FAR) & limits.geometric
    if not (signs := (np.sign(limits.excess(values)) * far)[:count]).any():
        return 0.0
    forces = reduced.cost.derivative_by_values(0 * signs) - reduced.cost.derivative_by_values(signs)
    size = np.abs(dot(forces, shape.surface.normals)).sum() / shape.surface.measures.sum()
    return forces / (size or 1)


def _limited(reduced: ReducedProblem, holds: ShapeObstacles, smoothing: Floats) -> Bools:
    """The vertices that would break a pointwise limit, if they were smoothed.

    A least width pins none, since the spikes that repairs are for are thin too.
    """
    count, limits, point = len(reduced.constraints.functionals), reduced.limits, reduced.point
    required, own, values = np.flatnonzero(holds.is_kink), point.jacobian[count:], point.values
    rows = sp.vstack([own, -own, holds.gradients[required]], format="csr")
    room = np.concatenate(
        [(values - limits.lower)[count:], (limits.upper - values)[count:], holds.slack[required]]
    )
    spread = sp.bsr_array(
        (smoothing[:, :, None], np.arange(len(smoothing)), np.arange(len(smoothing) + 1))
    )
    changes = sp.coo_array(rows @ (reduced.space.jacobian(point.x).T @ spread))
    broken = -changes.data > np.maximum(room, 0)[changes.row]
    return np.bincount(changes.col[broken], minlength=len(smoothing)) > 0
