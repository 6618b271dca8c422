"""Preconditioners that solve a second-order equation on the design's support."""

import math
from dataclasses import dataclass

from shapeopt.arrays import Floats
from shapeopt.errors import require_number
from shapeopt.preconditioners.base import Operator, Preconditioner
from shapeopt.preconditioners.operators import Described, Invertible, on_movable
from shapeopt.preconditioners.support import SparseInverse, Support

# The default smoothing length, as a fraction of each piece's diameter.
SMOOTHING_LENGTH = 0.25


@dataclass(frozen=True)
class LaplaceBeltrami(Preconditioner):
    """The preconditioner (I − ℓ² Δ_Γ)⁻¹, of order 2 (Courty and Dervieux, remark 1).

    Args:
        length: The smoothing length ℓ. By default it is a quarter of the diameter of each piece of
            the boundary.
    """

    length: float | None = None

    def __post_init__(self) -> None:
        if self.length is not None:
            require_number("LaplaceBeltrami's length", self.length, above=0)

    def build(self, support: Support) -> Operator:
        lengths = SMOOTHING_LENGTH * support.diameters if self.length is None else self.length
        return screened(repr(self), support, support.measures / lengths**2, 1.0)


@dataclass(frozen=True)
class Sobolev(Preconditioner):
    """The preconditioner (μ − c Δ_Γ)⁻¹, with symbol 1 / (μ + c |k|²) (Ta'asan, eq. 12 and 53).

    Args:
        mu: The shift μ. By default it is c (π / D)², about the first eigenvalue on a piece of
            boundary of diameter D.
        c: The weight of the Laplacian.
    """

    mu: float | None = None
    c: float = 1.0

    def __post_init__(self) -> None:
        if self.mu is not None:
            require_number("Sobolev's mu", self.mu, above=0)
        require_number("Sobolev's c", self.c, above=0)

    def build(self, support: Support) -> Operator:
        shift = (math.pi / support.diameters) ** 2 if self.mu is None else self.mu / self.c
        return screened(repr(self), support, shift * support.measures, self.c)


def screened(title: str, support: Support, masses: Floats, factor: float) -> Operator:
    """The inverse of `factor` times the sum of diag(masses) and the stiffness matrix."""
    solver = support.screened_solver(masses)

    def apply(duals: Floats) -> Floats:
        return solver(duals) / factor

    if not isinstance(solver, SparseInverse):
        return Described(title, apply)
    matrix = factor * solver.matrix
    return Invertible(title, apply, on_movable(matrix.dot, support.fixed))
