"""Where a free boundary meets an edge or a corner of a region that limits it.

The limit holds each vertex to its nearest face alone. So a vertex in a corner would slide out
through the other face, and an edge could cut across a corner that juts out.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.design.shape import Shape
from shapeopt.geometry.vectors import dot, unit

# How far points are on the wrong side, and the gradients of that.
Trespass = Callable[[Floats], tuple[Floats, Floats]]

_KINK = np.cos(np.radians(15))
# In cell sizes: how near a kink is seen, and how far an edge may cut into the region's corner.
_FORESIGHT, _CUT = 1.5, 0.03


class HeldKinks:
    """`at_vertices` is the trespass of the free vertices. Ratios are 1 plus the cells to spare."""

    def __init__(
        self, shape: Shape, trespass: Trespass, at_vertices: tuple[Floats, Floats], name: str
    ) -> None:
        self._shape, self.name, self.push = shape, name, 0.0
        (depths, normals), points, sizes = at_vertices, shape.surface.points, shape.free_sizes
        edges = np.vstack([shape.surface.edges, shape.surface.edges[:, ::-1]])
        near = (depths > -_FORESIGHT * sizes)[edges].all(axis=1) & ~shape.support.fixed[edges].all(
            axis=1
        )
        edges = edges[near & (dot(*unit(normals)[edges.T]) < _KINK)]
        here, there = edges.T
        # How far the neighbour's face, taken as a plane, lies beyond each vertex's own.
        along = points[there] - points[here]
        beyond = depths[there] - dot(normals[there], along) - depths[here]
        mirrored = depths[here] + dot(normals[here], along) - depths[there]
        tolerance = 1e-6 * sizes[here]
        hollow = (beyond <= tolerance) & (mirrored <= tolerance) & ~shape.support.fixed[here]
        jutting = (np.minimum(beyond, mirrored) > -tolerance) & (beyond + mirrored > 2 * tolerance)
        jutting &= here < there

        shares = np.where(jutting, beyond / np.where(jutting, beyond + mirrored, 1), 0)
        slopes = normals[there]
        ours, theirs = (np.abs(dot(normals[k], along))[jutting, None] for k in (here, there))
        slopes[jutting] = (theirs * normals[here[jutting]] + ours * slopes[jutting]) / (
            ours + theirs
        )
        rows = hollow | jutting
        self._ends, self._weights = edges[rows], np.column_stack([1 - shares, shares])[rows]
        self._sizes, self._slopes = sizes[here[rows]], slopes[rows]
        self.places, self._depths = self._places(), (beyond + depths[here])[rows]
        if (cuts := jutting[rows]).any():
            self._depths[cuts] = trespass(self.places[cuts])[0] - _CUT * self._sizes[cuts]
        self.ratios = self.ratios_now()

    def _places(self) -> Floats:
        return np.einsum("pk,pkd->pd", self._weights, self._shape.surface.points[self._ends])

    def gradients(self) -> sp.csr_array:
        slopes = -self._slopes / self._sizes[:, None]
        return self._shape.by_free_vertices(self._shape.vertices[self._ends], self._weights, slopes)

    def ratios_now(self) -> Floats:
        return 1 - (self._depths + dot(self._slopes, self._places() - self.places)) / self._sizes

    def in_words(self, row: int) -> str:
        return f"'{self.name}' is overstepped by {(1 - self.ratios[row]) * self._sizes[row]:.3g}"
