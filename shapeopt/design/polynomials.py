"""Orthogonal polynomials (Chaigne and Désidéri, section 5.3)."""

from dataclasses import dataclass

from shapeopt.design.arcs import Arc
from shapeopt.design.bases import Basis, Orthogonal
from shapeopt.design.curves import CurveDesign
from shapeopt.errors import require_count


@dataclass(frozen=True)
class Legendre(CurveDesign):
    """The curves of `Bezier(degree)`, in a well-conditioned basis.

    Where an arc's ends are held or shared, the functions are 1 − t, Pₖ − Pₖ₋₂ for k ≥ 2, and t.
    """

    degree: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("Legendre's degree", self.degree, least=1)

    def bases(self, arcs: list[Arc], loose: bool) -> list[Basis]:
        return [Orthogonal("legendre", self.degree, ends=not loose) for _ in arcs]


@dataclass(frozen=True)
class Chebyshev(CurveDesign):
    """Like `Legendre`, with Chebyshev polynomials."""

    degree: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("Chebyshev's degree", self.degree, least=1)

    def bases(self, arcs: list[Arc], loose: bool) -> list[Basis]:
        return [Orthogonal("chebyshev", self.degree, ends=not loose) for _ in arcs]
