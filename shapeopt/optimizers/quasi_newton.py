"""The gradient method, BFGS and L-BFGS, on the Lagrangian and in the preconditioner's metric."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import require_count
from shapeopt.optimizers.line_search import LONGEST_REACH, LineSearch, first_scale, tangent_step
from shapeopt.optimizers.method import Memory, Method
from shapeopt.optimizers.objective import Objective, Point
from shapeopt.optimizers.projection import Projector

# The growth of the step after one along which the cost is not convex.
_GROWTH = 2.0
# After a trial that went too far, each step may be this many times as long as the one before. The
# pairs are slow to learn a curvature that only long steps meet, as at a shock or a peak of stress.
_RADIUS_GROWTH = 2.0
# The reach of a step before its projection. A cost that only presses on limits has no curvature to
# bound it, and the projection would be lost in rounding.
_FARTHEST = 100.0
# A new pair is made conjugate to this many earlier ones, while the Hessian seems this constant.
_CONJUGATED, _ASYMMETRY = 3, 0.2
# That must leave this share of its curvature, or else a share that is far above its errors.
_LEFT, _MARGIN, _ROUNDING = 0.2, 100, 1e-8


class InverseHessian:
    """The BFGS updates of γB by the remembered pairs (s, y), applied by the two-loop recursion.

    Starting from γB is the change of variables of Courty and Dervieux's eq. 24, with no need for
    B's inverse.
    """

    def __init__(self, objective: Objective, memory: Memory) -> None:
        self._objective, self._scale = objective, memory.numbers["scale"]
        pairs = zip(memory.directions.get("s", []), memory.derivatives.get("y", []), strict=True)
        self._pairs = [(s, y, c) for s, y in pairs if (c := objective.dot(y, s)) > 0]

    def __call__(self, duals: Floats) -> Floats:
        total, shares = self._objective.total, []
        for s, y, curvature in reversed(self._pairs):
            shares.append(total(duals @ s) / curvature)
            duals = duals - np.outer(shares[-1], y)
        result = self._scale * self._objective.precondition(duals)
        for s, y, curvature in self._pairs:
            result = result + np.outer(shares.pop() - total(result @ y) / curvature, s)
        return result


def _conjugated(
    objective: Objective, memory: Memory, s: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """The pair without its parts along the latest steps.

    On a quadratic cost the update then keeps the earlier secant equations true, as it would after
    exact line searches. The two mixed products differ where the cost is not quadratic. Pairs from
    another mesh are left out, since their errors would hide a small curvature beside a large one.
    """
    pairs = zip(memory.directions.get("s", []), memory.derivatives.get("y", []), strict=True)
    count = min(_CONJUGATED, int(memory.numbers.get("steps on this mesh", _CONJUGATED)))
    for old_s, old_y in list(pairs)[: -count - 1 : -1]:
        mixed, mirrored = objective.dot(old_y, s), objective.dot(y, old_s)
        old, new = objective.dot(old_y, old_s), objective.dot(y, s)
        if min(old, new) <= 0:
            break
        asymmetry = abs(mixed - mirrored) / np.sqrt(old * new)
        left = 1 - mixed * mirrored / (old * new)
        if asymmetry > _ASYMMETRY or left < min(_LEFT, _MARGIN * asymmetry + _ROUNDING):
            break
        if mixed * mirrored > 0:
            s, y = s - mixed / old * old_s, y - mirrored / old * old_y
    return s, y


def learn(objective: Objective, memory: Memory, s: Floats, y: Floats, kept: int | None) -> None:
    """Remember the pair, and set γ = sᵀy / yᵀBy."""
    s, y = _conjugated(objective, memory, s, y)
    curvature = objective.dot(y, s)
    square = objective.dot(y, objective.precondition(y[None])[0])
    # Where the cost is flat along the step, rounding decides the curvature's sign.
    flat = _ROUNDING * np.sqrt(objective.dot(y, y) * objective.dot(s, s))
    if curvature <= flat or square <= 0:
        memory.numbers["scale"] *= _GROWTH
        return
    memory.numbers["scale"] = curvature / square
    if kept != 0:
        if "steps on this mesh" in memory.numbers:
            memory.numbers["steps on this mesh"] += 1
        first = 0 if kept is None else -kept
        memory.directions["s"] = [*memory.directions.get("s", []), s][first:]
        memory.derivatives["y"] = [*memory.derivatives.get("y", []), y][first:]


def quasi_newton_step(
    objective: Objective, point: Point, memory: Memory, kept: int | None
) -> Point:
    guessed = "scale" not in memory.numbers
    if guessed:
        memory.numbers["scale"] = first_scale(objective, point)
    metric = InverseHessian(objective, memory)
    step = -metric(point.gradient[None])[0]
    if objective.pointwise_rows and objective.reach(step) > _FARTHEST:
        memory.forget_steps()
        plain = objective.reach(objective.precondition(point.gradient[None])[0])
        memory.numbers["scale"] = min(memory.numbers["scale"], 1 / plain)
        metric = InverseHessian(objective, memory)
        step = -metric(point.gradient[None])[0]
    search = LineSearch(objective, point, Projector(objective, point, metric), step)
    radius = memory.numbers.get("radius", LONGEST_REACH)
    new, length = search.search(guessed, radius)
    if search.overshot and not guessed:
        radius = objective.reach(new.x - point.x) or radius
    memory.numbers["radius"] = min(_RADIUS_GROWTH * radius, LONGEST_REACH)
    multipliers: Floats = np.zeros(len(new.values))
    # Linear rows add nothing to the change in the gradient.
    if len(new.values) and objective.total(abs(new.jacobian - point.jacobian).sum()):
        multipliers = tangent_step(objective, new, metric)[1].multipliers
    change = new.lagrangian_gradient(multipliers) - point.lagrangian_gradient(multipliers)
    # A corner is cut once. As part of a remembered step, it would be cut again and leave a dent.
    learn(objective, memory, new.x - point.x - length * search.shortcut, change, kept)
    return new


@dataclass(frozen=True)
class LBFGS(Method):
    """The limited-memory BFGS method (Nocedal), which is the default.

    Its inverse Hessian starts from γB, where B is the preconditioner and γ = sᵀy / yᵀBy for the
    last step s and change of gradient y (Courty and Dervieux, eq. 24).

    Args:
        memory: How many of the last steps it remembers.
    """

    memory: int = 20

    def __post_init__(self) -> None:
        require_count("LBFGS's memory", self.memory, least=1)

    def step(self, objective: Objective, point: Point, memory: Memory) -> Point:
        return quasi_newton_step(objective, point, memory, self.memory)


@dataclass(frozen=True)
class BFGS(Method):
    """The method of Broyden, Fletcher, Goldfarb and Shanno: `LBFGS` that remembers every step."""

    def step(self, objective: Objective, point: Point, memory: Memory) -> Point:
        return quasi_newton_step(objective, point, memory, None)


@dataclass(frozen=True)
class Gradient(Method):
    """Preconditioned steepest descent, which first tries Barzilai and Borwein's step length."""

    def step(self, objective: Objective, point: Point, memory: Memory) -> Point:
        return quasi_newton_step(objective, point, memory, 0)
