"""The piecewise smooth surface through the vertices of a triangulation."""

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.index_rows import (
    components,
    distinct_rows,
    facets_of,
    find_rows,
    next_side,
    paired,
)
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE, FLAT_ANGLE, SmoothCurves
from shapeopt.geometry.smooth.quadrics import fit_quadrics
from shapeopt.geometry.surface import neighbours, oriented
from shapeopt.geometry.vectors import angle_between, area_normals, dot, norm, unit

_NEWTON_STEPS = 4
_LONGEST_WALK = 300


def curved_midpoints(points: Floats, facets: Ints, patches: Ints, edges: Ints) -> Floats:
    """The midpoints of `edges` on the smooth curve or surface through the facets' vertices.

    Corners, creases and flat parts are kept; circles and spheres are reproduced. An edge that
    belongs to no facet stays straight.
    """
    midpoints = points[edges].mean(axis=1)
    if not len(facets) or not len(edges):
        return midpoints
    sharp = np.zeros(len(points), dtype=bool)
    shape: SmoothCurves | SmoothSurface
    if facets.shape[1] == 2:
        shape, found = SmoothCurves(points, facets, patches, sharp), find_rows(edges, facets)
    else:
        shape = SmoothSurface(points, facets, patches, sharp)
        found = find_rows(edges, shape.edges)
    midpoints[found >= 0] = shape.midpoints(found[found >= 0])
    return midpoints


class SmoothSurface:
    """Over each triangle, the zero set of a linear blend of the quadrics at its corners.

    Creases lie where the surface folds by more than the feature angle, ends, branches, changes
    patch, or leaves a plane, and between `sharp` vertices. They are `curves` of their own and cut
    the surface into `sheets`. `triangles` are the given ones, oriented alike within each sheet.

    Side `k` of triangle `t` runs from its corner `k` to the next, and has the number `3 t + k`.
    """

    def __init__(self, points: Floats, triangles: Ints, patches: Ints, sharp: Bools) -> None:
        self.points = points
        self.triangles = triangles = _oriented(points, triangles, patches)
        self.normals = unit(area_normals(points[triangles]))
        sides = facets_of(triangles, 2)
        self.edges, self.edge_of_side = distinct_rows(sides)
        self._side_of_edge = np.unique(self.edge_of_side, return_index=True)[1]

        first, second = paired(self.edge_of_side)
        agree = sides[first, 0] == sides[second, 1]
        folds = _folds(self.normals, first // 3, second // 3, agree)
        gentle = folds <= FEATURE_ANGLE
        smooth = gentle & (patches[first // 3] == patches[second // 3])
        smooth &= agree & ~sharp[sides[first]].all(axis=1)
        flat = _flat_triangles(triangles, first[smooth], second[smooth], folds[smooth])
        curved = ~flat[first // 3] & ~flat[second // 3]
        smooth &= curved | (folds < FLAT_ANGLE)
        seams = self.edge_of_side[first[gentle & curved & ~smooth]]
        first, second = first[smooth], second[smooth]

        self.sheets = components(len(triangles), first // 3, second // 3)
        self._neighbours = np.full(len(sides), -1)
        self._neighbours[first], self._neighbours[second] = second // 3, first // 3
        self.creases = np.unique(self.edge_of_side[self._neighbours < 0])
        tips = sharp | self._cone_tips()
        self.curves = SmoothCurves(
            points, self.edges[self.creases], np.zeros_like(self.creases), tips
        )
        self.corners = tips | self.curves.corners
        self._fit(first, second, tips)
        # A border between patches may zigzag; then the surface says more than the curve does.
        segments = np.searchsorted(self.creases, seams)
        self.curves.bend_through(segments, self._lift(seams, self.curves.midpoints(segments)))

    def _cone_tips(self) -> Bools:
        """Vertices off the creases whose angles fall short of a full turn."""
        corners = self.points[self.triangles]
        ahead, behind = (unit(np.roll(corners, shift, axis=1) - corners) for shift in (-1, 1))
        angles = angle_between(ahead, behind).ravel()
        total = np.bincount(self.triangles.ravel(), angles, len(self.points))
        tips = (total > 0) & (total < 2 * np.pi - FEATURE_ANGLE)
        tips[self.edges[self.creases]] = False
        return tips

    def _fit(self, first: Ints, second: Ints, tips: Bools) -> None:
        """Fit one quadric to each fan of triangles that no crease or tip interrupts."""
        vertices = self.triangles.ravel()
        here = np.concatenate([first, next_side(first)])
        there = np.concatenate([next_side(second), second])
        linked = ~tips[vertices[here]]
        self._fans = components(len(vertices), here[linked], there[linked]).reshape(-1, 3)
        owners = vertices[np.unique(self._fans, return_index=True)[1]]
        self._fan_normals, self._forms = fit_quadrics(self.points[owners], self._fans)
        self.curvatures = self.curves.curvatures.copy()
        bending = 2 * np.abs(np.linalg.eigvalsh(self._forms)).max(axis=1)
        np.maximum.at(self.curvatures, owners, bending)

    def midpoints(self, edges: Ints) -> Floats:
        """The midpoints of the edges with these numbers."""
        midpoints = self._lift(edges, self.points[self.edges[edges]].mean(axis=1))
        creased = np.isin(edges, self.creases)
        midpoints[creased] = self.curves.midpoints(np.searchsorted(self.creases, edges[creased]))
        return midpoints

    def _lift(self, edges: Ints, midpoints: Floats) -> Floats:
        triangles, side = np.divmod(self._side_of_edge[edges], 3)
        weights = (1 - np.eye(3)[(side + 2) % 3]) / 2
        start, end = self.points[self.edges[edges].T]
        return self.project(midpoints, triangles, weights, norm(end - start) / 4)[0]

    def project(
        self, positions: Floats, triangles: Ints, weights: Floats, reach: Floats
    ) -> tuple[Floats, Floats]:
        """Move positions, by at most `reach`, onto the surface; also give its normals there."""
        fans = self._fans[triangles]
        normals, forms = self._fan_normals[fans], self._forms[fans]
        offsets = positions[:, None] - self.points[self.triangles[triangles]]
        shift = np.zeros_like(positions)
        for _ in range(_NEWTON_STEPS):
            moved = offsets + shift[:, None]
            bent = np.einsum("pkij,pkj->pki", forms, moved)
            level = dot(weights, dot(normals - bent, moved))
            gradient = np.einsum("pk,pki->pi", weights, normals - 2 * bent)
            shift -= (level / np.maximum(dot(gradient, gradient), 0.1))[:, None] * gradient
            shift *= (reach / np.maximum(norm(shift), reach))[:, None]
        return positions + shift, unit(gradient)

    def locate(self, positions: Floats, starts: Ints) -> tuple[Ints, Floats]:
        """The triangles under nearby positions, and barycentric weights.

        Walking from `starts` without crossing a crease never confuses the sides of a thin body.
        """
        triangles, previous = starts.copy(), np.full(len(starts), -1)
        walking = np.arange(len(starts))
        for _ in range(_LONGEST_WALK):
            here = triangles[walking]
            beyond = self._neighbours.reshape(-1, 3)[here][:, [1, 2, 0]]
            weights = self._barycentric(positions[walking], here)
            weights[(beyond < 0) | (beyond == previous[walking, None])] = 0
            leaving = weights.min(axis=1) < -1e-9
            walking = walking[leaving]
            if not len(walking):
                break
            previous[walking] = here[leaving]
            triangles[walking] = beyond[leaving, weights[leaving].argmin(axis=1)]
        weights = self._barycentric(positions, triangles).clip(min=0)
        return triangles, weights / weights.sum(axis=1, keepdims=True)

    def _barycentric(self, positions: Floats, triangles: Ints) -> Floats:
        spokes = self.points[self.triangles[triangles]] - positions[:, None]
        normals = self.normals[triangles, None]
        areas = dot(np.cross(spokes[:, [1, 2, 0]], spokes[:, [2, 0, 1]]), normals)
        return areas / areas.sum(axis=1, keepdims=True)


def _folds(normals: Floats, first: Ints, second: Ints, agree: Bools) -> Floats:
    """The angle between paired triangles, whether or not their orientations agree."""
    return angle_between(normals[first], np.where(agree, 1, -1)[:, None] * normals[second])


def _oriented(points: Floats, triangles: Ints, patches: Ints) -> Ints:
    pairs, agree = neighbours(triangles)
    first, second = pairs.T
    folds = _folds(unit(area_normals(points[triangles])), first, second, agree)
    smooth = (folds <= FEATURE_ANGLE) & (patches[first] == patches[second])
    return oriented(triangles, (pairs[smooth], agree[smooth]))


def _flat_triangles(triangles: Ints, first: Ints, second: Ints, folds: Floats) -> Bools:
    """The planar stretches that surround a vertex or fill a sheet, unlike a cylinder's strips."""
    level = folds < FLAT_ANGLE
    planes = components(len(triangles), first[level] // 3, second[level] // 3)
    flat = np.ones(len(triangles), dtype=bool)
    flat[planes[first[~level] // 3]] = flat[planes[second[~level] // 3]] = False
    folded = np.ones(triangles.size, dtype=bool)
    folded[first[level]] = folded[second[level]] = False
    surrounded = ~np.isin(triangles, facets_of(triangles, 2)[folded])
    flat[planes[surrounded.any(axis=1)]] = True
    return flat[planes]
