"""Preconditioners that solve a second-order equation on the design's support."""

from dataclasses import dataclass

from shapeopt.design.support import Support
from shapeopt.errors import require_number
from shapeopt.preconditioners.base import Operator, Preconditioner

# The default smoothing length, as a fraction of each piece's diameter.
SMOOTHING_LENGTH = 0.25


@dataclass(frozen=True)
class LaplaceBeltrami(Preconditioner):
    """(I − ℓ² Δ_Γ)⁻¹, of order 2 (Courty and Dervieux, remark 1).

    ℓ is `length`, by default a quarter of the diameter of each piece of the boundary.
    """

    length: float | None = None

    def __post_init__(self) -> None:
        if self.length is not None:
            require_number("LaplaceBeltrami's length", self.length, above=0)

    def build(self, support: Support) -> Operator:
        lengths = SMOOTHING_LENGTH * support.diameters if self.length is None else self.length
        return support.screened_solver(support.measures / lengths**2)
