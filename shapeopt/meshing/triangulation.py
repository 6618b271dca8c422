"""A triangulation that lies on a smooth surface, and the local changes that keep it there.

Each change takes many candidates, tests them all at once, and applies those that do not interfere.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.index_rows import facets_of, find_rows, next_side, paired
from shapeopt.geometry.smooth.surface import SmoothSurface
from shapeopt.geometry.vectors import area_normals, dot, norm, sum_by, unit
from shapeopt.meshing.curves import chains_of
from shapeopt.meshing.sizes import edge_lengths

_FAIR_QUALITY = 0.25
# A triangle that leans further from the surface might make a crease with its neighbour.
_FAIR_LEAN = np.radians(17)
_LONGEST_AFTER_COLLAPSE = 1.6


class Triangulation:
    """The movable triangles of a surface; the fixed ones only hold their edges in place.

    Each triangle has a home, the surface's triangle under its centre. `lines` are the edges along
    creases, with the chain coordinates of their ends in `spans`.
    """

    def __init__(self, surface: SmoothSurface, movable: Bools, sizes: Floats) -> None:
        self.surface, self._given_sizes = surface, sizes
        self.points, self.sizes = surface.points.copy(), sizes.copy()
        self.triangles = surface.triangles[movable]
        self.homes: Ints = np.flatnonzero(movable)
        self._fixed_edges = facets_of(surface.triangles[~movable], 2)
        pinned = surface.corners.copy()
        pinned[self._fixed_edges] = True
        loose = find_rows(surface.curves.segments, self._fixed_edges) < 0
        self.chains = chains = chains_of(surface.curves, loose, pinned, sizes)
        pinned[chains.edges[chains.bounds[:-1], 0]] = True
        self._pinned = np.flatnonzero(pinned)
        self.lines = chains.edges
        self.spans: Floats = np.column_stack([chains.marks[:-1], chains.marks[1:]])
        self._find_homes()
        self._index()

    def _keys(self, edges: Ints) -> Ints:
        return edges.min(axis=1).astype(np.int64) * len(self.points) + edges.max(axis=1)

    def _index(self) -> None:
        count = len(self.points)
        self._sides = facets_of(self.triangles, 2)
        keys, self.edge_of_side = np.unique(self._keys(self._sides), return_inverse=True)
        self.edges = np.column_stack(np.divmod(keys, count))
        self.frozen = np.isin(keys, self._keys(self._fixed_edges))
        self.edge_of_line = np.searchsorted(keys, self._keys(self.lines))
        self.line_of_edge = np.full(len(keys), -1)
        self.line_of_edge[self.edge_of_line] = np.arange(len(self.lines))
        self.pinned = np.bincount(self._pinned, minlength=count) > 0
        self.on_line = np.bincount(self.lines.ravel(), minlength=count) > 0
        self.lengths = edge_lengths(self.points, self.edges) / self.sizes[self.edges].mean(axis=1)
        self._sides_of_edge = _inverse(self.edge_of_side, len(keys))
        self._corners_of_vertex = _inverse(self.triangles.ravel(), count)
        both = np.concatenate([self.edges, self._fixed_edges])
        links = sparse.csr_array((np.ones(len(both)), tuple(both.T)), (count, count))
        self._links = (links + links.T).sign()

    def _land(self, positions: Floats, starts: Ints) -> tuple[Floats, Floats, Ints, Floats]:
        """Where positions meet the surface, and the size, the home and the normal there."""
        homes, weights = self.surface.locate(positions, starts)
        vertices = self.surface.triangles[homes]
        sizes = dot(weights, self._given_sizes[vertices])
        reach = sizes + norm(np.ptp(self.surface.points[vertices], axis=1))
        positions, normals = self.surface.project(positions, homes, weights, reach)
        return positions, sizes, homes, normals

    def _find_homes(self) -> None:
        centres = self.points[self.triangles].mean(axis=1)
        _, _, self.homes, self._normals = self._land(centres, self.homes)

    def _merit(self, corners: Floats, like: Ints) -> Floats:
        """1 for an equilateral triangle along the surface under `like`, negative if overturned."""
        normals, sides = area_normals(corners), corners - np.roll(corners, 1, axis=1)
        quality = 4 * np.sqrt(3) * norm(normals) / dot(sides, sides).sum(axis=1)
        lean = np.arccos(dot(unit(normals), self._normals[like]).clip(-1, 1))
        upright = _FAIR_QUALITY * (np.pi / 2 - lean) / (np.pi / 2 - _FAIR_LEAN)
        merit = np.where(
            lean > _FAIR_LEAN, upright * np.minimum(quality / _FAIR_QUALITY, 1), quality
        )
        return np.where(quality > 1e-9, merit, -1)

    def _merits(self) -> Floats:
        return self._merit(self.points[self.triangles], np.arange(len(self.triangles)))

    def split(self, edges: Ints) -> int:
        """Halve edges, the first given first, and tell how many."""
        owner, sides = _members(self._sides_of_edge, edges)
        triangles, apexes = sides // 3, self._sides[next_side(sides), 1]
        starts = np.empty(len(edges), dtype=np.int64)
        starts[owner] = self.homes[triangles]
        positions, sizes, _, _ = self._land(self.points[self.edges[edges]].mean(axis=1), starts)
        lines = self.line_of_edge[edges]
        creased = lines >= 0
        positions[creased], sizes[creased] = self.chains.at(self.spans[lines[creased]].mean(axis=1))

        start, end = self.points[self._sides[sides].T]
        halves = [(start, positions[owner]), (positions[owner], end)]
        merits = [self._merit(np.stack([*h, self.points[apexes]], 1), triangles) for h in halves]
        # Halving the other sides of a triangle would never end if its long side must stay.
        kept = np.where(self.frozen, edge_lengths(self.points, self.edges), 0)[self.edge_of_side]
        futile = norm(end - start) < 0.9 * kept.reshape(-1, 3).max(axis=1)[triangles]
        valid = ~self.frozen[edges] & _none(owner, futile | (np.minimum(*merits) <= 0), len(edges))
        chosen = _independent(valid, owner, triangles)

        new = len(self.points) + np.cumsum(chosen) - 1
        cut = chosen[owner]
        added = np.column_stack([new[owner[cut]], self._sides[sides[cut], 1], apexes[cut]])
        self.triangles[triangles[cut], (sides[cut] + 1) % 3] = new[owner[cut]]
        self.triangles = np.concatenate([self.triangles, added])
        self.homes = np.concatenate([self.homes, self.homes[triangles[cut]]])
        self._normals = np.concatenate([self._normals, self._normals[triangles[cut]]])
        self.points = np.concatenate([self.points, positions[chosen]])
        self.sizes = np.concatenate([self.sizes, sizes[chosen]])
        lines, new = lines[chosen & creased], new[chosen & creased]
        self.lines = _halved(self.lines, lines, new)
        self.spans = _halved(self.spans, lines, self.spans[lines].mean(axis=1))
        if chosen.any():
            self._find_homes()
            self._index()
        return int(chosen.sum())

    def collapse(self, edges: Ints) -> int:
        """Merge the ends of edges, the first given first, and tell how many."""
        gone, heir = self.edges[edges].ravel(), self.edges[edges, ::-1].ravel()
        edges = np.repeat(edges, 2)
        loose = ~self.pinned[gone] & (~self.on_line[gone] | (self.line_of_edge[edges] >= 0))
        # Any further common neighbour would pinch the surface.
        common = self._links[gone].multiply(self._links[heir]).sum(axis=1)
        loose &= common == np.diff(self._sides_of_edge.indptr)[edges]
        edges, gone, heir = edges[loose], gone[loose], heir[loose]

        owner, corners = _members(self._corners_of_vertex, gone)
        triangles, far_sides = corners // 3, next_side(corners)
        far = self._sides[far_sides]
        vanishes = (far == heir[owner, None]).any(axis=1)
        is_line = (self.frozen | (self.line_of_edge >= 0))[self.edge_of_side]
        merges_lines = vanishes & is_line.reshape(-1, 3)[triangles].all(axis=1)
        after = np.column_stack([heir[owner], far])[~vanishes]
        merit = np.ones(len(owner))
        merit[~vanishes] = self._merit(self.points[after], triangles[~vanishes])
        least = np.full(len(gone), _FAIR_QUALITY)
        np.minimum.at(least, owner, self._merits()[triangles])
        reach = norm(self.points[far] - self.points[heir[owner], None])
        stretched = 2 * reach > _LONGEST_AFTER_COLLAPSE * (
            self.sizes[far] + self.sizes[heir[owner], None]
        )
        stretched &= reach > 1.1 * norm(self.points[far] - self.points[gone[owner], None])
        bad = merges_lines | (merit < least[owner]) | stretched.any(axis=1)
        valid = _none(owner, bad, len(gone))
        chosen = _independent(valid, np.repeat(owner, 3), self.triangles[triangles].ravel())

        renamed = np.arange(len(self.points))
        renamed[gone[chosen]] = heir[chosen]
        stays = np.ones(len(self.triangles), dtype=bool)
        stays[triangles[vanishes & chosen[owner]]] = False
        self.triangles = renamed[self.triangles[stays]]
        self.homes, self._normals = self.homes[stays], self._normals[stays]
        self._merge_lines(renamed)
        if chosen.any():
            self._index()
        return int(chosen.sum())

    def _merge_lines(self, renamed: Ints) -> None:
        lines = renamed[self.lines]
        vanishes = lines[:, 0] == lines[:, 1]
        inherited = np.zeros(len(self.points))
        inherited[self.lines[vanishes]] = self.spans[vanishes, ::-1]
        spans = np.where(lines != self.lines, inherited[self.lines], self.spans)
        self.lines, self.spans = lines[~vanishes], spans[~vanishes]

    def flip(self) -> int:
        """Swap the diagonals that improve their worse triangle, and tell how many."""
        first, second = paired(self.edge_of_side)
        loose = (~self.frozen & (self.line_of_edge < 0))[self.edge_of_side[first]]
        first, second = first[loose], second[loose]
        a, b = self._sides[first].T
        c, d = self._sides[next_side(first), 1], self._sides[next_side(second), 1]
        pairs = np.column_stack([first // 3, second // 3])
        after = np.column_stack([a, d, c, b, c, d]).reshape(-1, 2, 3)
        merits = self._merit(self.points[after.reshape(-1, 3)], pairs.ravel()).reshape(-1, 2)
        gains = merits.min(axis=1) - self._merits()[pairs].min(axis=1)
        diagonals = self._keys(np.column_stack([c, d]))
        exists = np.isin(diagonals, self._keys(np.concatenate([self.edges, self._fixed_edges])))
        order = np.flatnonzero((gains > 1e-6) & (merits.min(axis=1) > 0) & ~exists)
        order = order[np.argsort(-gains[order].astype(np.float32), kind="stable")]
        claims = np.column_stack([pairs[order], -diagonals[order]]).ravel()
        owner = np.repeat(np.arange(len(order)), 3)
        chosen = order[_independent(np.ones(len(order), dtype=bool), owner, claims)]
        self.triangles[pairs[chosen]] = after[chosen]
        if len(chosen):
            self._index()
        return len(chosen)

    def relax(self) -> None:
        """Move each vertex to the middle of its neighbours, along its crease if it is on one."""
        count, corners = len(self.points), self.points[self.triangles]
        masses = norm(area_normals(corners)) / self.sizes[self.triangles].mean(axis=1) ** 2
        stars = self._corners_of_vertex
        inner = np.flatnonzero((np.diff(stars.indptr) > 0) & ~self.pinned & ~self.on_line)
        starts = self.homes[stars.indices[stars.indptr[inner]] // 3]
        owner, around = _members(stars, inner)
        # Averaging offsets rather than positions keeps a vertex exactly in its coordinate plane.
        offsets = (corners[around // 3] - self.points[inner[owner], None]).mean(axis=1)
        shares = masses[around // 3] / np.bincount(owner, masses[around // 3])[owner]
        shifts = sum_by(owner, offsets * shares[:, None], len(inner))
        points, sizes = self.points.copy(), self.sizes.copy()
        points[inner], sizes[inner], _, _ = self._land(points[inner] + shifts, starts)

        creased = self.on_line & ~self.pinned
        marks = np.bincount(self.lines.ravel(), np.repeat(self.spans.mean(axis=1), 2), count) / 2
        points[creased], sizes[creased] = self.chains.at(marks[creased])

        least = np.minimum(self._merits(), _FAIR_QUALITY)
        moves = ~self.pinned
        suspects = np.arange(len(self.triangles))
        while len(suspects):
            worse = self._merit(points[self.triangles[suspects]], suspects) < least[suspects]
            held = np.unique(self.triangles[suspects[worse]])
            held = held[moves[held]]
            points[held], sizes[held], moves[held] = self.points[held], self.sizes[held], False
            suspects = np.unique(_members(stars, held)[1] // 3)
        self.points, self.sizes = points, sizes
        self.spans = np.where(moves[self.lines], marks[self.lines], self.spans)
        self._find_homes()
        self._index()


def _halved(pairs: np.ndarray, cut: Ints, middles: np.ndarray) -> np.ndarray:
    halves = np.concatenate([pairs, np.column_stack([middles, pairs[cut, 1]])])
    halves[cut, 1] = middles
    return halves


def _inverse(labels: Ints, count: int) -> sparse.csr_array:
    positions = np.arange(len(labels))
    return sparse.csr_array((np.ones(len(labels)), (labels, positions)), (count, len(labels)))


def _members(table: sparse.csr_array, rows: Ints) -> tuple[Ints, Ints]:
    """The entries of some rows of a table, each with its row's position among them."""
    part = table[rows]
    return np.repeat(np.arange(len(rows)), np.diff(part.indptr)), part.indices


def _none(owner: Ints, faults: Bools, count: int) -> Bools:
    return np.bincount(owner[faults], minlength=count) == 0


def _independent(valid: Bools, owner: Ints, claims: Ints) -> Bools:
    """Accept the valid candidates in turn, unless an earlier one has a claim in common."""
    candidates, wanted = np.flatnonzero(valid), claims[valid[owner]].tolist()
    bounds = np.searchsorted(owner[valid[owner]], [*candidates, len(valid)]).tolist()
    chosen = np.zeros(len(valid), dtype=bool)
    taken: set[int] = set()
    for candidate, (start, stop) in zip(candidates, pairwise(bounds), strict=True):
        if taken.isdisjoint(wanted[start:stop]):
            taken.update(wanted[start:stop])
            chosen[candidate] = True
    return chosen
