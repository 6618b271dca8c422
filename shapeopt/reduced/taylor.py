"""Directional derivatives, and the Taylor test of the cost's and the constraints' gradients."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError, SolveError
from shapeopt.optimizers.objective import Point, Rejected
from shapeopt.parallel import collective_errors, largest
from shapeopt.problem.forms import pairing
from shapeopt.problem.functionals import leaf_weights
from shapeopt.reduced.problem import ReducedProblem

# A function of the free vertices' positions, or a vector of parameters.
Direction = Callable[[Floats], ArrayLike] | ArrayLike

_STEPS = 4
_FIRST_STEP = 1e-3
# A remainder this small, relative to the terms that it is the difference of, is rounding error.
_ROUNDING = 2e-13


def derivative_along(reduced: ReducedProblem, direction: Direction, *, forward: bool) -> float:
    control, problem = reduced.control, reduced.problem
    with collective_errors(reduced.comm):
        if callable(direction):
            values, wanted = (
                np.asarray(direction(control.support.points), float),
                control.start.shape,
            )
            values = values[:, None] if values.shape == wanted[:1] and wanted[1] == 1 else values
            values = np.tile(values, (wanted[0], 1)) if values.shape == wanted[1:] else values
        else:
            values, wanted = np.asarray(direction, float).ravel(), reduced.point.x.shape
        if values.shape != wanted:
            raise ShapeoptError(
                f"The direction has shape {values.shape}. Give one of shape {wanted}."
            )
    if not callable(direction):
        values = (reduced.space.jacobian(reduced.point.x) @ values).reshape(control.start.shape)
    change = control.push_forward(values)
    if not forward:
        return pairing(
            problem.derivative(problem.cost, reduced.cost.terms, control.variable), change
        )
    changes = problem.tangents({control.variable: change})
    weights = leaf_weights(problem.cost, reduced.cost.terms)
    return float(sum(weight * leaf.tangent(changes) for leaf, weight in weights.items()))


def smooth_direction(reduced: ReducedProblem) -> Floats:
    """A design change of the design's own size, smooth but without symmetry."""
    control, point = reduced.control, reduced.point
    support = control.support
    waves = np.random.default_rng(0).normal(size=(support.points.shape[1], control.start.shape[1]))
    field = 0.3 + np.sin(4 * support.points @ waves / support.diameter + 0.7)
    dual = control.admissible(field * support.measures[:, None]).ravel()
    direction = reduced.precondition((dual @ reduced.space.jacobian(point.x))[None])[0]
    if reach := reduced.reach(direction):
        return direction / reach
    change = reduced.space.jacobian(point.x) @ direction
    size = largest(reduced.comm, np.abs(control.start)) or 1.0
    return direction * size / largest(reduced.comm, np.abs(change))


def taylor_order(reduced: ReducedProblem, rebuilt: Callable[[], Floats] | None = None) -> float:
    """The lowest order at which J(x + εd) − J(x) − ε J′d falls as ε is halved. 2 is right.

    `rebuilt` gives the cost and the constraints of a problem that is made anew at the last trial,
    which must fit too. The order is 0 if the cost has no gradient and does not change.
    """
    point, direction = reduced.point, smooth_direction(reduced)
    count = len(reduced.constraints.functionals)

    def numbers(at: Point) -> Floats:
        return np.array([at.cost, *at.values[:count]])

    gradient = point.lagrangian_gradient(reduced.limits.penalty_multipliers(point.values))
    rows = reduced.total(point.jacobian @ direction)[:count]
    slopes = np.array([reduced.dot(gradient, direction), *rows])
    start, step = numbers(point), _FIRST_STEP
    if rebuilt:
        again = 1 + len(reduced.constraints.declared)
        start, slopes = np.append(start, start[:again]), np.append(slopes, slopes[:again])
    remainders: list[Floats] = []
    floors: list[Floats] = []
    while len(remainders) < _STEPS:
        try:
            values = numbers(reduced.evaluate(point.x + step * direction))
            values = np.append(values, rebuilt()) if rebuilt else values
        except (Rejected, SolveError) as rejection:
            if step < 1e-9:
                raise ShapeoptError(
                    f"The gradient cannot be checked, since even on a tiny step {rejection}. Check "
                    "the problem with `evaluate` first."
                ) from rejection
            step, remainders, floors = step / 10, [], []
            continue
        remainders.append(np.abs(values - start - step * slopes))
        floors.append(_ROUNDING * (np.abs(values) + np.abs(slopes)))
        step /= 2
    sizes = np.array(remainders)
    # A functional that is linear in the design leaves no remainder, which is right as well.
    telling = (sizes > floors)[1:]
    if slopes[0] == 0 and not telling[:, 0].any():
        return 0.0
    orders = np.log2(np.maximum(sizes[:-1], 1e-300)[telling] / sizes[1:][telling])
    return float(orders.min()) if len(orders) else 2.0
