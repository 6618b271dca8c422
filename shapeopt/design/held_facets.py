"""Pairs of facets that a trial made cross, and that are held apart.

Contacts measure from vertices, so they miss two edges that meet, and all that a long step reaches.
"""

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats, Ints
from shapeopt.design.contacts import NARROWEST_GAP
from shapeopt.design.shape import Shape
from shapeopt.geometry.vectors import unit


class HeldFacets:
    """A plane parts each pair at `points`. All corners of one stay behind the other's."""

    def __init__(self, shape: Shape, points: Floats) -> None:
        self._shape, self._points = shape, points
        self._pairs: set[tuple[int, ...]] = set()
        self._ends, self._slopes = np.zeros((0, 2), int), np.zeros((0, points.shape[1]))

    def add(self, pairs: Ints, most: int) -> tuple[Floats, sp.csr_array] | None:
        """Hold up to `most` pairs in all. Gives the new rows' ratios and gradients, if any."""
        new = sorted(set(map(tuple, np.sort(pairs).tolist())) - self._pairs)[
            : most - len(self._pairs)
        ]
        if not new:
            return None
        self._pairs.update(new)
        ends, slopes = map(np.concatenate, zip(*map(self._rows, new), strict=True))
        self._ends, self._slopes = np.vstack([self._ends, ends]), np.vstack([self._slopes, slopes])
        weights = np.tile([-1.0, 1.0], (len(ends), 1))
        return self.ratios(self._points)[-len(ends) :], self._shape.by_free_vertices(
            ends, weights, slopes
        )

    def _rows(self, pair: tuple[int, ...]) -> tuple[Ints, Floats]:
        from scipy.optimize import nnls

        first, second = self._shape.roles.skeleton.facets[list(pair)]
        ends = np.array([(a, b) for a in first for b in second if a != b])
        size = self._shape.sizes[ends].min()
        offsets = (self._points[ends[:, 1]] - self._points[ends[:, 0]]) / size
        # The point of their convex hull that is nearest zero gives the plane of widest margin.
        weights = nnls(
            np.vstack([offsets.T, np.ones(len(ends))]), np.eye(offsets.shape[1] + 1)[-1]
        )[0]
        slope = unit(weights @ offsets) / (NARROWEST_GAP[offsets.shape[1]] * size)
        return ends, np.tile(slope, (len(ends), 1))

    def ratios(self, points: Floats) -> Floats:
        """Each row's distance over the narrowest gap, with the skeleton at `points`."""
        return ((points[self._ends[:, 1]] - points[self._ends[:, 0]]) * self._slopes).sum(axis=1)
