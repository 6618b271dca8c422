"""The walls or gaps that are near the least width that the user allows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.design.shape import Shape
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.periodicity import with_neighbours
from shapeopt.geometry.planes import Planes
from shapeopt.geometry.surface import Surface, oriented
from shapeopt.geometry.vectors import unit
from shapeopt.geometry.widths import Rays, steady_normals, widths_along

# Widths are seen this share of the least, or this many cells, before they reach it, by dimension.
_FORESIGHT = {2: (2.0, 6.0), 3: (0.5, 1.5)}
# Of the least width: how far a step need move the sides of a wall that is far too thin.
_PUSH = 0.2
# Shares of the least width between which a span is part of a stretch that is held at it.
_ACROSS, _AT_LEAST = 0.45, 1.1


class Spans(NamedTuple):
    """Widths of walls or gaps, each between two points among the skeleton's vertices `ends`.

    Attributes:
        ratios: Their `lengths` over the least, and `slopes` the gradients of that by the `ends`.
        fixed: Which of them nothing can lengthen.
    """

    ends: Ints
    ratios: Floats
    slopes: Floats
    lengths: Floats
    middles: Floats
    fixed: Bools

    def only(self, rows: Bools | Ints) -> "Spans":
        return Spans._make(column[rows] for column in self)


class Widths:
    """They are measured from each vertex and facet that does not slide. Those that do are mirrors.

    For `gaps` that is out of the mesh. Else it is into the mesh, on both sides of an interface.
    """

    def __init__(self, shape: Shape, least: float, name: str, gaps: bool) -> None:
        self._shape, self.least, self.name, self.gaps = shape, least, name, gaps
        roles, skeleton = shape.roles, shape.roles.skeleton
        # A fixed interface is within the material, and bounds no wall.
        bounding = (skeleton.exterior | (roles.free & (not gaps))) & ~roles.sliding & ~roles.seam
        self._facets, inner = skeleton.facets[bounding], ~skeleton.exterior[bounding]
        if inner.any():
            self._facets[inner] = oriented(self._facets[inner])
        self._vertices, corners = np.unique(self._facets), self._facets.shape[1]
        starts = np.vstack([self._vertices[:, None].repeat(corners, axis=1), self._facets])
        two_sided = np.flatnonzero(np.isin(starts, self._facets[inner]).all(axis=1))
        self._probes = np.append(np.arange(len(starts)), two_sided)
        self._starts = starts[self._probes]
        self._sides = np.append(
            np.full(len(starts), 1.0 if gaps else -1.0), np.ones(len(two_sided))
        )
        self._mirrors = _mirrors(
            skeleton.points, skeleton.facets[roles.sliding & skeleton.exterior]
        )
        self._periods = [side.match[:, -1] for side in skeleton.matched if roles.seam.any()]
        self._movable = np.zeros(len(skeleton.points), bool)
        self._movable[shape.vertices] = shape.freedom.any(axis=(1, 2))

    def spans(self) -> Spans:
        """Those of the mesh as it stands that are not much longer than the least."""
        sizes = self._shape.sizes[self._starts].mean(axis=1)
        share, cells = _FORESIGHT[self._starts.shape[1]]
        reach = self.least + np.maximum(share * self.least, cells * sizes)
        surface, vertices, turns = self._with_images(float(reach.max()))
        normals = steady_normals(surface, self.least)
        # Those that cannot move cannot wrinkle.
        rigid = ~self._movable[vertices[surface.facets]].any(axis=1)
        normals[rigid] = surface.facet_normals[rigid]
        normals = np.vstack([unit(surface.incidence @ normals)[self._vertices], normals])
        directions = self._sides[:, None] * normals[self._probes]
        found = widths_along(surface, Rays(self._starts, directions, reach, sizes))

        corners = np.hstack([self._starts[found.rays], surface.facets[found.facets]])
        evenly = np.full_like(found.weights, 1 / found.weights.shape[1])
        slopes = np.hstack(
            [
                evenly[:, :, None] * found.near[:, None],
                found.weights[:, :, None] * found.far[:, None],
            ]
        )
        slopes, ends = np.einsum("pkij,pkj->pki", turns[corners], slopes), vertices[corners]
        fixed = (np.abs(slopes).sum(axis=2) * self._movable[ends]).sum(axis=1) < 0.02
        least, centres = self.least * found.shares, found.centres
        for origin, normal in self._mirrors:
            centres = centres - 2 * np.maximum((centres - origin) @ normal, 0)[:, None] * normal
        return Spans(
            ends,
            found.lengths / least,
            slopes / least[:, None, None],
            found.lengths,
            centres,
            fixed,
        )

    def _with_images(self, reach: float) -> tuple[Surface, Ints, Floats]:
        """The facets and their images; each point's vertex, and its reflection."""
        points = self._shape.skeleton_points()
        identity, tolerance = np.eye(points.shape[1]), 0.01 * self._shape.sizes.min()
        points, facets, vertices = with_neighbours(
            points, self._facets, self._periods, reach, tolerance
        )
        turns = np.tile(identity, (len(points), 1, 1))
        for origin, normal in self._mirrors:
            heights = (points - origin) @ normal
            near = facets[np.abs(heights[facets]).min(axis=1) < reach]
            used, images = np.unique(near, return_inverse=True)
            # The two are joined in the plane.
            numbers = np.where(
                np.abs(heights[used]) < tolerance, used, len(points) + np.arange(len(used))
            )
            facets = np.vstack([facets, numbers[images].reshape(near.shape)[:, ::-1]])
            points = np.vstack([points, points[used] - 2 * heights[used, None] * normal])
            turns = np.vstack([turns, turns[used] @ (identity - 2 * np.outer(normal, normal))])
            vertices = np.concatenate([vertices, vertices[used]])
        return Surface(points, facets), vertices, turns


def _mirrors(points: Floats, sliding: Ints) -> list[tuple[Floats, Floats]]:
    """A point and the normal of each sliding plane that has the whole mesh on one side."""
    found: list[tuple[Floats, Floats]] = []
    if len(sliding):
        planes, tolerance = Planes(points, sliding), 1e-3 * np.ptp(points, axis=0).max()
        for first in np.unique(planes.labels, return_index=True)[1]:
            origin, normal = points[sliding[first, 0]], planes.normals[first]
            known = any(normal @ other > 1 - 1e-6 for _, other in found)
            if not known and ((points - origin) @ normal).max() < tolerance:
                found.append((origin, normal))
    return found


class HeldWidths:
    """The spans near the least width, as obstacles to a step from the shape as it stands."""

    def __init__(self, shape: Shape, widths: Widths) -> None:
        self._shape, self._widths, self.name = shape, widths, widths.name
        self.least, self.push = widths.least, _PUSH * widths.least
        spans = widths.spans()
        self.spans = spans.only(~spans.fixed)
        self.ratios, self.places = self.spans.ratios, self.spans.middles

    def gradients(self) -> sp.csr_array:
        ends, slopes = self.spans.ends, self.spans.slopes
        ones = np.ones((len(ends), 1))
        parts = [
            self._shape.by_free_vertices(ends[:, [k]], ones, slopes[:, k])
            for k in range(ends.shape[1])
        ]
        return sum(parts[1:], parts[0])

    def ratios_now(self) -> Floats:
        spans = self._widths.spans()
        return spans.ratios[~spans.fixed]

    def stretches(self, pressed: Bools) -> list[Ints]:
        """The rows of each connected stretch that is at the least width, and somewhere pressed."""
        spans, shape = self.spans, self._shape
        fixed = shape.roles.skeleton.vertices_of(shape.roles.fixed)
        across = spans.lengths > _ACROSS * self._widths.least
        rows = np.flatnonzero((spans.ratios < _AT_LEAST) & across & ~fixed[spans.ends].any(axis=1))
        ends = spans.ends[rows]
        labels = components(len(fixed), ends[:, :-1].ravel(), ends[:, 1:].ravel())[ends[:, 0]]
        return [rows[labels == label] for label in np.unique(labels[pressed[rows]])]

    def in_words(self, row: int) -> str:
        least, length = self._widths.least, self.spans.lengths[row]
        return f"'{self.name}' is {length:.3g}, against its bound of {least:.7g},"
