"""Where new holes are worth a trial."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.balls import Balls
from shapeopt.geometry.trees import search_tree
from shapeopt.meshing.regions import Regions
from shapeopt.meshing.sizes import measures
from shapeopt.meshing.walls import OUTSIDE
from shapeopt.problem.densities import Densities
from shapeopt.run.incisions import Candidate

# In cell sizes, by dimension: the least radius, and the least wall round a hole.
_RADIUS, _WALL = {2: 1.5, 3: 1.2}, {2: 1.2, 3: 1.0}
# A hole's radius is at most this share of its depth, and the next one is as far away as it is wide.
_OF_DEPTH, _SPACING = 0.35, 1.8
# The holes of one trial take at most this share of their region, since the estimate is local.
_OF_VOLUME = 0.1
# A place that gains less for its volume than this share of the best waits for a later trial.
_OF_BEST = 0.3
_SMOOTHING = 3


class Room(NamedTuple):
    """The least `wall` and `gap` that the constraints allow, and where they allow a boundary."""

    wall: float
    gap: float
    allows: Callable[[Floats], Bools]


def holes(regions: Regions, sizes: Floats, densities: Densities, room: Room) -> list[Candidate]:
    """Balls that keep clear of each other and of all walls, in the region where they gain most."""
    found = [
        _in_region(regions, region, sizes, densities, room) for region in range(len(regions.tags))
    ]
    return max(found, key=lambda candidates: sum(candidate.gain for candidate in candidates))


def _in_region(
    regions: Regions, region: int, sizes: Floats, densities: Densities, room: Room
) -> list[Candidate]:
    data, ours, dimension = regions.data, regions.of_cells == region, regions.data.dimension
    if (target := regions.across(region, data.points[data.cells[ours][0, 0]])) is None:
        return []
    after = None if target == OUTSIDE else regions.tags[target]
    volumes = measures(data.points, data.cells) * ours
    gains, rims = (
        _at_vertices(data.cells, volumes, terms * ours)
        for terms in densities.gains(regions.tags[region], after, dimension)
    )
    points, walls = data.points, regions.walls
    depths = search_tree(np.vstack([regions.facet_centres, points[np.unique(walls.facets)]])).query(
        points
    )[0]
    least = np.maximum(_RADIUS[dimension] * sizes, room.gap / 2)
    wall = np.maximum(_WALL[dimension] * sizes, room.wall)
    radii = np.minimum(_OF_DEPTH * depths, depths - wall)
    radii = np.maximum(radii, least)
    gains = gains - rims / radii**2
    if (gains <= 0).any():
        radii = np.maximum(
            np.minimum(radii, search_tree(points[gains <= 0]).query(points)[0]), least
        )
    fitting = np.flatnonzero((gains > 0) & (depths >= radii + wall))
    fitting = fitting[room.allows(points[fitting])]
    fitting = fitting[gains[fitting] >= _OF_BEST * gains[fitting].max(initial=0)]

    hollows = (np.pi if dimension == 2 else 4 * np.pi / 3) * radii**dimension
    # Single precision keeps rounding, and so the number of ranks, from breaking ties.
    waiting = fitting[
        np.lexsort([*points[fitting].T, -(gains * radii)[fitting].astype(np.float32)])
    ]
    found, left = [], _OF_VOLUME * volumes.sum()
    while len(waiting) and left > 0:
        best = waiting[0]
        found.append(
            Candidate(Balls(points[[best]], radii[[best]], region), gains[best] * hollows[best])
        )
        left -= hollows[best]
        reach = radii[waiting] + radii[best]
        apart = np.linalg.norm(points[waiting] - points[best], axis=1)
        waiting = waiting[apart >= np.maximum(_SPACING * reach, reach + wall[waiting])]
    return found


def _at_vertices(cells: Ints, volumes: Floats, integrals: Floats) -> Floats:
    """The mean density over the few rings of cells round each vertex; 0 outside the region."""
    count, corners = cells.shape
    members = sp.csr_array(
        (np.repeat(volumes > 0, corners) * 1.0, (cells.ravel(), np.arange(count).repeat(corners)))
    )
    weights = np.maximum(members @ volumes, 1e-300)
    for _ in range(_SMOOTHING):
        values = members @ integrals / weights
        integrals = volumes * (values @ members) / corners
    return values
