"""Taking slivers out of a closed surface by merging vertices."""

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.vectors import area_normals, dot, norm, unit

_SLIVER = 0.3
# The cosine of the most that a merge may turn a triangle.
_ALIKE = 0.8


def without_slivers(points: Floats, triangles: Ints, kept: Ints) -> tuple[Ints, Ints]:
    """New triangles, and the old one that each was. The vertices `kept` stay."""
    parents = np.arange(len(triangles))
    while True:
        incidence, busy = Surface(points, triangles).incidence, np.zeros(len(points), bool)
        stars = np.split(incidence.indices, incidence.indptr[1:-1])
        heirs = np.arange(len(points))
        for gone in np.setdiff1d(triangles[_quality(points[triangles]) < _SLIVER], kept):
            star = triangles[stars[gone]]
            if busy[star].any():
                continue
            ring, best = np.setdiff1d(star, gone), _quality(points[star]).min()
            for heir in ring:
                # Any further common neighbour would pinch the surface.
                if len(np.intersect1d(ring, triangles[stars[heir]])) != 3:
                    continue
                before = star[(star != heir).all(axis=1)]
                after = points[np.where(before == gone, heir, before)]
                alike = dot(unit(area_normals(points[before])), unit(area_normals(after))) > _ALIKE
                if alike.all() and (quality := _quality(after).min()) > best:
                    heirs[gone], best, busy[star] = heir, quality, True
        if not busy.any():
            return triangles, parents
        triangles = heirs[triangles]
        whole = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
        triangles, parents = triangles[whole], parents[whole]


def _quality(corners: Floats) -> Floats:
    sides = corners - np.roll(corners, 1, axis=1)
    return 4 * np.sqrt(3) * norm(area_normals(corners)) / dot(sides, sides).sum(axis=1)
