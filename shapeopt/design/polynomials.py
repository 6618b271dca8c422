"""Orthogonal polynomials (Chaigne and Désidéri, section 5.3)."""

from dataclasses import dataclass

from shapeopt.design.arcs import Arc
from shapeopt.design.bases import Basis, Orthogonal
from shapeopt.design.curves import CurveDesign
from shapeopt.errors import require_count


@dataclass(frozen=True)
class Legendre(CurveDesign):
    """A design space of Legendre polynomials Pₖ on each arc (Chaigne and Désidéri, section 5.3).

    It has the curves of `Bezier(degree)`, in a well-conditioned basis. Where an arc's ends are held
    or shared, the functions are 1 − t, Pₖ − Pₖ₋₂ for k ≥ 2, and t.

    Args:
        degree: The highest degree.
        along: The direction of motion, which is the first shape's smoothed "normal" or a vector.
            With "any", each function has a parameter for each coordinate.
        corners: Whether the displacement may have a kink at each corner of the first shape, which
            it needs to round that corner off.
    """

    degree: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("Legendre's degree", self.degree, least=1)

    def bases(self, arcs: list[Arc], loose: bool) -> list[Basis]:
        return [Orthogonal("legendre", self.degree, ends=not loose) for _ in arcs]


@dataclass(frozen=True)
class Chebyshev(CurveDesign):
    """A design space like `Legendre`, with Chebyshev polynomials (Chaigne and Désidéri).

    Args:
        degree: The highest degree.
        along: The direction of motion, which is the first shape's smoothed "normal" or a vector.
            With "any", each function has a parameter for each coordinate.
        corners: Whether the displacement may have a kink at each corner of the first shape, which
            it needs to round that corner off.
    """

    degree: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("Chebyshev's degree", self.degree, least=1)

    def bases(self, arcs: list[Arc], loose: bool) -> list[Basis]:
        return [Orthogonal("chebyshev", self.degree, ends=not loose) for _ in arcs]
