"""Projection of a step onto linearised constraints, in a given metric."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, cholesky, solve_triangular

from shapeopt.arrays import Floats, Ints
from shapeopt.optimizers.objective import Metric, Objective, Point

# Added to the unit diagonal, so that dependent or contradictory rows have a least-squares answer.
_REGULARISATION = 1e-11
_ROWS_PER_ROUND = 200
# A hold that is broken by less than this is left alone.
_LOOSE = 1e-6


@dataclass(frozen=True)
class Projected:
    """`multipliers` are those of the problem's rows, and `forces` those of the obstacles."""

    step: Floats
    multipliers: Floats
    forces: Floats


class Projector:
    """Solves min ½ |d − d₀|² subject to lower ≤ A d ≤ upper, in the norm of the metric's inverse.

    The solution is d = d₀ − H Aᵀ λ. Rows join the dual problem only once they are violated, so
    pointwise limits and the objective's obstacles cost nothing until the shape touches them.
    """

    def __init__(self, objective: Objective, point: Point, metric: Metric) -> None:
        self._objective, self._own, self._metric = objective, point.jacobian, metric
        self._jacobian, self._obstacles = point.jacobian, objective.obstacles
        self._rows = np.zeros(0, int)
        self._directions = np.zeros((0, len(point.x)))
        self._gram = np.zeros((0, 0))

    def change(self, step: Floats) -> Floats:
        """A d: the linearised change in each of the problem's rows."""
        return self._objective.total(self._own @ step)

    def stiffness(self) -> Floats:
        """1 / (a H aᵀ) for each of the problem's rows that has joined, and 0 for the others."""
        result = np.zeros(self._jacobian.shape[0])
        diagonal = self._gram.diagonal()
        result[self._rows] = 1 / np.where(diagonal > 0, diagonal, np.inf)
        return result[: self._own.shape[0]]

    def project(
        self,
        step: Floats,
        lower: Floats,
        upper: Floats,
        compliance: Floats | None = None,
        slack: Floats | None = None,
    ) -> Projected:
        """A row with compliance c is held by the energy (excess)² / 2c instead of exactly.

        `slack` takes the place of the obstacles' own.
        """
        own, slack = len(lower), self._obstacles.slack if slack is None else slack
        if self._jacobian.shape[0] < own + len(slack):
            self._jacobian = sp.vstack([self._own, self._obstacles.gradients], format="csr")
        lower, upper = np.append(lower, -slack), np.append(upper, np.full(len(slack), np.inf))
        multipliers = np.zeros(len(lower))
        if not len(lower):
            return Projected(step, multipliers, multipliers)
        compliance = np.append(
            np.zeros(own) if compliance is None else compliance, np.zeros(len(slack))
        )
        allowed = np.append(1e-4 * self._objective.limits.tolerance, np.full(len(slack), _LOOSE))
        start = self._objective.total(self._jacobian @ step)
        self._join(np.setdiff1d(np.flatnonzero(lower == upper), self._rows))
        while True:
            rows = self._rows
            multipliers[rows] = _solve_dual(
                self._gram + np.diag(compliance[rows]),
                start[rows] - upper[rows],
                lower[rows] - start[rows],
            )
            projected = step - multipliers[rows] @ self._directions
            change = self._objective.total(self._jacobian @ projected)
            excess = np.abs(change - np.clip(change, lower, upper))
            excess[rows] = 0
            violated = np.flatnonzero(excess > allowed)
            if not len(violated):
                return Projected(projected, multipliers[:own], multipliers[own:])
            self._join(violated[np.argsort(-excess[violated], kind="stable")[:_ROWS_PER_ROUND]])

    def _join(self, rows: Ints) -> None:
        if len(rows):
            new = self._metric(self._jacobian[rows].toarray())
            self._rows = np.concatenate([self._rows, rows])
            self._directions = np.concatenate([self._directions, new])
            gram = self._objective.total(self._jacobian[self._rows] @ self._directions.T)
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
