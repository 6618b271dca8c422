"""Gmsh's numbers for element types."""

from typing import NamedTuple


class ElementType(NamedTuple):
    kind: str
    dimension: int
    node_count: int


# For each shape: its dimension, its first-order (type, nodes), and its higher-order {type: nodes}.
_SHAPES = {
    "point": (0, (15, 1), {}),
    "line": (1, (1, 2), {8: 3, 26: 4, 27: 5, 28: 6}),
    "triangle": (2, (2, 3), {9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}),
    "quadrilateral": (2, (3, 4), {10: 9, 16: 8, 36: 16, 37: 25, 38: 36}),
    "tetrahedron": (3, (4, 4), {11: 10, 29: 20, 30: 35, 31: 56}),
    "hexahedron": (3, (5, 8), {12: 27, 17: 20, 92: 64, 93: 125}),
    "prism": (3, (6, 6), {13: 18, 18: 15}),
    "pyramid": (3, (7, 5), {14: 14, 19: 13}),
}

ELEMENT_TYPES = {
    number: ElementType(shape, dimension, nodes)
    for shape, (dimension, (number, nodes), _) in _SHAPES.items()
} | {
    number: ElementType(shape, dimension, nodes)
    for shape, (dimension, _, higher) in _SHAPES.items()
    for number, nodes in higher.items()
}


def type_number(dimension: int, node_count: int) -> int:
    """The first-order element type of this dimension that has so many nodes."""
    numbers = {(d, nodes): number for d, (number, nodes), _ in _SHAPES.values()}
    return numbers[dimension, node_count]
