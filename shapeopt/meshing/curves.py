"""Smooth curves, cut at their corners into chains and measured in wanted edge lengths."""

from collections.abc import Iterator

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE, FLAT_ANGLE, SmoothCurves
from shapeopt.geometry.vectors import angle_between, norm, unit
from shapeopt.meshing.walls import Walls


class Chains:
    """The chosen segments, laid end to end along one coordinate that grows by 1 per wanted edge.

    Segment `i` in that order runs from vertex `edges[i, 0]` at `marks[i]` to `edges[i, 1]` at
    `marks[i + 1]`. Chain `c` is the segments from `bounds[c]` up to `bounds[c + 1]`.
    """

    def __init__(self, curves: SmoothCurves, chosen: Bools, pinned: Bools, sizes: Floats) -> None:
        self._curves = curves
        chains = list(_walk(curves, chosen, pinned))
        entries = np.array([entry for chain in chains for entry in chain], dtype=np.int64)
        self.segments, self.backward = entries // 2, entries % 2 == 1
        self.edges = curves.segments.ravel()[np.column_stack([entries, entries ^ 1])]
        self.bounds = np.cumsum([0, *map(len, chains)])
        self._sizes = sizes[self.edges]
        start, end = curves.points[self.edges.T]
        middle = curves.midpoints(self.segments)
        lengths = norm(middle - start) + norm(end - middle)
        # The size is linear along a segment; the offset keeps its growth away from 0 / 0.
        self._growth = np.log(self._sizes[:, 1] / self._sizes[:, 0]) + 1e-100
        steps = lengths / self._sizes[:, 0] * self._growth / np.expm1(self._growth)
        self.marks = np.concatenate([[0], np.cumsum(steps)])
        self.chain_of = np.repeat(np.arange(len(chains)), np.diff(self.bounds))

    def at(self, marks: Floats) -> tuple[Floats, Floats]:
        """The positions and the sizes at these coordinates."""
        index = self.index_at(marks)
        share = (marks - self.marks[index]) / (self.marks[index + 1] - self.marks[index])
        t = np.expm1(share * self._growth[index]) / np.expm1(self._growth[index])
        positions = self._curves.at(self.segments[index], np.where(self.backward[index], 1 - t, t))
        return positions, (1 - t) * self._sizes[index, 0] + t * self._sizes[index, 1]

    def index_at(self, marks: Floats) -> Ints:
        return np.searchsorted(self.marks[1:-1], marks, side="right")

    def edge_counts(self) -> Ints:
        """How many edges each chain should have; enough that loops and lenses stay open."""
        first, last = self.bounds[:-1], self.bounds[1:] - 1
        start, end = self._curves.points[self.edges.T]
        directions = unit(end - start)
        turns = angle_between(directions, directions[first[self.chain_of]])
        bent = np.bincount(self.chain_of, turns > FLAT_ANGLE, len(first)) > 0
        least = np.where(self.edges[first, 0] == self.edges[last, 1], 3, 1 + bent)
        return np.maximum(np.rint(np.diff(self.marks[self.bounds])).astype(np.int64), least)

    def tips(self) -> list[int]:
        """Vertices that are corners at the wanted size, though rounded by bunched vertices."""
        marks = self.marks[:-1]
        low, high = (self.marks[self.bounds[self.chain_of + k]] for k in (0, 1))
        inner = np.flatnonzero((marks - low > 0.5) & (high - marks > 0.5))
        marks, vertices = marks[inner], self.edges[inner, 0]
        here = self._curves.points[vertices]
        behind, ahead = self.at(marks - 0.5)[0], self.at(marks + 0.5)[0]
        turns = angle_between(unit(here - behind), unit(ahead - here))
        near = np.searchsorted(marks, [marks - 1, marks + 1])
        return [
            vertices[i]
            for i in np.flatnonzero(turns > FEATURE_ANGLE)
            if near[0, i] + turns[near[0, i] : near[1, i]].argmax() == i
        ]


def chains_of(curves: SmoothCurves, chosen: Bools, pinned: Bools, sizes: Floats) -> Chains:
    """The chains between pinned vertices, corners and tips."""
    pinned = pinned.copy()
    pinned[Chains(curves, chosen, pinned, sizes).tips()] = True
    return Chains(curves, chosen, pinned, sizes)


def _walk(curves: SmoothCurves, chosen: Bools, pinned: Bools) -> Iterator[list[int]]:
    """Each chain, as the ends by which its segments are entered."""
    vertices = curves.segments.ravel()
    onward = np.where(pinned[vertices], -1, curves.onward)
    # Open chains come first. A loop starts where it bends most, since that vertex is kept.
    starts = np.lexsort([-curves.curvatures[vertices].astype(np.float32), onward >= 0])
    waiting = chosen.copy()
    for entry in starts.tolist():
        chain = []
        while entry >= 0 and waiting[entry // 2]:
            waiting[entry // 2] = False
            chain.append(entry)
            entry = onward[entry ^ 1]
        if chain:
            yield chain


def remesh_curves(walls: Walls, curves: SmoothCurves, sizes: Floats) -> Walls:
    """The walls of a 2D mesh, with the movable ones divided anew."""
    fixed = np.flatnonzero(~walls.movable)
    points, facets, parents = [walls.points], [walls.facets[fixed]], [fixed]
    chains = chains_of(curves, walls.movable, curves.corners, sizes)
    point_count = len(walls.points)
    for chain, count in enumerate(chains.edge_counts()):
        first, stop = chains.bounds[chain : chain + 2]
        marks = np.linspace(chains.marks[first], chains.marks[stop], count + 1)
        points.append(chains.at(marks[1:-1])[0])
        between = point_count + np.arange(count - 1)
        path = np.concatenate([chains.edges[first, :1], between, chains.edges[stop - 1, 1:]])
        segments = np.column_stack([path[:-1], path[1:]])
        facets.append(segments[:, ::-1] if chains.backward[first] else segments)
        parents.append(np.full(count, chains.segments[first]))
        point_count += count - 1
    return walls.remade(np.concatenate(points), np.concatenate(facets), np.concatenate(parents))
