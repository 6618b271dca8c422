"""The walls or gaps that are near the least width that the user allows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.design.shape import Shape
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.rays import Hits, first_hits, hits_from_notches
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.surface import Surface, oriented
from shapeopt.geometry.vectors import dot, times, unit

# A ray that meets the far side aslant is in a corner, not across a wall. Its least length grows
# from nothing to the whole between these cosines, which are those of corners of 75° and 53°.
_COSINES = (0.25, 0.6)
# Widths are seen this share of the least, or this many cells, before they reach it.
_FORESIGHT, _FORESIGHT_IN_CELLS = 0.5, 1.5
# Shares of the least width between which a span is part of a stretch that is held at it.
_ACROSS, _AT_LEAST = 0.45, 1.1


class Spans(NamedTuple):
    """Lines across walls or gaps, each between weighted skeleton vertices at its two `ends`.

    Attributes:
        ratios: Their lengths over the least, and `slopes` the gradients of that by their far end.
        fixed: Which of them nothing can lengthen.
    """

    probes: Ints
    ends: Ints
    weights: Floats
    ratios: Floats
    slopes: Floats
    lengths: Floats
    middles: Floats
    fixed: Bools

    def only(self, rows: Bools | Ints) -> "Spans":
        return Spans._make(column[rows] for column in self)


class Widths:
    """Rays start from each vertex and from the middle of each facet that does not slide.

    For `gaps` they leave the mesh. Else they enter it, on both sides of an interface.
    """

    def __init__(self, shape: Shape, least: float, name: str, gaps: bool) -> None:
        self._shape, self.least, self.name, self.gaps = shape, least, name, gaps
        roles, skeleton = shape.roles, shape.roles.skeleton
        facets, inner = skeleton.facets.copy(), ~skeleton.exterior
        if inner.any():
            facets[inner] = oriented(facets[inner])
        # A fixed interface is within the material, and bounds no wall.
        bounding = skeleton.exterior | (roles.free & (not gaps))
        self._targets, self._mirrors = facets[bounding], roles.sliding[bounding]
        self._surface = Surface(skeleton.points, self._targets)
        looking = bounding & ~roles.sliding
        self._sources = Surface(skeleton.points, facets[looking])
        self._freedom = roles.freedom()
        self._in_planes = np.where(
            np.any(self._freedom, axis=(1, 2), keepdims=True),
            self._freedom,
            np.eye(facets.shape[1]),
        )
        vertices = np.unique(facets[looking])
        starts = np.vstack([vertices[:, None].repeat(facets.shape[1], axis=1), facets[looking]])
        two_sided = np.append(~skeleton.vertices_of(skeleton.exterior)[vertices], inner[looking])
        self._origins = np.append(np.arange(len(starts)), np.flatnonzero(two_sided))
        self._starts, self._vertices = starts[self._origins], vertices
        self._sides = np.append(
            np.full(len(starts), 1.0 if gaps else -1.0), np.ones(two_sided.sum())
        )

    def spans(self, probes: Ints | None = None) -> Spans:
        """Those of the mesh as it stands that are not much longer than the least."""
        points = self._shape.skeleton_points()
        self._surface, self._sources = surface, sources = (
            self._surface.at(points),
            self._sources.at(points),
        )
        probes = np.arange(len(self._starts)) if probes is None else probes
        means = times(self._in_planes, sources.mean_normals)[self._vertices]
        normals = np.vstack([unit(means), sources.facet_normals])[self._origins[probes]]
        starts, directions = self._starts[probes], self._sides[probes, None] * normals
        origins, sizes = points[starts].mean(axis=1), self._shape.sizes[starts].mean(axis=1)
        reach = self.least + np.maximum(_FORESIGHT * self.least, _FORESIGHT_IN_CELLS * sizes)

        vertices = starts[:, 0]
        pulls = (sources.links @ points - sources.links.sum(axis=1)[:, None] * points)[vertices]
        notched = (vertices == starts[:, 1]) & (sources.turns[vertices] > FEATURE_ANGLE)
        notched &= dot(pulls, directions) < 0
        plain, notches = np.flatnonzero(~notched), np.flatnonzero(notched)
        parts = [
            (
                plain,
                first_hits(surface, origins[plain], directions[plain], reach[plain], sizes[plain]),
            ),
            (
                notches,
                hits_from_notches(surface, vertices[notches], directions[notches], reach[notches]),
            ),
        ]
        found = [self._spans(probes[rays[hits.rays]], hits) for rays, hits in parts]
        joined = Spans._make(map(np.concatenate, zip(*found, strict=True)))
        return joined.only(np.argsort(joined.probes))

    def _spans(self, probes: Ints, hits: Hits) -> Spans:
        mirrored, dimension = self._mirrors[hits.facets], hits.weights.shape[1]
        cosines = np.where(mirrored, 2 * hits.cosines**2 - 1, hits.cosines)
        least = self.least * np.interp(cosines, _COSINES, [0, 1]) / (1 + mirrored)
        ends = np.column_stack([self._starts[probes], self._targets[hits.facets]])
        weights = np.column_stack([np.full((len(probes), dimension), -1 / dimension), hits.weights])
        middles = np.einsum("pk,pkd->pd", np.abs(weights), self._surface.points[ends]) / 2
        free = np.isin(ends, self._shape.vertices) & self._freedom[ends].any(axis=(2, 3))
        fixed = ~(free & (np.abs(weights) > 0.02)).any(axis=1)
        counts, least = least > 0, np.maximum(least, 1e-100)
        ratios, slopes = hits.distances / least, hits.slopes / least[:, None]
        return Spans(probes, ends, weights, ratios, slopes, hits.distances, middles, fixed).only(
            counts
        )


class HeldWidths:
    """The spans near the least width, as obstacles to a step from the shape as it stands."""

    def __init__(self, shape: Shape, widths: Widths) -> None:
        self._shape, self._widths, self.name = shape, widths, widths.name
        spans = widths.spans()
        self.spans = spans.only(~spans.fixed)
        self.ratios, self.places = self.spans.ratios, self.spans.middles

    def gradients(self) -> sp.csr_array:
        return self._shape.by_free_vertices(self.spans.ends, self.spans.weights, self.spans.slopes)

    def ratios_now(self) -> Floats:
        found, ratios = self._widths.spans(self.spans.probes), np.full(len(self.ratios), np.inf)
        ratios[np.searchsorted(self.spans.probes, found.probes)] = np.where(
            found.fixed, np.inf, found.ratios
        )
        return ratios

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
