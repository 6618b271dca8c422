"""Projection onto thousands of rows, with no matrix but their own sparse one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats
from shapeopt.optimizers.objective import Metric, Objective


class Rows(NamedTuple):
    """lower ≤ `jacobian` d ≤ upper. With a `compliance`, a spring pulls the row there instead.

    A row that is broken by no more than is `allowed` may be left alone.
    """

    jacobian: sp.csr_array
    lower: Floats
    upper: Floats
    compliance: Floats
    allowed: Floats

    def only(self, chosen: Bools) -> "Rows":
        return Rows(self.jacobian[np.flatnonzero(chosen)], *(part[chosen] for part in self[1:]))

    def excess(self, values: Floats, multipliers: Floats) -> Floats:
        """How far each row is from the bound that it pushes on, or else beyond either."""
        pushed = np.where(multipliers > 0, self.upper, self.lower)
        return values - np.where(multipliers != 0, pushed, np.clip(values, self.lower, self.upper))


class Others(NamedTuple):
    """Rows that are met exactly throughout.

    `meet` projects a step onto them, and `along` a change onto those that were then active.
    """

    meet: Callable[[Floats], Floats] = lambda step: step
    along: Callable[[Floats], Floats] = lambda change: change


def project_iteratively(
    objective: Objective,
    rows: Rows,
    metric: Metric,
    step: Floats,
    effort: tuple[float, int],
    guess: Floats | None = None,
    others: Others = Others(),  # noqa: B008 (it is immutable)
) -> tuple[Floats, Floats]:
    """The step d₀ − H Aᵀ λ and the multipliers λ, by projected conjugate gradients on the dual.

    It ends once no row is off by more than `effort[0]` times the step's largest entry, or after
    about `effort[1]` products with H. The rows have no compliance.
    """
    jacobian, one_way, (accuracy, most) = rows.jacobian, rows.lower != rows.upper, effort
    squares = jacobian * jacobian
    sums = squares @ np.ones(len(step)), squares @ (np.ones(len(step)) / objective.masses)
    per_length, weights = (1 / np.where(s > 0, s, np.inf) for s in (np.sqrt(sums[0]), sums[1]))
    transposed, multipliers, products = jacobian.T, np.zeros(len(one_way)), 0

    def best_along(search: Floats) -> tuple[float, Floats]:
        """The length that is best for the dual, and what a unit length takes off the step."""
        nonlocal products
        products += 1
        direction = metric((dual := transposed @ search)[None])[0]
        curvature = objective.dot(dual, others.along(direction))
        return (float(search @ excess) / curvature if curvature > 0 else 0.0), direction

    def feasible(shift: Floats) -> Floats:
        return np.where(one_way & (multipliers * (multipliers + shift) < 0), -multipliers, shift)

    if guess is not None:
        multipliers = np.where(np.isfinite(np.where(guess > 0, rows.upper, rows.lower)), guess, 0)
        step = step - metric((transposed @ multipliers)[None])[0]
    last: Floats = np.zeros_like(weights)
    search, length = last, 1.0
    while True:
        met = others.meet(step)
        excess = rows.excess(objective.total(jacobian @ met), multipliers) * (weights > 0)
        errors = (np.abs(excess) - rows.allowed) * per_length
        if products >= most or errors.max(initial=0) <= accuracy * np.abs(met).max():
            return met, multipliers
        descent = weights * excess
        ratio = max(float(descent @ (excess - last)), 0) / (
            float(last @ (weights * last)) or np.inf
        )
        search, last = descent + ratio * search * (multipliers != 0), excess
        # Rows that the last length would make pull are released beforehand, which saves a product.
        search = feasible(length * search) / length
        search = search if search @ excess > 0 else feasible(length * descent) / length
        best, direction = best_along(search)
        if not best > 0:
            return met, multipliers
        emptying = one_way & (multipliers * search < 0)
        taken = min(best, (-multipliers[emptying] / search[emptying]).min(initial=np.inf))
        multipliers, step, length = multipliers + taken * search, step - taken * direction, best
        multipliers[emptying & (np.abs(multipliers) < 1e-12 * np.abs(taken * search))] = 0
