"""What the optimisers see of a problem: vectors, values, gradients and a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats

# Maps rows of derivatives (dual vectors) to rows of directions (primal vectors).
Metric = Callable[[Floats], Floats]
Summand = TypeVar("Summand")

# A step meets a bound on the state only to first order, so this many tolerances count as on it.
_NEAR_THROUGH_STATE = 100


class Rejected(Exception):
    """A trial point is unusable, and the step must be shorter."""


class NoProgress(Exception):
    """No acceptable step was found from this point."""


class Blocked(NoProgress):
    """The cost might fall further, but the trials in that direction were unusable."""


@dataclass(frozen=True)
class Limits:
    """lower ≤ value ≤ upper, for each constraint row.

    A row with `compliance` c > 0 is instead a penalty (value − lower)² / 2c within the cost.
    `geometric` rows can be evaluated without solving a state.
    """

    lower: Floats = field(default_factory=lambda: np.zeros(0))
    upper: Floats = field(default_factory=lambda: np.zeros(0))
    tolerance: Floats = field(default_factory=lambda: np.zeros(0))
    compliance: Floats = field(default_factory=lambda: np.zeros(0))
    geometric: Bools = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def hard(self) -> Bools:
        return self.compliance == 0

    def excess(self, values: Floats) -> Floats:
        return values - np.clip(values, self.lower, self.upper)

    def violations(self, values: Floats) -> Floats:
        """How far each constraint is from being met, in units of its tolerance."""
        return np.abs(self.excess(values)) * self.hard / self.tolerance

    def cone(self, values: Floats, leeway: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The bounds on the rows' changes in a very short step: 0 at a bound, and else infinite.

        A row counts as at its bound if it is within `leeway` of it.
        """
        near = leeway + self.tolerance * np.where(self.geometric, 1, _NEAR_THROUGH_STATE)
        equal = self.lower == self.upper
        lower = np.where(self.hard & (equal | (values <= self.lower + near)), 0.0, -np.inf)
        upper = np.where(self.hard & (equal | (values >= self.upper - near)), 0.0, np.inf)
        return lower, upper

    def penalty_multipliers(self, values: Floats) -> Floats:
        """The derivative of each penalty by its row's value."""
        return self.excess(values) / np.where(self.hard, np.inf, self.compliance)


class Obstacles:
    """Obstacles to a step d from the accepted point: `gradients` d ≥ −`slack`, by row. Here, none.

    They change from point to point. Rows are pure numbers of order 1, and are only ever added at
    the end. Most are no part of the problem. Those that are have a negative slack while broken.
    """

    gradients = sp.csr_array((0, 0))

    @property
    def slack(self) -> Floats:
        return np.zeros(0)

    @property
    def reached(self) -> Bools:
        """The rows that have next to no slack."""
        return np.zeros(0, bool)

    @property
    def is_required(self) -> Bools:
        """The rows that are part of the problem. Each acts on a few vertices."""
        return np.zeros(len(self.slack), bool)

    def widen(self) -> bool:
        """Add rows for what the trial that was last placed runs into, and tell if there are any."""
        return False

    def margins(self) -> Floats:
        """How far each row truly is from being broken, at the trial that was last placed."""
        return np.zeros(0)

    def setback(self, forces: Floats, step: Floats) -> float:
        """What it would cost, at these forces, to mend what the last trial broke unforeseen."""
        return 0.0

    def violation(self, at_trial: bool = False) -> float:
        """That of the rows that are part of the problem, in units of their tolerance.

        It is their norm, since a step that mends a hundred may well leave the worst as it is.
        """
        return 0.0


@dataclass
class Point:
    """A design with its cost and constraint values, and their derivatives once they are taken.

    `cost` includes the penalties of `Limits`, and `gradient` does not.
    """

    x: Floats
    cost: float
    values: Floats = field(default_factory=lambda: np.zeros(0))
    gradient: Floats = field(default_factory=lambda: np.zeros(0))
    jacobian: Any = None

    def __post_init__(self) -> None:
        if self.jacobian is None:
            self.jacobian = sp.csr_array((len(self.values), len(self.x)))

    def lagrangian_gradient(self, multipliers: Floats) -> Floats:
        return self.gradient + self.jacobian.T @ multipliers


class Objective(ABC):
    """A function to minimise. Vectors may be spread over ranks, so all sums go through `total`."""

    limits = Limits()
    obstacles = Obstacles()
    # A direction of descent that the preconditioner cannot give. It is added to the next step.
    shortcut: Floats | float = 0.0
    # A line search that keeps failing gives up once it can gain no more than this.
    least_gain = 0.0
    # The relative error of a computed cost.
    noise = 1e-13
    # Whether design vectors are short, and whole on every rank.
    has_parameters = False
    # The `reach` of a step whose length has to be guessed.
    first_reach = 0.1
    # How many of the rows, at their end, are bounds on one vertex or one parameter each.
    pointwise_rows = 0
    # The `reach` below which a correction need not be smooth.
    grain = 0.0
    # The measure that each entry of a design vector stands for.
    masses: Floats | float = 1.0

    @abstractmethod
    def evaluate(self, x: Floats) -> Point:
        """The values at `x`. Raises `Rejected` where there are none."""

    @abstractmethod
    def accept(self, point: Point) -> None:
        """Fill in the derivatives of the point last evaluated, and go on from there."""

    def place(self, x: Floats) -> None:  # noqa: B027
        """Go to `x` without solving anything, for `obstacles` to see."""

    def precondition(self, duals: Floats) -> Floats:
        return duals

    def hessian_product(self, direction: Floats, multipliers: Floats) -> Floats:
        """The Hessian of the Lagrangian at the accepted point, times `direction`."""
        raise NotImplementedError(f"{type(self).__name__} has no second derivatives")

    def precondition_within(self, basis: Floats) -> Metric:
        """The preconditioner for steps that are combinations of the columns of `basis`."""
        inverse = np.linalg.pinv(basis)
        return lambda duals: self.precondition(duals @ basis @ inverse) @ basis @ inverse

    def normal_part(self, vectors: Floats) -> Floats:
        """Directions or derivatives, without what only slides vertices along the shape."""
        return vectors

    def embeddings(self) -> list[Floats]:
        """For ever coarser design spaces, the matrix that takes each into the one before it."""
        return []

    def level_metrics(self) -> list[Metric]:
        """The preconditioner's own levels, finest first, for a design with no coarser spaces."""
        return []

    def geometric_values(self, x: Floats) -> Floats:
        """The constraint values at `x`, of which only the geometric rows need be right."""
        return np.zeros(len(self.limits.lower))

    def onto_curved_limits(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """`x`, with those rows within these bounds whose gradients are too unsteady to go by."""
        return x

    def reach(self, direction: Floats) -> float:
        """The size of a step relative to the design's own, or 0 if the design has no scale."""
        return 0.0

    def total(self, partial: Summand) -> Summand:
        """The sum of each rank's part, the same to the last bit on every rank."""
        return partial

    def dot(self, dual: Floats, primal: Floats) -> float:
        return float(self.total(dual @ primal))
