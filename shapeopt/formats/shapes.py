"""The shapes of elements, and tables that hold elements of several shapes.

Corners come first among an element's nodes, and go round the base and then round the top. In a
mixed table, rows are filled up with `GAP`; within one dimension, the corner count tells the shape.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Ints

GAP = -1


class Shape(NamedTuple):
    dimension: int
    corners: int
    plural: str
    # They face outward when the element is positively oriented.
    facets: tuple[tuple[int, ...], ...] = ()


def facet_table(text: str, first: int = 0) -> tuple[tuple[int, ...], ...]:
    """Corner indices from one word of digits per facet, in which corners count from `first`."""
    return tuple(tuple(int(digit) - first for digit in word) for word in text.split())


SHAPES = {
    "point": Shape(0, 1, "points"),
    "line": Shape(1, 2, "lines"),
    "triangle": Shape(2, 3, "triangles", facet_table("01 12 20")),
    "quadrilateral": Shape(2, 4, "quadrilaterals", facet_table("01 12 23 30")),
    "tetrahedron": Shape(3, 4, "tetrahedra", facet_table("021 013 123 032")),
    "pyramid": Shape(3, 5, "pyramids", facet_table("0321 014 124 234 304")),
    "prism": Shape(3, 6, "prisms", facet_table("021 345 0143 1254 2035")),
    "hexahedron": Shape(3, 8, "hexahedra", facet_table("0321 4567 0154 1265 2376 3047")),
}


def kind_of(dimension: int, corners: int) -> str:
    return next(kind for kind, shape in SHAPES.items() if shape[:2] == (dimension, corners))


def stacked(parts: Sequence[Ints]) -> Ints:
    """One table of the rows of all the parts, however wide each is."""
    table = np.full((sum(map(len, parts)), max(part.shape[1] for part in parts)), GAP)
    start = 0
    for part in parts:
        table[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return table


def by_width(table: Ints) -> Iterator[tuple[Ints, Ints]]:
    """For each corner count in a table: where its rows are, and those rows without gaps."""
    widths = (table != GAP).sum(axis=1)
    for width in np.flatnonzero(np.bincount(widths)):
        places = np.flatnonzero(widths == width)
        yield places, (table if len(places) == len(table) else table[places])[:, :width]


def cell_facets(cells: Ints, dimension: int) -> tuple[Ints, Ints]:
    """The facets of every cell, and the cell of each."""
    facets, owners = [], []
    for places, rows in by_width(cells):
        for corners in SHAPES[kind_of(dimension, rows.shape[1])].facets:
            facets.append(rows[:, corners])
            owners.append(places)
    return stacked(facets), np.concatenate(owners)


def distinct(values: Ints) -> Ints:
    """`np.unique` by sorting, which for large arrays is much faster than its hashing."""
    ordered = np.sort(values, axis=None)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]
