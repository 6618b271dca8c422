"""Regions of any shape that the free boundary has to stay in, or out of."""

import os
from collections.abc import Callable
from typing import TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.classes import Expr

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.signed_distance import SignedDistance
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.vectors import dot, norm, times
from shapeopt.mesh.envelopes import distance_from_file, distance_from_mesh
from shapeopt.problem.limits import PointwiseLimit

Envelope: TypeAlias = fd.MeshGeometry | str | os.PathLike[str] | Callable[[Floats], ArrayLike]

# Of central differences, in the shape's diameter.
_STEP = 1e-6
_NEWTON_STEPS, _ROUNDING, _LEAST_SLOPE = 4, 1e-14, 0.01


class Zone(PointwiseLimit):
    """Its one number is how far a point is on the wrong side."""

    _sign: float

    def __init__(self, region: Envelope, name: str) -> None:
        self.name, self._kind = name, type(self).__name__
        self._region: SignedDistance | Callable[[Floats], ArrayLike]
        if isinstance(region, fd.MeshGeometry):
            self._region = distance_from_mesh(region)
        elif isinstance(region, str | os.PathLike):
            self._region = distance_from_file(region)
        elif callable(region) and not isinstance(region, Expr):
            self._region = region
        else:
            raise ShapeoptError(
                f"{self._kind}'s region is a {type(region).__name__}. Give a mesh, a file, or a "
                "function that takes an array of points to their signed distances."
            )
        self._last: tuple[Floats, Floats, Floats] | None = None

    def bounds(self, components: int) -> tuple[Floats, Floats]:
        if isinstance(region := self._region, SignedDistance):
            dimension = region.surface.points.shape[1]
            if dimension != components:
                raise ShapeoptError(
                    f"{self._kind}'s region is in {dimension}D, and the mesh in {components}D. "
                    "Give a region of the mesh's dimension."
                )
        return np.array([-np.inf]), np.zeros(1)

    def measure(self, positions: Floats, first: Surface) -> tuple[Floats, Floats]:
        # A step asks again and again, with few of the vertices moved.
        if self._last is None or positions.shape != self._last[0].shape:
            self._last = positions + np.nan, np.zeros(len(positions)), np.zeros_like(positions)
        before, distances, gradients = (part.copy() for part in self._last)
        if (moved := (positions != before).any(axis=1)).any():
            distances[moved], gradients[moved] = self.trespass(positions[moved], first)
        self._last = positions, distances, gradients
        return distances[:, None], gradients[:, None]

    def way_back(
        self, positions: Floats, freedom: Floats, bounds: tuple[Floats, Floats], first: Surface
    ) -> Floats:
        """The moves, within each point's projector `freedom`, that bring it within its bounds."""
        moves = np.zeros_like(positions)
        for _ in range(_NEWTON_STEPS):
            distances, gradients = (part[:, 0] for part in self.measure(positions + moves, first))
            excess, ways = distances - np.clip(distances, *bounds), times(freedom, gradients)
            slopes = dot(ways, gradients)
            if not (
                off := (np.abs(excess) > _ROUNDING * first.diameters.max())
                & (slopes > _LEAST_SLOPE)
            ).any():
                break
            moves[off] -= ways[off] * (excess[off] / slopes[off])[:, None]
        return moves

    def trespass(self, points: Floats, first: Surface) -> tuple[Floats, Floats]:
        """How far the points are on the wrong side, and the gradients of that."""
        if isinstance(self._region, SignedDistance):
            distances, gradients = self._region(points)
            return self._sign * distances, self._sign * gradients
        step, dimension = _STEP * first.diameters.max(), points.shape[1]
        shifts = step * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)])
        values = self._sign * np.array([self._called(points + shift) for shift in shifts])
        gradients = (values[1 : dimension + 1] - values[dimension + 1 :]).T / (2 * step)
        # At a kink they straddle two faces, and their short gradient would make steps overshoot.
        lengths = norm(gradients)[:, None]
        return values[0], gradients / np.where((lengths > 0) & (lengths < 1), lengths, 1)

    def _called(self, points: Floats) -> Floats:
        assert not isinstance(self._region, SignedDistance)
        values = np.asarray(self._region(points), float)
        if values.shape not in [(len(points),), (len(points), 1)] or not np.isfinite(values).all():
            raise ShapeoptError(
                f"{self._kind}'s function got an array of shape {points.shape}, with a point in "
                f"each row, and gave one of shape {values.shape}. Return one finite distance for "
                "each row."
            )
        return values.ravel()


class Inside(Zone):
    """A constraint that keeps the free boundary in a region, such as a design space.

    Args:
        region: A mesh; a mesh, STEP, IGES, BREP or STL file; or a function that takes an array with
            a point in each row to their signed distances, which are negative within the region.
        name: What it is reported under.
    """

    _sign = 1.0

    def __init__(self, region: Envelope, *, name: str = "inside") -> None:
        super().__init__(region, name)


class Outside(Zone):
    """A constraint that keeps the free boundary out of a region: a keep-out zone.

    With `change_topology=True`, the zone is first cut out of the mesh.

    Args:
        region: As `Inside` takes it.
        name: What it is reported under.
    """

    _sign = -1.0

    def __init__(self, region: Envelope, *, name: str = "outside") -> None:
        super().__init__(region, name)
