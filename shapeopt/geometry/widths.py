"""The widths of walls and gaps.

Each is measured twice: along the normal, and as the diameter of the ball that sits halfway along
that ray. The ray alone would miss a notch, and let a round hole shrink to a Reuleaux triangle. The
balls alone would all touch the same few bumps, and leave the rest of the boundary unguarded.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.closest import nearest_to_origin
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.surface import Surface, neighbours
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import dot, norm, unit

# The facets that are tried round a point, by the dimension of space.
_CANDIDATES = {2: 4, 3: 6}
_MOST_POINTS = 40
# In barycentric coordinates, so that a ray through an edge still hits.
_BESIDE = 0.01
# A ball touches where no edge leads towards its centre with more than this cosine.
_TOUCHING = 0.3
# Sides that are far from parallel form a corner, and not a wall. They count more and more between
# these cosines, which are those of corners of 73° and 50°.
_COSINES = (0.3, 0.65)
# In a ball's radius: from where its far touch is looked for, and below what that adds anything.
_AHEAD, _SMALLER = 0.1, 0.996
# Normals are averaged over this share of the least width, or a wrinkle would swing a long ray far.
_AVERAGING = 0.25


class Rays(NamedTuple):
    """Each starts in the middle of some points. `spacing` is the size of the facets near it."""

    starts: Ints
    directions: Floats
    reach: Floats
    spacing: Floats


class Across(NamedTuple):
    """Widths, each from the start of one of the `rays` to a point with `weights` on a facet.

    Attributes:
        near, far: The gradients of the width by those two points.
        shares: How much it counts as a width and not as a corner, from 0 to 1.
    """

    rays: Ints
    facets: Ints
    weights: Floats
    lengths: Floats
    near: Floats
    far: Floats
    shares: Floats
    centres: Floats

    def only(self, rows: Bools | Ints) -> "Across":
        return Across._make(column[rows] for column in self)


def steady_normals(surface: Surface, least: float) -> Floats:
    """The facets' normals, averaged up to the creases."""
    normals, pairs = surface.facet_normals, neighbours(surface.facets)[0]
    pairs = pairs[dot(*normals[pairs.T]) > np.cos(FEATURE_ANGLE)]
    middles = surface.points[surface.facets].mean(axis=1)[pairs.T]
    links = (_AVERAGING * least / norm(middles[0] - middles[1])) ** 2 * surface.areas[pairs].mean(
        axis=1
    )
    graph = sp.csr_array((links, tuple(pairs.T)), (len(normals),) * 2)
    matrix = sp.diags_array(surface.areas) + laplacian(graph + graph.T)
    return unit(splu(sp.csc_array(matrix)).solve(surface.area_normals))


def widths_along(surface: Surface, rays: Rays) -> Across:
    origins = surface.points[rays.starts].mean(axis=1)
    tree = search_tree(surface.points[surface.facets].mean(axis=1))
    straight = _straight(surface, tree, origins, rays)
    round_ = _of_balls(surface, tree, straight)
    both = Across._make(map(np.concatenate, zip(straight, round_, strict=True)))
    return both.only(both.shares > 0)


def _of_balls(surface: Surface, tree: KDTree, straight: Across) -> Across:
    """The widths that are less than those along their rays."""
    centres, radii = straight.centres, straight.lengths / 2
    ways = unit(
        np.einsum("pk,pkd->pd", straight.weights, surface.points[surface.facets[straight.facets]])
        - centres
    )
    count = min(_CANDIDATES[centres.shape[1]], len(surface.facets))
    facets = tree.query(centres + _AHEAD * radii[:, None] * ways, k=range(1, count + 1))[1].ravel()
    balls = np.arange(len(centres)).repeat(count)
    spokes = surface.points[surface.facets[facets]] - centres[balls, None]
    # A facet's plane is no farther than the facet, and mostly too far already.
    close = np.abs(dot(spokes[:, 0], surface.facet_normals[facets])) < _SMALLER * radii[balls]
    balls, facets, spokes = balls[close], facets[close], spokes[close]
    weights = nearest_to_origin(spokes)
    offsets = np.einsum("pk,pkd->pd", weights, spokes)
    shares = np.interp(dot(unit(offsets), ways[balls]), _COSINES, [0, 1])
    lengths = radii[balls] + norm(offsets)
    found = Across(
        straight.rays[balls],
        facets,
        weights,
        lengths,
        -ways[balls],
        unit(offsets),
        shares,
        centres[balls],
    )
    found = found.only((norm(offsets) < _SMALLER * radii[balls]) & (shares > 0))
    found = found.only(_is_tangent(surface, found))
    return found.only(_least(found.rays, found.lengths / found.shares))


def _straight(surface: Surface, tree: KDTree, origins: Floats, given: Rays) -> Across:
    """The rays that hit within their reach."""
    (_, directions, reach, spacing), firsts = given, surface.points[surface.facets[:, 0]]
    counts = np.clip(np.ceil(reach / spacing).astype(int), 1, _MOST_POINTS)
    rays = np.repeat(np.arange(len(origins)), counts)
    steps = (np.arange(len(rays)) - (np.cumsum(counts) - counts)[rays] + 0.5) / counts[rays]
    points = origins[rays] + (steps * reach[rays])[:, None] * directions[rays]
    count = min(_CANDIDATES[origins.shape[1]] + 1, len(firsts))
    facets, rays = tree.query(points, k=range(1, count + 1))[1].ravel(), rays.repeat(count)

    cosines = dot(directions[rays], surface.facet_normals[facets])
    heights = dot(firsts[facets] - origins[rays], surface.facet_normals[facets])
    lengths = heights / np.where(np.abs(cosines) > 1e-9, cosines, np.inf)
    ahead = (lengths > 1e-6 * spacing[rays]) & (lengths < reach[rays])
    rays, facets, lengths = rays[ahead], facets[ahead], lengths[ahead]
    offsets = origins[rays] + lengths[:, None] * directions[rays] - firsts[facets]
    weights = dot(surface.basis_gradients[facets], offsets[:, None])
    weights[:, 0] += 1
    hits = np.flatnonzero((weights >= -_BESIDE).all(axis=1))
    first = hits[_least(rays[hits], lengths[hits])]
    rays, facets, lengths = rays[first], facets[first], lengths[first]
    ways, normals = directions[rays], surface.facet_normals[facets]
    slopes = normals / dot(ways, normals)[:, None]
    shares = np.interp(np.abs(dot(ways, normals)), _COSINES, [0, 1])
    centres = origins[rays] + ways * lengths[:, None] / 2
    return Across(rays, facets, weights[first], lengths, -slopes, slopes, shares, centres)


def _is_tangent(surface: Surface, found: Across) -> Bools:
    """Whether the surface stays out of each ball, going on from where it touches."""
    vertices = surface.facets[found.facets, found.weights.argmax(axis=1)]
    rows, others = surface.links[vertices].tocoo().coords
    places = np.einsum("pk,pkd->pd", found.weights, surface.points[surface.facets[found.facets]])
    inward = -dot(unit(surface.points[others] - places[rows]), found.far[rows])
    enters = (found.weights.min(axis=1) < 1e-9)[rows] & (inward > _TOUCHING)
    return np.bincount(rows, enters, len(vertices)) == 0


def _least(groups: Ints, values: Floats) -> Ints:
    """The position of each group's least value."""
    order = np.lexsort([values, groups])
    return order[np.unique(groups[order], return_index=True)[1]]
