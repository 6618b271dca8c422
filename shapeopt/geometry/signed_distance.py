"""The signed distance from a closed surface."""

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.closest import nearest_to_origin
from shapeopt.geometry.projection import cut
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import angle_between, dot, norm, unit

_CANDIDATES = 10
# A CAD program's facets may be as long as the part, so none is sampled more thinly than this.
_SAMPLES_ACROSS = 50
# In the surface's extent, and in barycentric coordinates.
_ON_SURFACE, _ON_EDGE = 1e-9, 1e-9


class SignedDistance:
    """It is positive on the side that the normals point to (Bærentzen and Aanæs)."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self._extent = float(np.ptp(surface.points, axis=0).max())
        corners = surface.points[surface.facets]
        pieces, self._owners = cut(corners, self._extent / _SAMPLES_ACROSS)
        self._tree = search_tree(pieces.mean(axis=1))
        self._members = sp.csr_array(surface.incidence > 0, dtype=float)
        angles: Floats = np.ones(surface.facets.shape)
        if surface.dimension == 2:
            ahead, behind = (unit(np.roll(corners, k, axis=1) - corners) for k in (-1, 1))
            angles = angle_between(ahead, behind)
        self._vertex_normals = np.zeros_like(surface.points)
        weighted = angles[:, :, None] * surface.facet_normals[:, None]
        np.add.at(self._vertex_normals, surface.facets, weighted)
        self._basis_gradients = surface.basis_gradients

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The distances and their gradients."""
        surface = self.surface
        facets = self._owners[self._tree.query(points)[1]]
        offsets, gradients = (
            points - surface.points[surface.facets[facets, 0]],
            surface.facet_normals[facets],
        )
        distances = dot(offsets, gradients)
        # Most of the points that matter lie in the surface, which is quick to see.
        weights = dot(self._basis_gradients[facets], offsets[:, None])
        weights[:, 0] += 1
        off = (weights < 0).any(axis=1) | (np.abs(distances) > _ON_SURFACE * self._extent)
        if off.any():
            distances[off], gradients[off] = self._searched(points[off])
        return distances, gradients

    def _searched(self, points: Floats) -> tuple[Floats, Floats]:
        surface, count = self.surface, min(_CANDIDATES, len(self._owners))
        facets = np.sort(self._owners[self._tree.query(points, k=range(1, count + 1))[1]], axis=1)
        queries, places = np.nonzero(np.diff(facets, axis=1, prepend=-1))
        facets = facets[queries, places]
        corners = surface.points[surface.facets[facets]] - points[queries, None]
        weights = nearest_to_origin(corners)
        offsets = -np.einsum("pk,pkd->pd", weights, corners)
        order = np.lexsort([norm(offsets), queries])
        best = order[np.unique(queries[order], return_index=True)[1]]
        offsets, normals = offsets[best], self._normals_at(facets[best], weights[best])
        distances = np.copysign(norm(offsets), dot(offsets, normals))
        apart = np.abs(distances) > _ON_SURFACE * self._extent
        normals[apart] = offsets[apart] / distances[apart, None]
        return distances, normals

    def _normals_at(self, facets: Ints, weights: Floats) -> Floats:
        """That of the facet, or at an edge or a vertex the mean of its facets', by their angles."""
        surface, normals = self.surface, self.surface.facet_normals[facets]
        vertices = np.take_along_axis(surface.facets[facets], np.argsort(-weights, axis=1), axis=1)
        spanned = (weights > _ON_EDGE).sum(axis=1)
        normals[spanned == 1] = self._vertex_normals[vertices[spanned == 1, 0]]
        if surface.dimension == 2 and len(ends := vertices[spanned == 2]):
            shared = self._members[ends[:, 0]] * self._members[ends[:, 1]]
            normals[spanned == 2] = shared @ surface.facet_normals
        return unit(normals)
