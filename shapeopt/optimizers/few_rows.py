"""Exact projection onto a few hundred rows, by a dense dual problem."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, cholesky, solve_triangular

from shapeopt.arrays import Floats, Ints
from shapeopt.optimizers.many_rows import Rows
from shapeopt.optimizers.objective import Metric, Objective

# Added to the unit diagonal, so that dependent or contradictory rows have a least-squares answer.
_REGULARISATION = 1e-11
_ROWS_PER_ROUND = 200


class DenseDual:
    """Rows join only once they are violated, and each then costs one product with the metric.

    Attributes:
        multipliers: Those of the last projection.
    """

    def __init__(self, objective: Objective, metric: Metric, size: int) -> None:
        self._objective, self._metric = objective, metric
        self._joined, self.multipliers = np.zeros(0, int), np.zeros(0)
        self._jacobian, self._directions = sp.csr_array((0, size)), np.zeros((0, size))
        self._gram = np.zeros((0, 0))
        self._compliance: Floats = np.zeros(0)

    def stiffness(self) -> Floats:
        """1 / (a H aᵀ) for each row that has joined, and 0 for the others."""
        result, diagonal = np.zeros(len(self.multipliers)), self._gram.diagonal()
        result[self._joined] = 1 / np.where(diagonal > 0, diagonal, np.inf)
        return result

    def project(self, step: Floats, rows: Rows, most: float = np.inf) -> Floats | None:
        """None if more than `most` rows would have to join. Rows may be added between calls."""
        jacobian, lower, upper, compliance, allowed = rows
        total, self.multipliers = self._objective.total, np.zeros(len(lower))
        start, waiting = total(jacobian @ step), np.flatnonzero(lower == upper)
        joining = waiting = np.setdiff1d(waiting, self._joined) if len(waiting) else waiting
        while len(self._joined) + len(waiting) <= most:
            self._join(jacobian, joining)
            joined, self._compliance = self._joined, compliance[self._joined]
            self.multipliers[joined] = _solve_dual(
                self._gram + np.diag(self._compliance),
                start[joined] - upper[joined],
                lower[joined] - start[joined],
            )
            projected = step - self.multipliers[joined] @ self._directions
            change = total(jacobian @ projected)
            excess = np.abs(change - np.clip(change, lower, upper))
            excess[joined] = 0
            if not len(waiting := np.flatnonzero(excess > allowed)):
                return projected
            joining = waiting[np.argsort(-excess[waiting], kind="stable")[:_ROWS_PER_ROUND]]
        return None

    def along(self, change: Floats) -> Floats:
        """The part of a change that keeps the rows that were active in the last projection."""
        if not (active := self.multipliers[self._joined] != 0).any():
            return change
        values = self._objective.total(self._jacobian @ change)[active]
        gram = self._gram[np.ix_(active, active)] + np.diag(self._compliance[active])
        return change - _solve_dual(gram, values, -values) @ self._directions[active]

    def _join(self, jacobian: sp.csr_array, rows: Ints) -> None:
        if len(rows):
            new = self._metric(jacobian[rows].toarray())
            self._joined = np.concatenate([self._joined, rows])
            self._jacobian = jacobian[self._joined]
            self._directions = np.concatenate([self._directions, new])
            gram = self._objective.total(self._jacobian @ self._directions.T)
            self._gram = (gram + gram.T) / 2


def _solve_dual(gram: Floats, above: Floats, below: Floats) -> Floats:
    """The multipliers, given by how much each row starts above its upper and below its lower."""
    multipliers = np.zeros(len(gram))
    live = np.flatnonzero(gram.diagonal() > 0)
    if not len(live):
        return multipliers
    scale = gram.diagonal()[live] ** -0.5
    gram = scale[:, None] * gram[np.ix_(live, live)] * scale
    above, below = scale * above[live], scale * below[live]
    if np.array_equal(above, -below):
        factor = cholesky(gram + _REGULARISATION * np.eye(len(live)))
        solution = cho_solve((factor, False), above)
        # A second solve takes out the error that the regularisation leaves in the step.
        multipliers[live] = scale * cho_solve((factor, False), above + _REGULARISATION * solution)
        return multipliers

    # Imported here, as it is large and most problems have no inequality.
    from scipy.optimize import nnls

    # Each finite bound gets a non-negative multiplier of its own.
    pushes = np.concatenate([above, below])
    sides = np.flatnonzero(np.isfinite(pushes))
    size = np.max(pushes[sides], initial=0)
    if size > 0:
        rows, signs = sides % len(live), np.where(sides < len(live), 1.0, -1.0)
        matrix = signs[:, None] * gram[np.ix_(rows, rows)] * signs
        factor = cholesky(matrix + _REGULARISATION * np.eye(len(sides)))
        pushes = np.maximum(pushes[sides] / size, -1e8)
        solution = nnls(
            factor, solve_triangular(factor, pushes, trans="T"), maxiter=100 * len(sides)
        )[0]
        # Rounding there is relative to the slack rows, so the active ones are solved again.
        active = np.flatnonzero(solution)
        factor = cholesky(matrix[np.ix_(active, active)] + _REGULARISATION * np.eye(len(active)))
        solution[active] = cho_solve((factor, False), (pushes + _REGULARISATION * solution)[active])
        multipliers[live] = scale * np.bincount(rows, size * signs * solution, len(live))
    return multipliers
