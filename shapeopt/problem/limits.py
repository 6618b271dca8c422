"""Limits that hold at every free vertex."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError, require_number
from shapeopt.geometry.closest import ClosestPoints
from shapeopt.geometry.surface import Surface
from shapeopt.problem.constraints import Requirement

# One bound for all coordinates, or one for each. None is no bound.
Corner: TypeAlias = ArrayLike | Sequence[float | None] | None


class PointwiseLimit(Requirement, ABC):
    """Bounds on some numbers of each vertex that depend on its position alone."""

    name: str

    @abstractmethod
    def bounds(self, components: int) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of one vertex's numbers."""

    @abstractmethod
    def measure(self, positions: Floats, first: Surface) -> tuple[Floats, Floats]:
        """Return the numbers by vertex, and their gradients by vertex, number and coordinate."""


class InsideBox(PointwiseLimit):
    """A constraint that keeps the free boundary in a box, or a boundary control between bounds.

    Args:
        lower: The lowest corner. It, or any of its coordinates, may be None for no limit.
        upper: The highest corner, in the same form.
        name: What it is reported under.
    """

    def __init__(self, lower: Corner = None, upper: Corner = None, *, name: str = "box") -> None:
        self.name = name
        self._lower, self._upper = _corner(lower, -np.inf), _corner(upper, np.inf)

    def bounds(self, components: int) -> tuple[Floats, Floats]:
        if not {len(self._lower), len(self._upper)} <= {1, components}:
            raise ShapeoptError(f"InsideBox needs corners with {components} coordinates each.")
        lower, upper = (np.resize(corner, components) for corner in (self._lower, self._upper))
        if not (lower <= upper).all():
            raise ShapeoptError(
                f"InsideBox is empty: {lower} is not below {upper}. Give the lower corner first."
            )
        return lower, upper

    def measure(self, positions: Floats, first: Surface) -> tuple[Floats, Floats]:
        count, components = positions.shape
        return positions, np.tile(np.eye(components), (count, 1, 1))


def _corner(given: Corner, default: float) -> Floats:
    return np.array([default if x is None else x for x in np.atleast_1d(np.asarray(given))], float)


class NearStart(PointwiseLimit):
    """A constraint that keeps the free boundary within a distance of the first shape.

    A negative `outward` or `inward` makes the boundary keep at least that distance on the other
    side.

    Args:
        distance: The limit on both sides.
        outward: The limit on the side where the mesh grows, in place of `distance`.
        inward: The limit on the side where the mesh shrinks, in place of `distance`.
        name: What it is reported under.
    """

    def __init__(
        self,
        distance: float | None = None,
        *,
        outward: float | None = None,
        inward: float | None = None,
        name: str = "distance",
    ) -> None:
        if distance is not None:
            require_number("NearStart's distance", distance, above=0)
        sides = [distance if side is None else side for side in (inward, outward)]
        if sides == [None, None]:
            raise ShapeoptError("NearStart has no limit. Give distance, outward or inward.")
        self.name = name
        self._inward, self._outward = (np.inf if side is None else side for side in sides)
        if not self._inward + self._outward >= 0:
            raise ShapeoptError("NearStart leaves no room. Make inward + outward positive.")
        self._closest: ClosestPoints | None = None

    def bounds(self, components: int) -> tuple[Floats, Floats]:
        return np.array([-self._inward], float), np.array([self._outward], float)

    def measure(self, positions: Floats, first: Surface) -> tuple[Floats, Floats]:
        if self._closest is None or self._closest.surface is not first:
            self._closest = ClosestPoints(first)
        weights = self._closest.interpolation(positions)
        offsets, normals = positions - weights @ first.points, weights @ first.normals
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        distances = np.copysign(lengths, (offsets * normals).sum(axis=1, keepdims=True))
        apart = lengths > 1e-9 * first.diameters.max()
        gradients = np.where(apart, offsets / np.where(apart, distances, 1), normals)
        return distances, gradients[:, None]
