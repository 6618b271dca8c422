"""Projection of a step onto linearised constraints, in a given metric."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats
from shapeopt.optimizers.few_rows import DenseDual
from shapeopt.optimizers.many_rows import Others, Rows, project_iteratively
from shapeopt.optimizers.objective import Metric, Objective, Point

# A hold that is broken by less than this is left alone.
_LOOSE = 1e-6
# The dense dual takes a product with the metric for each row, and time that grows as their cube.
_MOST_DENSE = 300
# On a long design vector it gets fewer rows, so that their products hold only this many numbers.
_MOST_NUMBERS, _LEAST_DENSE = 2e6, 40
# The accuracy and the most products of the iterative dual: in the metric, and in the lumped masses.
_SMOOTH, _ROUGH, _LOCAL = (0.03, 16), (0.1, 3), (1e-13, 40)
# For a step that is aimed again, which starts from the last multipliers.
_AGAIN = 0.03, 4
# A design vector that is shorter than this gets more products, up to this many times as many.
_LONG, _MOST_EFFORT = 25_000, 10
# Rows contradict each other if the iteration leaves this share of its step beyond the limits. They
# are then asked for the second share of what the rest of the step gains.
_CONTRADICTED, _MODESTY = 0.3, 0.5


@dataclass(frozen=True)
class Projected:
    """`multipliers` are those of the problem's rows, and `forces` those of the obstacles.

    A step that is not `exact` is only nearly the nearest, and nearly keeps to the obstacles.
    """

    step: Floats
    multipliers: Floats
    forces: Floats
    exact: bool = True


class Projector:
    """Solves min ½ |d − d₀|² subject to lower ≤ A d ≤ upper, in the norm of the metric's inverse.

    The solution is d = d₀ − H Aᵀ λ. Rows join a dense dual problem only once they are violated, so
    pointwise limits and the objective's obstacles cost nothing until the shape touches them.

    Once there are hundreds, the pointwise ones are met by a few iterations instead. What those
    leave is small and rough. It is projected away in the metric of the lumped masses, in which
    the limits of different vertices have nothing to do with each other.
    """

    def __init__(self, objective: Objective, point: Point, metric: Metric) -> None:
        self._objective, self._point, self._metric = objective, point, metric
        self._jacobian, self._obstacles = point.jacobian, objective.obstacles
        self._dual = DenseDual(objective, metric, len(point.x))
        # Once the rows are too many: which of them are left to the iteration, and its last answer.
        self._iterated: Bools | None = None
        self._guess: Floats | None = None

    def change(self, step: Floats) -> Floats:
        """A d: the linearised change in each of the problem's rows."""
        return self._objective.total(self._point.jacobian @ step)

    def stiffness(self) -> Floats:
        """1 / (a H aᵀ) for each of the problem's rows in the dense dual, and 0 for the others."""
        result = self._dual.stiffness()
        if self._iterated is not None:
            result, dense = np.zeros(len(self._iterated)), result
            result[~self._iterated] = dense
        return result[: len(self._point.values)]

    def project(
        self,
        step: Floats,
        lower: Floats,
        upper: Floats,
        compliance: Floats | None = None,
        slack: Floats | None = None,
        *,
        rough: bool = False,
    ) -> Projected:
        """A row with compliance c is held by the energy (excess)² / 2c instead of exactly.

        `slack` takes the place of the obstacles' own. `rough` says that the step will not be taken,
        and only the multipliers count.
        """
        objective, own = self._objective, len(lower)
        slack = self._obstacles.slack if slack is None else slack
        if not own + len(slack):
            return Projected(step, lower, lower)
        if self._jacobian.shape[0] < own + len(slack):
            parts = [self._point.jacobian, self._obstacles.gradients]
            self._jacobian = sp.vstack(parts, format="csr")
        rows = Rows(
            self._jacobian,
            np.append(lower, -slack),
            np.append(upper, np.full(len(slack), np.inf)),
            np.append(np.zeros(own) if compliance is None else compliance, np.zeros(len(slack))),
            np.append(1e-4 * objective.limits.tolerance, np.full(len(slack), _LOOSE)),
        )
        pointwise = np.append(
            np.arange(own) >= own - objective.pointwise_rows, self._obstacles.is_required
        )
        if self._iterated is None:
            # A few parameters are held by as few rows, however many they break.
            most = np.inf
            if pointwise.any() and not objective.has_parameters:
                most = np.clip(_MOST_NUMBERS / len(step), _LEAST_DENSE, _MOST_DENSE)
            if (projected := self._dual.project(step, rows, most)) is not None:
                multipliers = self._dual.multipliers
                return Projected(projected, multipliers[:own], multipliers[own:])
            self._dual = DenseDual(objective, self._metric, len(step))
        self._iterated = pointwise
        return self._iteratively(step, rows, pointwise, rough)

    def _iteratively(self, step: Floats, rows: Rows, pointwise: Bools, rough: bool) -> Projected:
        objective, own = self._objective, len(self._point.values)
        ours = Rows(self._point.jacobian, *(part[:own] for part in rows[1:]))
        if not step.any() and (rows.lower[own:] <= 0).all():
            local, multipliers = self._locally(step, ours, _LOCAL)
            if objective.reach(local) < objective.grain:
                return Projected(local, multipliers, np.zeros(len(pointwise) - own), exact=False)
        wanted, guess = step, self._first_guess(rows, pointwise) if step.any() else None
        step, multipliers = self._smoothly(wanted, rows, guess, rough)
        if (modest := self._within_reach(step, rows, pointwise)) is not None:
            rows, ours = modest, Rows(ours.jacobian, *(part[:own] for part in modest[1:]))
            step, multipliers = self._smoothly(wanted, rows, guess, rough)
        if guess is not None:
            self._guess = multipliers[pointwise]

        pushes, forces = np.split(multipliers, [own])
        if rough:
            return Projected(step, pushes, forces, exact=False)
        held = np.where(pushes > 0, ours.upper, ours.lower) + ours.compliance * pushes
        lower, upper = (np.where(pushes != 0, held, bound) for bound in (ours.lower, ours.upper))
        step = self._locally(step, ours._replace(lower=lower, upper=upper), _LOCAL)[0]
        return Projected(step, pushes, forces, exact=False)

    def _smoothly(
        self, step: Floats, rows: Rows, guess: Floats | None, rough: bool
    ) -> tuple[Floats, Floats]:
        assert self._iterated is not None
        pointwise, few = self._iterated, rows.only(~self._iterated)

        def meet(step: Floats) -> Floats:
            met = self._dual.project(step, few)
            assert met is not None
            return met

        goes_on = guess is not None and guess is self._guess
        accuracy, products = _ROUGH if rough else _AGAIN if goes_on else _SMOOTH
        effort = accuracy, round(products * np.clip(_LONG / len(step), 1, _MOST_EFFORT))
        multipliers, others = np.zeros(len(pointwise)), Others(meet, self._dual.along)
        step, multipliers[pointwise] = project_iteratively(
            self._objective, rows.only(pointwise), self._metric, step, effort, guess, others
        )
        multipliers[~pointwise] = self._dual.multipliers
        return step, multipliers

    def _within_reach(self, step: Floats, rows: Rows, pointwise: Bools) -> Rows | None:
        """Rows that ask less, if `step` mends the broken ones only by breaking pointwise ones."""
        asked = np.clip(0, rows.lower, rows.upper) * (~pointwise & (rows.compliance == 0))
        if not asked.any():
            return None
        kept = self._locally(step, rows.only(pointwise), _SMOOTH)[0]
        if np.abs(kept - step).max() < _CONTRADICTED * np.abs(step).max():
            return None
        gained = self._objective.total(rows.jacobian @ kept) / np.where(asked != 0, asked, 1)
        waived = asked * (1 - np.clip(_MODESTY * gained, 0, 1))
        return rows._replace(lower=rows.lower - waived, upper=rows.upper - waived)

    def _locally(
        self, step: Floats, rows: Rows, effort: tuple[float, int]
    ) -> tuple[Floats, Floats]:
        masses = self._objective.masses
        return project_iteratively(
            self._objective, rows, lambda duals: duals / masses, step, effort
        )

    def _first_guess(self, rows: Rows, pointwise: Bools) -> Floats:
        """The last multipliers, or else those that cancel the gradient where it presses on a row.

        At the optimum those are right, so the iteration's errors vanish with the steps.
        """
        if self._guess is not None:
            return self._guess
        objective, point, own = self._objective, self._point, len(self._point.values)
        lower, upper = objective.limits.cone(point.values)
        slack = np.where(self._obstacles.reached & pointwise[own:], 0.0, np.inf)
        cone = Rows(
            rows.jacobian,
            np.append(lower, -slack),
            np.append(upper, slack + np.inf),
            *np.zeros((2, len(pointwise))),
        )
        gradient = point.lagrangian_gradient(objective.limits.penalty_multipliers(point.values))
        return self._locally(-gradient / objective.masses, cone, (1e-4, _SMOOTH[1]))[1][pointwise]
