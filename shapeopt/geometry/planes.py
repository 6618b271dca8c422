"""The planes in which sliding facets lie, found in spite of rounded coordinates."""

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.surface import Surface, neighbours, range_projectors
from shapeopt.geometry.vectors import angle_between, dot, norm, times, unit

# A boundary that turns by more than this has a corner, however coarse its mesh is.
_CORNER = 0.25
# How far a vertex may be from its plane, in the plane's width. Rounding goes by the size of the
# whole mesh, so a small plane in a large mesh gets more, up to a limit.
_OF_PLANE, _OF_MESH, _MOST_OF_PLANE = 2e-4, 2e-5, 5e-3
_EXACT = 1e-12
# Normals span another direction from this ratio of their tensor's eigenvalues on.
_INDEPENDENT = 1e-8


class Planes:
    """Connected sets of facets that are flat as a whole.

    The angle between two small facets says little, since rounding alone can make it large. So each
    smooth piece is taken whole, and cut at its sharpest kinks for as long as it is not flat.

    Attributes:
        labels: The number of each facet's plane.
        normals: The unit normal of each facet's plane.
    """

    def __init__(self, points: Floats, facets: Ints) -> None:
        self._surface = surface = Surface(points, facets)
        pairs, agree = neighbours(facets)
        first, second = surface.facet_normals[pairs.T]
        turns = angle_between(first, np.where(agree[:, None], second, -second))
        joined = turns < _CORNER
        while True:
            self.labels = components(len(facets), *pairs[joined].T)
            owners = self.labels[pairs[:, 0]]
            doubtful = joined & ~self._fit()[owners]
            if not doubtful.any():
                break
            sharpest = np.zeros(len(facets))
            np.maximum.at(sharpest, owners[doubtful], turns[doubtful])
            joined &= ~(doubtful & (turns >= sharpest[owners] / 2))
        self._kinks = pairs[(turns < _CORNER) & (owners != self.labels[pairs[:, 1]])]

    def _fit(self) -> Bools:
        """Lay a plane through each set of facets. Returns which sets are flat."""
        surface, labels = self._surface, self.labels
        corners, areas = surface.points[surface.facets], surface.area_normals
        leaders = np.unique(labels, return_index=True)[1]
        sums = np.zeros((len(leaders), areas.shape[1]))
        np.add.at(sums, labels, areas * np.sign(dot(areas, areas[leaders][labels]))[:, None])
        self.normals = unit(sums)[labels]
        heights = dot(corners, self.normals[:, None])
        low, high = _bounds(heights, labels, len(leaders))
        self._heights = heights - ((low + high) / 2)[labels, None]
        near, far = _bounds(corners, labels, len(leaders))
        widths, whole = norm(far - near), np.ptp(surface.points, axis=0).max()
        allowed = np.clip(_OF_MESH * whole, _OF_PLANE * widths, _MOST_OF_PLANE * widths)
        return (high - low) / 2 <= allowed

    def curved(self, tags: Ints) -> Bools:
        """The facets that have a slight kink at every vertex of their plane.

        `tags` has a row for each facet. A kink between facets whose rows differ is meant.
        """
        facets = self._surface.facets
        same = (tags[self._kinks[:, 0]] == tags[self._kinks[:, 1]]).all(axis=1)
        first, second = facets[self._kinks[same].T]
        bent = np.zeros(len(self._surface.points), bool)
        bent[first[(first[:, :, None] == second[:, None, :]).any(axis=2)]] = True
        return (np.bincount(self.labels, ~bent[facets].all(axis=1)) == 0)[self.labels]

    def across(self) -> Floats:
        """For each point, the projector onto the normals of the planes that it is in."""
        return self.across_groups(self._surface.facets, len(self._surface.points))

    def across_groups(self, members: Ints, count: int) -> Floats:
        """The same for `count` other things, such as edges, which `members` lists by facet."""
        return range_projectors(self._tensors(members, count), _INDEPENDENT)

    def _tensors(self, members: Ints, count: int) -> Floats:
        normals = self.normals
        tensors = np.zeros((count, normals.shape[1], normals.shape[1]))
        np.add.at(tensors, members, (normals[:, :, None] * normals[:, None, :])[:, None])
        return tensors

    def flattened(self) -> Floats:
        """The points, each moved the shortest way into its planes."""
        points, facets = self._surface.points, self._surface.facets
        if np.abs(self._heights).max(initial=0) <= _EXACT * np.abs(points).max():
            return points
        excess = np.zeros_like(points)
        np.add.at(excess, facets, self._heights[:, :, None] * self.normals[:, None])
        inverses = np.linalg.pinv(self._tensors(facets, len(points)), _INDEPENDENT, hermitian=True)
        return points - times(inverses, excess)


def _bounds(values: Floats, labels: Ints, count: int) -> tuple[Floats, Floats]:
    """The least and the greatest value at the corners of each set of facets."""
    low, high = (np.full((count, *values.shape[2:]), start) for start in (np.inf, -np.inf))
    np.minimum.at(low, labels, values.min(axis=1))
    np.maximum.at(high, labels, values.max(axis=1))
    return low, high
