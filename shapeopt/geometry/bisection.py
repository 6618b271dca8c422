"""Local refinement by edge bisection. PETSc's takes minutes in 3D, and unmatches periodic sides."""

from itertools import combinations

import numpy as np

from shapeopt.arrays import Bools, Ints
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.periodicity import edge_leaders, sides_of


def bisect(data: MeshData, marked: Bools) -> MeshData:
    """Halve the marked cells' edges, and the longest edge of any other cell that is touched.

    Every simplex is split at its longest such edge first, so neighbours agree on their facet.
    So do matched sides, since an edge's copies do as their leader does.
    """
    pairs = _pairs(data.cells)
    edges, edges_of = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    edges_of = edges_of.reshape(pairs.shape[:2])
    lengths = np.linalg.norm(data.points[edges[:, 0]] - data.points[edges[:, 1]], axis=1)
    middles = data.points[edges].mean(axis=1)
    # Ties go by position, so that the numbering does not show in the result.
    leaders = edge_leaders(edges, sides_of(data))
    keys = np.array([*middles.T, np.round(lengths / lengths.max(), 9)])
    ranks = np.argsort(np.lexsort(keys[:, leaders]))
    longest = edges_of[np.arange(len(edges_of)), ranks[edges_of].argmax(axis=1)]
    halved = np.zeros(len(edges), bool)
    needed = edges_of[marked]
    while not halved[needed].all():
        halved[leaders[needed]] = True
        halved = halved[leaders]
        needed = longest[halved[edges_of].any(axis=1)]

    def split(simplices: Ints) -> tuple[Ints, Ints]:
        return _split(simplices, edges[halved], ranks[halved], len(data.points))

    cells, parents = split(data.cells)
    return MeshData(
        points=np.concatenate([data.points, middles[halved]]),
        cells=cells,
        facet_groups={tag: split(facets)[0] for tag, facets in data.facet_groups.items()},
        cell_groups={
            tag: np.flatnonzero(np.isin(parents, members))
            for tag, members in data.cell_groups.items()
        },
        names=data.names,
    )


def _pairs(simplices: Ints) -> Ints:
    return np.sort(simplices[:, list(combinations(range(simplices.shape[1]), 2))], axis=2)


def _split(simplices: Ints, edges: Ints, ranks: Ints, count: int) -> tuple[Ints, Ints]:
    """The children, and each one's parent. The middle of sorted edge k is vertex count + k."""
    radix = np.array([count + len(edges), 1], np.int64)
    codes, parents = edges @ radix, np.arange(len(simplices))
    while len(edges):
        own = _pairs(simplices) @ radix
        found = np.minimum(np.searchsorted(codes, own), len(codes) - 1)
        urgency = np.where(codes[found] == own, ranks[found], -1)
        due = urgency.max(axis=1) >= 0
        if not due.any():
            break
        edge = found[due, urgency[due].argmax(axis=1)]
        halves = [
            np.where(simplices[due] == end[:, None], count + edge[:, None], simplices[due])
            for end in edges[edge].T
        ]
        simplices = np.concatenate([simplices[~due], *halves])
        parents = np.concatenate([parents[~due], parents[due], parents[due]])
    return simplices, parents
