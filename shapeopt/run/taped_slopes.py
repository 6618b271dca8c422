"""Whether a taped program's gradient has all of its slope.

A tape loses a number without a trace when that goes through `float`, `math` or a form. Only running
the program at another design shows it.
"""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Rejected
from shapeopt.problem.functionals import leaves
from shapeopt.problem.taped import Taped
from shapeopt.reduced.problem import ReducedProblem

# The trial's reach: far above the solvers' errors, and far below a cell.
_REACH = 1e-3
# The share of the slope that may be unexplained.
_MISSING = 0.02
_SOLVER_ERROR = 1e-7


def about_taped_slopes(reduced: ReducedProblem) -> list[str]:
    """Notices, by one solve near the accepted point. A second one rules out curvature."""
    rows = reduced.constraints.functionals
    roots = [reduced.constraints.smooth_cost, *(row.functional for row in rows)]
    taped = [k for k, root in enumerate(roots) if any(isinstance(f, Taped) for f in leaves([root]))]
    if not taped:
        return []
    point = reduced.point
    gradients = np.vstack([point.gradient, point.jacobian[: len(rows)].toarray()])[taped]
    steps = reduced.precondition(gradients)
    norms = np.sqrt(np.abs(reduced.total((gradients * steps).sum(axis=1))))
    step = (steps / np.where(norms > 0, norms, np.inf)[:, None]).sum(axis=0)
    if not (reach := reduced.reach(step)):
        return []
    length = min(_REACH, reduced.grain or _REACH) / reach
    expected = length * reduced.total(gradients @ step)
    start = np.array([reduced.cost.terms[roots[k]] for k in taped])
    allowed = _MISSING * length * norms + _SOLVER_ERROR * np.abs(start)

    def change(sign: int) -> Floats:
        terms = reduced.cost.terms_at(point.x + sign * length * step)
        return sign * (np.array([terms[roots[k]] for k in taped]) - start)

    try:
        if (np.abs((seen := change(1)) - expected) > allowed).any():
            seen = (seen + change(-1)) / 2
    except Rejected:
        # The line search meets the same obstacle, and tells of it.
        return []
    names = ["the cost", *(repr(row.name) for row in rows)]
    return [
        f"In a short step, {names[k]} changes by {actual:.3g}, but its gradient gives {given:.3g}, "
        "so the run may miss the optimum. A Taped program loses track of an assembled number that "
        "goes into a form, float(), math, UFL's functions or a NumPy array. Use arithmetic "
        "instead, as in number ** 0.5, and test it with check_gradient."
        for k, actual, given, most in zip(taped, seen, expected, allowed, strict=True)
        if abs(actual - given) > most
    ]
