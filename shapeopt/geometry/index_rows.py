"""Rows of vertex indices (cells, facets, edges), compared regardless of their vertices' order.

They are packed into integers, which sort about ten times faster than `np.unique` sorts rows.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from shapeopt.arrays import Ints


def row_keys(rows: Ints) -> Ints:
    """An integer per row, the same for rows with the same vertices. One column sorts fastest.

    A short row may be filled up with -1.
    """
    base = int(rows.max(initial=0)) + 2
    keys = np.zeros(len(rows), np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column + 1
    return keys


def label_rows(rows: Ints) -> Ints:
    """Number the distinct rows from zero; rows with the same vertices get the same label."""
    return np.unique(row_keys(rows), return_inverse=True)[1]


def first_copies(rows: Ints) -> tuple[Ints, Ints]:
    """The places of the first copy of each row, and which of those each row is."""
    keys = row_keys(rows)
    if np.diff(np.sort(keys)).all():
        return np.arange(len(rows)), np.arange(len(rows))
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    kept = np.sort(first)
    return kept, np.searchsorted(kept, first)[labels]


def distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """The first copy of each row, in the given order, and where each row is among those."""
    kept, positions = first_copies(rows)
    return rows[kept], positions


def find_rows(wanted: Ints, rows: Ints) -> Ints:
    """The position in `rows` of each wanted row, or -1."""
    labels = label_rows(np.concatenate([rows, wanted]))
    positions = np.full(len(labels), -1)
    positions[labels[: len(rows)]] = np.arange(len(rows))
    return positions[labels[len(rows) :]]


def facets_of(cells: Ints, dimension: int) -> Ints:
    """The facets of polygons (2D) or tetrahedra (3D), cell after cell."""
    corners = cells.shape[1]
    local = (np.arange(corners)[:, None] + np.arange(dimension)) % corners
    return cells[:, local].reshape(-1, dimension)


def exposed_facets(cells: Ints, dimension: int) -> Ints:
    """The facets that belong to one cell only."""
    sides = facets_of(cells, dimension)
    labels = label_rows(sides)
    return sides[np.bincount(labels)[labels] == 1]


def next_side(sides: Ints) -> Ints:
    """The following side (or corner) of the same triangle, in the numbering of `facets_of`."""
    return sides - sides % 3 + (sides + 1) % 3


def tagged_facets(groups: dict[int, Ints], dimension: int) -> tuple[Ints, dict[int, Ints]]:
    """Each facet of any group once, and the groups as positions among those facets."""
    parts = [np.reshape(rows, (-1, dimension)).astype(np.int64) for rows in groups.values()]
    facets, positions = distinct_rows(np.concatenate([np.empty((0, dimension), np.int64), *parts]))
    ends = np.cumsum([len(part) for part in parts], dtype=np.int64)
    return facets, dict(zip(groups, np.split(positions, ends)[:-1], strict=True))


def group_combinations(count: int, groups: dict[int, Ints]) -> tuple[Ints, list[tuple[int, ...]]]:
    """Label `count` items by the set of groups that each is in, and list those sets."""
    labels = np.zeros(count, dtype=np.int64)
    combinations: list[tuple[int, ...]] = [()]
    for tag, members in sorted(groups.items()):
        before, inverse = np.unique(labels[members], return_inverse=True)
        labels[members] = len(combinations) + inverse
        combinations += [(*combinations[label], tag) for label in before]
    used, labels = np.unique(labels, return_inverse=True)
    return labels, [combinations[label] for label in used]


def overlapping(groups: dict[int, Ints]) -> list[int]:
    """The groups that share a member with another."""
    members = {tag: np.unique(group) for tag, group in groups.items()}
    uses = np.bincount(np.concatenate([np.empty(0, np.int64), *members.values()]))
    return [tag for tag, group in members.items() if (uses[group] > 1).any()]


def paired(labels: Ints) -> tuple[Ints, Ints]:
    """The two positions of each label that occurs exactly twice."""
    order = np.argsort(labels, kind="stable")
    order = order[np.bincount(labels)[labels[order]] == 2]
    return order[::2], order[1::2]


def components(count: int, first: Ints, second: Ints) -> Ints:
    """Label `count` items so that those linked in pairs share a label."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)
