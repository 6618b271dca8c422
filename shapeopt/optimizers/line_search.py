"""One constrained step: projection, restoration and backtracking."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Blocked, Metric, NoProgress, Objective, Point, Rejected
from shapeopt.optimizers.projection import Projected, Projector
from shapeopt.optimizers.restoration import restore

_ARMIJO = 1e-4
_MOST_SOLVES = 12
_MOST_TRIALS = 40
# The longest step, in the objective's `reach`.
LONGEST_REACH = 0.3


def first_scale(objective: Objective, point: Point) -> float:
    """The factor γ of a first step −γ B g, from the design's size or else from the cost's."""
    _, projected = tangent_step(objective, point, objective.precondition, rigid=True)
    step = projected.step
    descent = -objective.precondition(point.gradient[None])[0]
    if abs(objective.dot(point.gradient, step)) < 1e-8 * -objective.dot(point.gradient, descent):
        step = descent
    if reach := objective.reach(step):
        return objective.first_reach / reach
    slope = -objective.dot(point.gradient, step)
    return (abs(point.cost) or np.sqrt(slope)) / slope if slope > 0 else 1.0


def tangent_step(
    objective: Objective, point: Point, metric: Metric, rigid: bool = False
) -> tuple[Projector, Projected]:
    """The step −H g, projected as if the constraints were met already.

    Its multipliers estimate those of the optimum. `rigid` serves a metric that has no scale yet:
    it holds the equalities and penalties, and ignores the inequalities.
    """
    limits = objective.limits
    centre = np.where(limits.hard, np.clip(point.values, limits.lower, limits.upper), point.values)
    lower, upper, compliance = limits.lower - centre, limits.upper - centre, limits.compliance
    slack = np.maximum(objective.obstacles.slack, 0)
    if rigid:
        slack = slack + np.inf
        upper = np.where(limits.lower == limits.upper, 0.0, np.inf)
        lower, compliance = -upper, 0 * compliance
    projector = Projector(objective, point, metric)
    step = -metric(point.gradient[None])[0]
    return projector, projector.project(step, lower, upper, compliance, slack, rough=True)


class LineSearch:
    """Backtracking along `step`, once that is projected onto the linearised constraints.

    The merit function is the augmented Lagrangian J + λ·e + ½ Σ eᵢ² / (aᵢ H aᵢᵀ), where e is the
    constraints' departure from a straight path between feasible values. It needs no penalty
    parameter, and it is J when there are no constraints. Each trial is first moved so that the
    geometric rows take exactly their linearised values, which costs no state solve.
    """

    def __init__(
        self, objective: Objective, point: Point, projector: Projector, step: Floats
    ) -> None:
        self._objective, self._point, self._projector = objective, point, projector
        self.shortcut, self.overshot = objective.shortcut, False
        self._wanted = step + self.shortcut
        self._aim(1.0)

    def _aim(self, length: float) -> None:
        """Project the step, so that this much of it keeps the obstacles."""
        objective, point, projector = self._objective, self._point, self._projector
        limits, values, step = objective.limits, point.values, self._wanted
        lower, upper = limits.lower - values, limits.upper - values
        slack = objective.obstacles.slack
        pushes, slack = np.minimum(slack, 0), np.where(slack > 0, slack / length, slack)
        projected = projector.project(step, lower, upper, limits.compliance, slack)
        change = projector.change(projected.step)
        unmet = limits.violations(values + change) > 1
        if unmet.any():
            # The rows contradict each other, so aim for the least-squares compromise.
            lower = np.where(unmet, np.minimum(lower, change), lower)
            upper = np.where(unmet, np.maximum(upper, change), upper)
            projected = projector.project(step, lower, upper, limits.compliance, slack)
            change = projector.change(projected.step)
        # Neither a compromise nor rounding may take a vertex further beyond its limit.
        pointwise = np.arange(len(values)) >= len(values) - objective.pointwise_rows
        room = np.minimum(limits.lower - values, 0), np.maximum(limits.upper - values, 0)
        change = np.where(pointwise, np.clip(change, *room), change)
        self.step, self.multipliers, self._change = projected.step, projected.multipliers, change

        self._active = self.multipliers != 0
        self._feasible = values + np.clip(0, lower, upper)
        self._feasible_change = values + np.clip(change, lower, upper) - self._feasible
        self._weights = self.multipliers * limits.hard
        self._stiffness = projector.stiffness() * limits.hard * self._active
        pull = self._weights + self._stiffness * (values - self._feasible)
        # What it costs to clear the obstacles that are broken is no rise of the merit.
        self._forces, self._allowance = projected.forces, float(projected.forces @ pushes)
        self.slope = -self._allowance + float(
            objective.dot(point.gradient, self.step)
            + limits.penalty_multipliers(values) @ change
            + pull @ (change - self._feasible_change)
        )
        if self.slope >= 0 and np.any(self.shortcut):
            # The constraints have turned it uphill.
            self._wanted, self.shortcut = step - self.shortcut, 0.0
            self._aim(length)

    def search(self, guessed: bool = False, radius: float = LONGEST_REACH) -> tuple[Point, float]:
        """The accepted point and its step length. `guessed` says that the step has no scale yet.

        The first trial's reach is at most `radius`.
        """
        objective = self._objective
        noise = objective.noise * abs(self._point.cost)
        if not self.slope < noise:
            raise NoProgress("no direction lowers the cost")
        length = radius / max(objective.reach(self.step), radius)
        obstacle, solves = None, 0
        for _ in range(_MOST_TRIALS):
            try:
                objective.place(self._point.x + length * self.step)
                if objective.obstacles.widen():
                    length = self._held(length, noise)
                    continue
                trial = objective.evaluate(self._restored(length))
            except Rejected as rejection:
                obstacle = str(rejection)
                length = self._held(length, noise) if objective.obstacles.widen() else length / 2
            else:
                rise = self._merit(trial, length) - self._merit(self._point, 0)
                rise += objective.obstacles.setback(self._forces, trial.x - self._point.x)
                if rise <= _ARMIJO * length * self.slope + noise:
                    objective.accept(trial)
                    self.overshot = solves > 0
                    return trial, length
                solves += 1
                vertex = -self.slope * length / (2 * (rise - self.slope * length))
                length *= np.clip(vertex, 1e-4 if guessed and solves < 3 else 0.1, 0.6)
            tiny = length < 1e-4 and 0 < length * objective.reach(self.step) < 1e-7
            least = max(noise, objective.least_gain * (solves >= 2))
            if solves == _MOST_SOLVES or tiny or -length * self.slope < least:
                break
        if obstacle is not None and solves < 2:
            raise Blocked(obstacle)
        raise NoProgress("the cost does not fall along the search direction")

    def _held(self, length: float, noise: float) -> float:
        """Aim again, now that there are more obstacles, and give the length to try."""
        self._aim(length)
        if not self.slope < noise:
            raise Blocked("cells would collapse in each direction that lowers the cost")
        return LONGEST_REACH / max(self._objective.reach(self.step), LONGEST_REACH / length)

    def _merit(self, point: Point, length: float) -> float:
        departure = point.values - self._feasible - length * self._feasible_change
        return (
            point.cost
            - length * self._allowance
            + float((self._weights + self._stiffness * departure / 2) @ departure)
        )

    def _restored(self, length: float) -> Floats:
        """The trial point, with its active geometric rows at their linearised values."""
        limits, x = self._objective.limits, self._point.x + length * self.step
        if not (limits.geometric.any() or len(self._objective.obstacles.slack)):
            return x
        target = self._point.values + length * self._change
        held = self._active | (limits.lower == limits.upper)
        lower = np.where(held, target, np.minimum(limits.lower, target))
        upper = np.where(held, target, np.maximum(limits.upper, target))
        return restore(self._objective, self._projector, x, lower, upper, target)
