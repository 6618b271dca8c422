"""The nearest points of a surface."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.trees import search_tree

_CANDIDATES = 16


class ClosestPoints:
    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self._tree = search_tree(surface.points[surface.facets].mean(axis=1))

    def interpolation(self, queries: Floats) -> sp.csr_array:
        """The sparse matrix that takes vertex values to the surface points nearest the queries."""
        corners, weights = self.locate(queries)
        rows = np.repeat(np.arange(len(queries)), corners.shape[1])
        shape = len(queries), len(self.surface.points)
        return sp.csr_array((weights.ravel(), (rows, corners.ravel())), shape)

    def locate(self, queries: Floats) -> tuple[Ints, Floats]:
        """The corners of the facet nearest each query, and the nearest point's weights on them."""
        surface = self.surface
        count = min(_CANDIDATES, len(surface.facets))
        candidates = surface.facets[self._tree.query(queries, k=range(1, count + 1))[1]]
        corners = surface.points[candidates] - queries[:, None, None]
        weights = nearest_to_origin(corners)
        gaps = (np.einsum("qck,qckd->qcd", weights, corners) ** 2).sum(axis=2)
        best = np.arange(len(queries)), gaps.argmin(axis=1)
        return candidates[best], weights[best]


@np.errstate(divide="ignore", invalid="ignore")
def nearest_to_origin(corners: Floats) -> Floats:
    """The barycentric coordinates of each segment's or triangle's point nearest the origin."""
    best, least = np.zeros(corners.shape[:-1]), np.full(corners.shape[:-2], np.inf)
    # A facet that has shrunk to a point makes no offer.
    best[..., 0] = 1

    def offer(weights: Floats) -> None:
        gaps = (np.einsum("...k,...kd->...d", weights, corners) ** 2).sum(axis=-1)
        better = (gaps < least) & (weights >= 0).all(axis=-1)
        best[better], least[better] = weights[better], gaps[better]

    for a, b in combinations(range(corners.shape[-2]), 2):
        start, along = corners[..., a, :], corners[..., b, :] - corners[..., a, :]
        weights = np.zeros_like(best)
        weights[..., b] = np.clip(-(start * along).sum(axis=-1) / (along**2).sum(axis=-1), 0, 1)
        weights[..., a] = 1 - weights[..., b]
        offer(weights)
    if corners.shape[-2] == 3:
        spans = np.cross(np.roll(corners, -1, axis=-2), np.roll(corners, -2, axis=-2))
        normals = spans.sum(axis=-2, keepdims=True)
        offer((spans * normals).sum(axis=-1) / (normals**2).sum(axis=-1))
    return best
