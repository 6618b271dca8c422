"""The sizes that a new mesh can honour, given what must be kept of the old one."""

import math
from itertools import combinations

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.clearance import ROUND, clearances
from shapeopt.geometry.index_rows import distinct_rows
from shapeopt.geometry.smooth.curves import SmoothCurves
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.vectors import norm
from shapeopt.meshing.walls import OUTSIDE, Walls

# Below the feature angle, so that the next remeshing does not take a smooth bend for corners.
_TURN_PER_EDGE = 0.5
_MOST_REFINEMENT_AT_BENDS = 3
_SLACK_AT_KEPT_EDGES = 1.5
_GROWTH = 0.4
# One layer of cells that are this many times as long as a wall is thick is still fair.
_CELL_OVER_WALL = 3
# This puts about six facets round a rod.
_CELL_OVER_ROD = 0.5


def edges_of(simplices: Ints) -> Ints:
    pairs = list(combinations(range(simplices.shape[1]), 2))
    return distinct_rows(simplices[:, pairs].reshape(-1, 2))[0]


def edge_lengths(points: Floats, edges: Ints) -> Floats:
    return norm(points[edges[:, 1]] - points[edges[:, 0]])


def mean_edge_lengths(points: Floats, edges: Ints) -> Floats:
    """The mean length of the edges at each vertex; infinite where there are none."""
    counts = np.bincount(edges.ravel(), minlength=len(points))
    totals = np.bincount(edges.ravel(), np.repeat(edge_lengths(points, edges), 2), len(points))
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.inf)


def measured_sizes(points: Floats, cells: Ints, facets: Ints) -> Floats:
    """The mean length of each vertex's edges; on a boundary, of those along it."""
    sizes = np.zeros(len(points))
    for simplices in (cells, facets):
        ends = simplices[:, list(combinations(range(simplices.shape[1]), 2))].reshape(-1, 2)
        lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        counts = np.bincount(ends.ravel(), minlength=len(points))
        sums = np.bincount(ends.ravel(), np.repeat(lengths, 2), len(points))
        sizes = np.where(counts > 0, sums / np.maximum(counts, 1), sizes)
    return sizes


def measures(points: Floats, cells: Ints) -> Floats:
    spans = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.abs(np.linalg.det(spans)) / math.factorial(points.shape[1])


def implied_cell_count(points: Floats, cells: Ints, sizes: Floats) -> float:
    """How many regular simplices of these sizes fill the cells."""
    dimension = points.shape[1]
    regular = math.sqrt((dimension + 1) / 2**dimension) / math.factorial(dimension)
    return float((measures(points, cells) / sizes[cells].mean(axis=1) ** dimension).sum() / regular)


def attainable_sizes(
    sizes: Floats, cells: Ints, walls: Walls, curves: SmoothCurves, curvatures: Floats
) -> Floats:
    """Adapt the sizes to tight bends and to edges that stay, and gradually around those."""
    points, edges = walls.points, edges_of(cells)
    fixed = edges_of(walls.facets[~walls.movable])
    floors = np.nan_to_num(mean_edge_lengths(points, fixed), posinf=0) / _SLACK_AT_KEPT_EDGES
    sizes = -_capped(-sizes, -floors, points, edges)

    present = mean_edge_lengths(points, edges_of(walls.facets[walls.movable]))
    resolving = _TURN_PER_EDGE / np.maximum(curvatures, _TURN_PER_EDGE / sizes.max())
    caps = np.max([resolving, present, sizes / _MOST_REFINEMENT_AT_BENDS], axis=0)
    caps = np.minimum(
        caps, np.maximum(_fitting_sizes(walls, sizes), sizes / _MOST_REFINEMENT_AT_BENDS)
    )
    between_corners = curves.segments[curves.corners[curves.segments].all(axis=1)]
    kept = distinct_rows(np.concatenate([fixed, between_corners]))[0]
    caps = np.minimum(caps, _SLACK_AT_KEPT_EDGES * mean_edge_lengths(points, kept))
    return _capped(sizes, caps, points, edges)


def _fitting_sizes(walls: Walls, sizes: Floats) -> Floats:
    """The largest cells that suit thin walls, rods and tunnels; infinite elsewhere."""
    surface, used = Surface(walls.points, walls.facing_one_way()), np.unique(walls.facets)
    vertices, sides = np.tile(used, 2), np.repeat([-1, 1], len(used))
    outside = (sides > 0) & np.isin(vertices, walls.facets[walls.subdomains.min(axis=1) == OUTSIDE])
    directions = sides[:, None] * surface.normals[vertices]
    found = clearances(surface, vertices, directions, 2 * sizes[vertices])
    shares = np.where(outside[found.probes], np.inf, _CELL_OVER_WALL)
    shares[found.roundness > ROUND] = _CELL_OVER_ROD
    ends, result = (
        np.column_stack([vertices[found.probes], surface.facets[found.facets]]),
        np.full(len(sizes), np.inf),
    )
    np.minimum.at(result, ends, (shares * found.distances)[:, None])
    return result


def _capped(values: Floats, caps: Floats, points: Floats, edges: Ints) -> Floats:
    """Values under their caps, which rise no faster than `_GROWTH` away from where a cap binds."""
    starts, ends = np.concatenate([edges, edges[:, ::-1]]).T
    rises = np.tile(_GROWTH * edge_lengths(points, edges), 2)
    lowered, values = caps < values, np.minimum(caps, values)
    while lowered.any():
        before, spreading = values.copy(), lowered[starts]
        np.minimum.at(values, ends[spreading], before[starts[spreading]] + rises[spreading])
        lowered = values < before
    return values
