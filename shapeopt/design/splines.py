"""Bézier curves and B-splines (Chaigne and Désidéri, sections 5.1 and 5.2)."""

from dataclasses import dataclass

import numpy as np

from shapeopt.design.arcs import Arc
from shapeopt.design.bases import Basis, Bernstein, Splines
from shapeopt.design.curves import CurveDesign
from shapeopt.errors import ShapeoptError, require_count

# The Bernstein basis loses a binary digit with each degree.
HIGHEST_BERNSTEIN_DEGREE = 36


@dataclass(frozen=True)
class Bezier(CurveDesign):
    """A design space of Bézier curves for a boundary in 2D (Chaigne and Désidéri).

    On each arc between ends and corners, the displacement is Σₖ xₖ C(n, k) tᵏ (1 − t)ⁿ⁻ᵏ. A smooth
    closed curve is one arc, which starts at its largest x and closes without a kink.

    Args:
        degree: The degree n, which is at most 36.
        along: The direction of motion, which is the first shape's smoothed "normal" or a vector.
            With "any", each function has a parameter for each coordinate.
        corners: Whether the displacement may have a kink at each corner of the first shape, which
            it needs to round that corner off.
    """

    degree: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("Bezier's degree", self.degree, least=1)
        if self.degree > HIGHEST_BERNSTEIN_DEGREE:
            raise ShapeoptError(
                f"Bezier's degree is {self.degree}. Above {HIGHEST_BERNSTEIN_DEGREE}, rounding "
                "errors swamp the control points. Use BSpline or Legendre."
            )

    def bases(self, arcs: list[Arc], loose: bool) -> list[Basis]:
        return [Bernstein(self.degree) for _ in arcs]


@dataclass(frozen=True)
class BSpline(CurveDesign):
    """A design space of B-splines for a boundary in 2D (Chaigne and Désidéri).

    The spline is periodic on a smooth closed curve. Arcs between corners share the control points
    by length.

    Args:
        count: The number of control points on each connected curve, those at fixed ends included.
        degree: The degree of the polynomial pieces.
        along: The direction of motion, which is the first shape's smoothed "normal" or a vector.
            With "any", each function has a parameter for each coordinate.
        corners: Whether the displacement may have a kink at each corner of the first shape, which
            it needs to round that corner off.
    """

    count: int
    degree: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("BSpline's count", self.count, least=2)
        require_count("BSpline's degree", self.degree, least=1)

    def bases(self, arcs: list[Arc], loose: bool) -> list[Basis]:
        if arcs[0].loop:
            return [Splines.uniform(self.count, self.degree, periodic=True)]
        ends = len({vertex for arc in arcs for vertex in arc.vertices[[0, -1]]})
        if self.count < ends:
            raise ShapeoptError(
                f"A curve has {ends} ends and corners, and BSpline only {self.count} control "
                "points. Give it more, or set corners=False."
            )
        lengths, inner = np.array([arc.length for arc in arcs]), np.zeros(len(arcs), int)
        lengths = np.round(lengths / lengths.max(), 9)
        for _ in range(self.count - ends):
            inner[np.argmax(lengths / (inner + 0.5))] += 1
        return [Splines.uniform(int(count) + 2, self.degree) for count in inner]
