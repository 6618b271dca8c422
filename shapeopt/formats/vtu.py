"""VTK's XML format for unstructured grids."""

from functools import partial
from xml.etree.ElementTree import Element

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.legend import Legend
from shapeopt.formats.listing import RawMesh, by_label, labelled_blocks
from shapeopt.formats.shapes import SHAPES
from shapeopt.formats.source import EXPORT_AGAIN, damage_reported, whole_numbers
from shapeopt.formats.tag_arrays import choose_tag_array, groups_of
from shapeopt.formats.vtu_arrays import VtkFile

# For each kind, its first-order type and then its higher-order ones.
_TYPES = {
    "point": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "pyramid": (14, 27),
    "prism": (13, 26, 32, 73),
    "hexahedron": (12, 25, 29, 72),
}
_POLYGON, _PIXEL, _VOXEL = 7, 8, 11
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_KINDS |= {_PIXEL: "quadrilateral", _VOXEL: "hexahedron"}


def parse_vtu(content: bytes, source: str) -> RawMesh:
    with damage_reported(source):
        file = VtkFile(content, source)
        piece = _only_piece(file.root, source)
        point_count, cell_count = (int(piece.attrib[f"NumberOf{n}"]) for n in ("Points", "Cells"))
        (coordinates,) = piece.findall("Points/DataArray")
        width = int(coordinates.get("NumberOfComponents", 3))
        points = file.array(coordinates, point_count * width).reshape(point_count, width)
        points = points[:, :3].astype(float)

        def integers(element: Element, size: int) -> Ints:
            return whole_numbers(file.array(element, size), f"{source}, {element.get('Name')!r}")

        arrays = {array.get("Name"): array for array in piece.findall("Cells/DataArray")}
        types, ends = (integers(arrays[name], cell_count) for name in ("types", "offsets"))
        nodes = integers(arrays["connectivity"], int(ends[-1]) if cell_count else 0)

        notices: list[str] = []
        scalars = {
            array.get("Name", ""): array
            for array in piece.findall("CellData/DataArray")
            if array.get("NumberOfComponents", "1") == "1"
        }
        chosen = choose_tag_array(
            {n: "Int" in a.attrib["type"] for n, a in scalars.items()}, notices
        )
        tags = np.full(cell_count, -1) if chosen is None else integers(scalars[chosen], cell_count)

    parts = _elements(types, ends, nodes, source)
    top = max((SHAPES[kind].dimension for kind, _, _ in parts), default=0)
    blocks = []
    for kind, rows, numbers in parts:
        groups = partial(groups_of, dimension=SHAPES[kind].dimension, top=top, legend=Legend())
        blocks += labelled_blocks(kind, rows, numbers, tags[numbers], groups)
    return RawMesh(points, np.arange(point_count), blocks, notices=notices)


def _only_piece(root: Element, source: str) -> Element:
    pieces = root.findall("UnstructuredGrid/Piece")
    if len(pieces) != 1:
        held = f"{len(pieces)} pieces" if pieces else f"a VTK {root.get('type')}"
        raise ShapeoptError(
            f"{source} holds {held}, and only one unstructured grid in one piece is supported. In "
            "ParaView, apply Merge Blocks and save the result as .vtu."
        )
    return pieces[0]


def _elements(types: Ints, ends: Ints, nodes: Ints, source: str) -> list[tuple[str, Ints, Ints]]:
    """The kind, nodes and numbers of each set of like elements."""
    widths = np.diff(ends, prepend=0)
    if (bad := (widths < 1) | (ends > len(nodes))).any():
        raise ShapeoptError(f"{source}: the offset of cell {bad.argmax()} is wrong. {EXPORT_AGAIN}")
    parts = []
    for number, like in by_label(types):
        for width, places in by_label(widths[like]):
            numbers = like[places]
            polygon = {3: "triangle", 4: "quadrilateral"}.get(width) if number == _POLYGON else None
            kind = _KINDS.get(number, polygon)
            linear = number in (_PIXEL, _VOXEL) or (kind and number == _TYPES[kind][0])
            if kind is None or (linear and width != SHAPES[kind].corners):
                raise ShapeoptError(
                    f"{source}: cell {numbers[0]} has VTK type {number} and {width} nodes, which "
                    "is not supported. Use triangles, quadrilaterals or tetrahedra."
                )
            columns = np.arange(width)
            if number in (_PIXEL, _VOXEL):
                columns = np.array([0, 1, 3, 2, 4, 5, 7, 6])[:width]
            parts.append((kind, nodes[ends[numbers, None] - width + columns], numbers))
    return parts
