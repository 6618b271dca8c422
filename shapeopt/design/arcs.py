"""A polyline cut into arcs at its ends, branches, corners and held vertices."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.closest import ClosestPoints
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.surface import Surface


@dataclass(frozen=True)
class Arc:
    """Vertices in order, with the fraction `t` of the length at each. A `loop` has no ends."""

    vertices: Ints
    t: Floats
    length: float
    piece: int
    loop: bool = False


def corners_of(curve: Surface) -> Bools:
    """Vertices that turn sharply, and much more than a neighbour, unlike on a coarse bend."""
    turns = curve.turns
    beside = np.full(len(turns), np.inf)
    np.minimum.at(beside, curve.facets.ravel(), turns[curve.facets[:, ::-1].ravel()])
    return (turns > FEATURE_ANGLE) & (turns > 4 * beside)


def split(curve: Surface, cuts: Bools) -> list[Arc]:
    """The arcs, in an order that depends on the points alone. Loops start at their largest x."""
    points, facets = curve.points, curve.facets
    cuts = cuts | (np.bincount(facets.ravel()) != 2)
    rank = np.lexsort(-np.round(points / curve.diameters.max(), 9).T[::-1]).argsort()
    touching: list[list[int]] = [[] for _ in points]
    # A vertex's outgoing facet comes first, so that loops keep the boundary's orientation.
    for side in (0, 1):
        for facet in np.argsort(rank[facets[:, 1 - side]]):
            touching[facets[facet, side]].append(facet)
    unused = np.ones(len(facets), bool)

    def walk(start: int, facet: int) -> Arc:
        path = [start]
        while True:
            unused[facet] = False
            path.append(facets[facet].sum() - path[-1])
            if cuts[path[-1]] or path[-1] == start:
                break
            facet = sum(touching[path[-1]]) - facet
        along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points[path], axis=0), axis=1))]
        piece = int(curve.pieces[start])
        return Arc(np.array(path), along / along[-1], along[-1], piece, not cuts[start])

    starts = np.lexsort([rank, ~cuts])
    return [walk(start, facet) for start in starts for facet in touching[start] if unused[facet]]


def locate(curve: Surface, arcs: list[Arc], queries: Floats) -> tuple[Ints, Floats]:
    """The arc of the point nearest each query, and its `t` there."""
    numbers = np.concatenate([np.full(len(arc.t), k) for k, arc in enumerate(arcs)])
    firsts = np.flatnonzero(numbers[:-1] == numbers[1:])
    points = curve.points[np.concatenate([arc.vertices for arc in arcs])]
    apart = Surface(points, np.column_stack([firsts, firsts + 1]))
    weights = ClosestPoints(apart).interpolation(queries)
    t = weights @ np.concatenate([arc.t for arc in arcs])
    return np.rint(weights @ numbers).astype(int), np.clip(t, 0, 1)
