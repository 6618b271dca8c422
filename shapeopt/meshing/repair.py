"""Taking spikes, slivers and cracks off a boundary before it is meshed anew.

Corners flow by their curvature, and the edges that this makes short are merged. So a feature under
two cells wide retreats as a whole, as under a morphological opening or closing. A corner moves
only the way that the cost pushes it, so the tips that the cost wants stay.
"""

from dataclasses import replace

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.cavities import Cavities
from shapeopt.geometry.clearance import clearances
from shapeopt.geometry.corners import Corners, Push
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.vectors import area_normals, dot, norm, unit
from shapeopt.meshing.sizes import edge_lengths
from shapeopt.meshing.walls import OUTSIDE, Walls

# In cell sizes: edges at a corner are merged below the first, and never shrink below the second.
_SHORT, _SHORTEST = 0.5, 0.2
# A hole keeps this many vertices, by the dimension of space.
_FEWEST = {2: 6, 3: 14}
_MOST_SWEEPS = 200
# In cell sizes: how long before a wall is at its least width a retreating corner sees that.
_FORESIGHT = 1.5


def repaired(walls: Walls, sizes: Floats, push: Push) -> Walls:
    """The walls without the small features that the cost wants gone. Points keep their numbers."""
    used, facets = np.unique(walls.facets, return_inverse=True)
    own = replace(walls, points=walls.points[used], facets=facets.reshape(walls.facets.shape))
    push = push._replace(forces=push.forces[used], pinned=push.pinned[used])
    boundary = _Boundary(own, sizes[used], push)
    for _ in range(_MOST_SWEEPS):
        merged = boundary.merge_short_edges()
        if not boundary.flow() and not merged:
            break
    points = walls.points.copy()
    points[used] = boundary.walls.points
    return replace(boundary.walls, points=points, facets=used[boundary.walls.facets])


class _Boundary:
    def __init__(self, walls: Walls, sizes: Floats, push: Push) -> None:
        self.walls, self._sizes = walls.reoriented(walls.facing_one_way()), sizes
        self._freedom = walls.freedom() * ~push.pinned[:, None, None]
        self._pressures = self._corners().pressures(push.forces)
        inner = walls.facets[(walls.subdomains != OUTSIDE).all(axis=1)]
        self._wall, self._gaps = push.wall, np.full(len(sizes), push.gap)
        self._gaps[inner] = push.wall

    def _corners(self) -> Corners:
        free = Surface(self.walls.points, self.walls.facets[self.walls.free])
        return Corners(free, self._freedom)

    def _room(self, whole: Surface, corners: Corners) -> Floats:
        """How far each corner may retreat. At the bend of a thin wall it would break through."""
        sharp, room = (
            np.flatnonzero(corners.turns > FEATURE_ANGLE),
            np.full(len(self._sizes), np.inf),
        )
        least = np.maximum(
            np.where(corners.bends < 0, self._wall, self._gaps), _SHORT * self._sizes
        )
        reach = least + _FORESIGHT * self._sizes
        found = clearances(whole, sharp, unit(corners.pulls[sharp]), reach[sharp])
        faced = sharp[found.probes]
        room[faced] = found.distances - least[faced]
        return room

    def flow(self) -> bool:
        """Move each unwanted corner towards its neighbours, and tell if any has moved."""
        corners, whole = self._corners(), Surface(self.walls.points, self.walls.facets)
        free, moving = corners.surface, corners.unwanted(self._pressures) | corners.jagged
        moving &= ~Cavities(free, self._freedom, self._sizes).tiny
        if not moving.any():
            return False
        room = self._room(whole, corners)
        spare = (
            edge_lengths(whole.points, whole.edges)[:, None] - _SHORTEST * self._sizes[whole.edges]
        )
        np.minimum.at(room, whole.edges, spare)
        distances = moving * np.clip(room, 0, norm(corners.pulls)) / 2
        points = free.points + unit(corners.pulls) * distances[:, None]
        self.walls = replace(self.walls, points=points)
        return bool((distances > 0.01 * self._sizes).any())

    def merge_short_edges(self) -> bool:
        """Merge the ends of short edges at corners, no two near each other. Tells if any were."""
        walls, corners = self.walls, self._corners()
        whole, turns = Surface(walls.points, walls.facets), corners.turns
        edges = whole.edges[(turns[whole.edges] > FEATURE_ANGLE).any(axis=1)]
        edges = np.take_along_axis(
            edges, turns[edges].astype(np.float32).argsort(axis=1, kind="stable"), axis=1
        )
        edges = edges[self._room(whole, corners)[edges[:, 1]] > 0]
        lengths = edge_lengths(walls.points, edges) / self._sizes[edges].mean(axis=1)
        order = np.argsort(lengths.astype(np.float32), kind="stable")
        heirs, busy = np.arange(len(turns)), np.zeros(len(turns), bool)
        counts, fewest = np.bincount(whole.pieces), _FEWEST[walls.facets.shape[1]]
        for ends in edges[order[lengths[order] < _SHORT]]:
            if busy[ends].any() or counts[whole.pieces[ends[0]]] <= fewest:
                continue
            # The sharper end stays if it can.
            for gone, heir in (ends, ends[::-1]):
                star, heirs_star = (_facets_at(whole, vertex) for vertex in (gone, heir))
                if self._may_merge(gone, heir, star, heirs_star):
                    heirs[gone], busy[walls.facets[star]] = heir, True
                    counts[whole.pieces[gone]] -= 1
                    break
        facets = heirs[walls.facets]
        kept = np.flatnonzero((facets != np.roll(facets, 1, axis=1)).all(axis=1))
        self.walls = walls.remade(walls.points, facets[kept], kept)
        return bool(busy.any())

    def _may_merge(self, gone: int, heir: int, star: Ints, heirs_star: Ints) -> bool:
        """Whether that keeps the tags' borders and the topology, and turns no triangle over."""
        walls = self.walls
        facets = walls.facets[star]
        shared = (facets == heir).any(axis=1)
        if not self._freedom[gone].any() or set(walls.patches[star]) != set(
            walls.patches[star[shared]]
        ):
            return False
        if set(facets.flat) & set(walls.facets[heirs_star].flat) != set(facets[shared].flat):
            return False
        before = facets[~shared]
        after = np.where(before == gone, heir, before)
        normals = [unit(area_normals(walls.points[rows])) for rows in (before, after)]
        return facets.shape[1] == 2 or bool((dot(*normals) > 0.2).all())


def _facets_at(surface: Surface, vertex: int) -> Ints:
    incidence = surface.incidence
    return incidence.indices[incidence.indptr[vertex] : incidence.indptr[vertex + 1]]
