"""Sides of a mesh that are copies of each other, and the periodic cell that joining them makes.

A match is the affine map [A | b] from one side to its copy. The facets that it pairs are found by
position, so they need no record of their own on refined and remade meshes.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.index_rows import (
    components,
    exposed_facets,
    facets_of,
    find_rows,
    label_rows,
    paired,
)
from shapeopt.geometry.mesh_data import Match, MeshData
from shapeopt.geometry.trees import search_tree

# How far a vertex may be from its match, in lengths of an edge there.
_GAP = 1e-4
# More than the vertices of any cell of a lattice have between their copies.
_MOST_SHIFTS = 1024


class Sides(NamedTuple):
    """The facets that one match pairs, with corresponding vertices in the same places."""

    match: Floats
    originals: Ints
    copies: Ints


def matched_sides(points: Floats, facets: Ints, matches: list[Match]) -> list[Sides]:
    """What each match pairs among these facets of the outer boundary."""
    if not matches:
        return []
    corners, found = points[facets], []
    tree = search_tree(corners.mean(axis=1))
    allowed = _GAP * np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1)
    for match in map(np.array, matches):
        images = corners @ match[:, :-1].T + match[:, -1]
        other = tree.query(images.mean(axis=1))[1]
        gaps = np.linalg.norm(images[:, :, None] - corners[other][:, None], axis=3)
        fits = (gaps.min(axis=2).max(axis=1) < allowed) & (other != np.arange(len(other)))
        copies = np.take_along_axis(facets[other], gaps.argmin(axis=2), axis=1)
        found.append(Sides(match, facets[fits], copies[fits]))
    return found


def sides_of(data: MeshData) -> list[Sides]:
    matches = data.names.matches
    if not matches:
        return []
    return matched_sides(data.points, exposed_facets(data.cells, data.dimension), matches)


def on_sides(facets: Ints, sides: list[Sides]) -> Bools:
    """Which of the facets are paired."""
    rows = [facets[:0], *(rows for side in sides for rows in (side.originals, side.copies))]
    return find_rows(facets, np.concatenate(rows)) >= 0


def matched_edges(edges: Ints, side: Sides) -> tuple[Ints, Ints]:
    """Where the edges of the originals are among `edges`, and where their copies are."""
    originals, copies = (find_rows(facets_of(rows, 2), edges) for rows in side[1:])
    return originals, copies


def edge_leaders(edges: Ints, sides: list[Sides]) -> Ints:
    """For each edge, the first of those that are copies of each other."""
    pairs = [np.zeros((2, 0), int), *(np.array(matched_edges(edges, side)) for side in sides)]
    return _leaders(len(edges), *np.concatenate(pairs, axis=1))


def _leaders(count: int, first: Ints, second: Ints) -> Ints:
    labels = components(count, first, second)
    return np.unique(labels, return_index=True)[1][labels]


def with_neighbours(
    points: Floats, facets: Ints, periods: list[Floats], reach: float, gap: float
) -> tuple[Floats, Ints, Ints]:
    """The facets, then their copies within reach in the cells around; and each point's original.

    A copy shares the points that are within `gap` of earlier ones.
    """
    own, vertices = facets, np.arange(len(points))
    low, high = points.min(axis=0) - reach, points.max(axis=0) + reach
    steps = np.array(list(product((0, 1, -1), repeat=len(periods))))
    shifts = steps @ np.reshape(periods, (len(periods), points.shape[1]))
    for shift in shifts[np.unique(_kinds(shifts, gap), return_index=True)[1][1:]]:
        corners = points[own] + shift
        near = own[((corners.max(axis=1) > low) & (corners.min(axis=1) < high)).all(axis=1)]
        used, copies = np.unique(near, return_inverse=True)
        gaps, nearest = search_tree(points).query(points[used] + shift)
        numbers = np.where(gaps < gap, nearest, len(points) + np.arange(len(used)))
        facets = np.vstack([facets, numbers[copies].reshape(near.shape)])
        points, vertices = np.vstack([points, points[used] + shift]), np.append(vertices, used)
    return points, facets, vertices


def fitted_match(originals: Floats, copies: Floats) -> Match:
    """The affine map between these points that is nearest to a translation."""
    centre, moves = originals.mean(axis=0), copies - originals
    shift, turn = moves.mean(axis=0), np.zeros((len(centre),) * 2)
    if np.abs(moves - shift).max() > 1e-6 * np.abs(shift).max():
        turn = np.linalg.lstsq(originals - centre, moves - shift, rcond=1e-6)[0].T
    return np.column_stack([np.eye(len(centre)) + turn, shift - turn @ centre]).tolist()


def is_translation(match: Match) -> bool:
    return np.array_equal(np.array(match)[:, :-1], np.eye(len(match)))


def distinct_matches(matches: list[Match]) -> list[Match]:
    """Without repetitions, or a translation's reverse."""
    kept: list[Match] = []
    for match in matches:
        own = np.array(match)
        forms = [own, own * [*[1] * len(own), -1]] if is_translation(match) else [own]
        scale = [*[1.0] * len(own), np.abs(own[:, -1]).max()]
        gaps = [np.abs(form - other) for form in forms for other in kept]
        if not any((gap <= 1e-7 * np.array(scale)).all() for gap in gaps):
            kept.append(match)
    return kept


def joined_vertices(data: MeshData) -> Ints:
    """Each vertex's number in the periodic cell, which it shares with its copies."""
    sides = sides_of(data)
    if not all(len(side.originals) for side in sides):
        raise ShapeoptError(
            "The sides of the periodic cell no longer match. Move them alike, or leave them fixed."
        )
    originals = np.concatenate([side.originals.ravel() for side in sides])
    copies = np.concatenate([side.copies.ravel() for side in sides])
    numbers = components(len(data.points), originals, copies)
    _require_distinct_edges(data.points[data.cells], numbers[data.cells])
    return numbers


def _require_distinct_edges(corners: Floats, cells: Ints) -> None:
    """Two vertices must tell an edge, which they do not if it reaches half way round the cell."""
    first, second = np.triu_indices(cells.shape[1], 1)
    if cells.shape[1] > corners.shape[2] + 1:
        first, second = np.arange(4), np.arange(1, 5) % 4
    ends = np.stack([cells[:, first].ravel(), cells[:, second].ravel()], axis=1)
    vectors = (corners[:, second] - corners[:, first]).reshape(len(ends), -1)
    vectors *= np.sign(np.diff(ends))
    _, leaders, labels = np.unique(label_rows(ends), return_index=True, return_inverse=True)
    gaps = np.linalg.norm(vectors - vectors[leaders[labels]], axis=1)
    # With two cells along a period, Firedrake lays one on the other.
    folded = np.bincount(label_rows(facets_of(cells, corners.shape[2]))).max() > 2
    if folded or not (gaps < 0.1 * np.linalg.norm(vectors, axis=1)).all():
        raise ShapeoptError(
            "The periodic mesh is too coarse: it needs at least three cells along each period. "
            "Use a finer mesh."
        )


def cut_open(joined: MeshData, corners: Floats) -> MeshData:
    """The plain mesh of a periodic one, whose cells have these `corners` in place of points."""
    dimension, numbers = corners.shape[2], joined.cells.ravel()
    _require_distinct_edges(corners, joined.cells)
    places = corners.reshape(-1, dimension)
    offsets = places - places[np.unique(numbers, return_index=True)[1]][numbers]
    gap = _GAP * np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1).min()
    keys = numbers * _MOST_SHIFTS + _kinds(offsets, gap)
    _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
    points, cells, numbers = places[first], cells.reshape(joined.cells.shape), numbers[first]

    outer = exposed_facets(cells, dimension)
    originals, copies = (outer[k] for k in paired(label_rows(numbers[outer])))
    shifts = points[copies].mean(axis=1) - points[originals].mean(axis=1)
    periods = shifts[np.unique(_kinds(shifts, gap), return_index=True)[1]]
    matches = distinct_matches([np.column_stack([np.eye(dimension), p]).tolist() for p in periods])
    found = on_sides(outer, matched_sides(points, outer, matches))
    if not matches or (found != on_sides(outer, [Sides(shifts, originals, copies)])).any():
        raise _not_periodic()
    facets = facets_of(cells, dimension)
    facets = facets[np.unique(label_rows(facets), return_index=True)[1]]
    groups = {
        tag: facets[find_rows(numbers[facets], rows) >= 0]
        for tag, rows in joined.facet_groups.items()
    }
    names = replace(joined.names, matches=matches, joined=True)
    return MeshData(points, cells, groups, joined.cell_groups, names)


def _kinds(vectors: Floats, gap: float) -> Ints:
    """A label that vectors share if they are the same but for that gap."""
    labels, left = np.zeros(len(vectors), np.int64), np.arange(len(vectors))
    for label in range(_MOST_SHIFTS):
        if not len(left):
            return labels
        labels[left] = label
        left = left[np.abs(vectors[left] - vectors[left[0]]).max(axis=1) > gap]
    raise _not_periodic()


def _not_periodic() -> ShapeoptError:
    return ShapeoptError(
        "This mesh is not supported: its coordinates are discontinuous, but it is no periodic "
        "cell whose sides are translations of each other. Use such a cell, or continuous "
        "coordinates."
    )
