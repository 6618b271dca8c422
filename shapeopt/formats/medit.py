"""Medit's formats: .mesh (text) and .meshb (binary, versions 1 to 4)."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.formats.legend import Legend
from shapeopt.formats.listing import RawMesh, labelled_blocks
from shapeopt.formats.sections import BinarySection, Section, TextSection
from shapeopt.formats.shapes import SHAPES, kind_of
from shapeopt.formats.source import EXPORT_AGAIN, plain_text
from shapeopt.formats.text_output import table
from shapeopt.geometry.index_rows import tagged_facets
from shapeopt.geometry.mesh_data import MeshData

# For each keyword: its code in binary files, the kind of element, and its number of nodes.
_ELEMENTS = {
    "Edges": (5, "line", 2),
    "EdgesP2": (25, "line", 3),
    "Triangles": (6, "triangle", 3),
    "TrianglesP2": (24, "triangle", 6),
    "Quadrilaterals": (7, "quadrilateral", 4),
    "QuadrilateralsQ2": (27, "quadrilateral", 9),
    "Tetrahedra": (8, "tetrahedron", 4),
    "TetrahedraP2": (30, "tetrahedron", 10),
    "Pyramids": (49, "pyramid", 5),
    "PyramidsP2": (87, "pyramid", 14),
    "Prisms": (9, "prism", 6),
    "PrismsP2": (86, "prism", 18),
    "Hexahedra": (10, "hexahedron", 8),
    "HexahedraQ2": (33, "hexahedron", 27),
}
_CODES = {3: "Dimension", 4: "Vertices", 54: "End"} | {e[0]: k for k, e in _ELEMENTS.items()}
_SPELLINGS = {keyword.lower(): keyword for keyword in _CODES.values()}
_SPELLINGS |= {
    "quadrangles": "Quadrilaterals",
    "tetrahedrons": "Tetrahedra",
    "pentahedra": "Prisms",
}
_UNSUPPORTED = re.compile(r"\w+[PQ][34]|\w+Ordering|Polygons|Polyhedra")
_UNSUPPORTED_CODES = {46, 47, *range(88, 94), *range(96, 104), *range(127, 155)}
# A word with a capital, other than NaN and Inf.
_KEYWORD = re.compile(rb"[A-Z](?<!\S[A-Z])(?!(?i:an|nf|nfinity)\b)[A-Za-z]\w*")
_COMMENT_OR_STRING = re.compile(rb'#[^\n]*|"[^"\n]*"')
_BINARY_START = re.compile(rb"\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04]")


def is_binary_medit(content: bytes) -> bool:
    return bool(_BINARY_START.match(content))


def parse_medit(content: bytes, source: str) -> RawMesh:
    legend = Legend()
    if is_binary_medit(content):
        sections = _binary_sections(content, source)
    else:
        text = plain_text(content)
        legend = Legend.from_comments(text, "#", source)
        sections = _text_sections(_COMMENT_OR_STRING.sub(b"", text), source)

    points: Floats = np.empty((0, 3))
    dimension, blocks = 0, []
    seen: set[str] = set()
    for keyword, section in sections:
        if keyword in seen:
            section.fail("the keyword is given twice")
        seen.add(keyword)
        if keyword == "Dimension":
            dimension = int(section.integers(1)[0])
        elif dimension not in (2, 3):
            section.fail("Dimension must come before it, and be 2 or 3")
        elif keyword == "Vertices":
            points = section.labelled_rows(section.count(), dimension)
        else:
            _, kind, node_count = _ELEMENTS[keyword]
            size = section.count()
            rows = section.integers(size * (node_count + 1), "size").reshape(size, node_count + 1)
            groups = partial(legend.groups, SHAPES[kind].dimension)
            numbers = np.arange(1, size + 1)
            blocks += labelled_blocks(kind, rows[:, :-1], numbers, rows[:, -1], groups)
        section.finish()
    return RawMesh(points, np.arange(1, len(points) + 1), blocks, legend.names)


def _cut_short(source: str) -> ShapeoptError:
    return ShapeoptError(f"{source} is cut short: it has no keyword End. {EXPORT_AGAIN}")


def _unsupported(source: str, keyword: str) -> ShapeoptError:
    return ShapeoptError(
        f"{source} has {keyword}: polyhedra, cells above second order and custom node orders are "
        "not supported. Export a first-order mesh of triangles, quadrilaterals or tetrahedra."
    )


def _text_sections(text: bytes, source: str) -> Iterator[tuple[str, Section]]:
    found = list(_KEYWORD.finditer(text))
    if not any(match[0].lower() == b"end" for match in found):
        raise _cut_short(source)
    line, counted = 1, 0
    for match, following in zip(found, found[1:], strict=False):
        line, counted = line + text.count(b"\n", counted, match.start()), match.start()
        keyword = _SPELLINGS.get(match[0].decode().lower(), match[0].decode())
        if keyword == "End":
            return
        if _UNSUPPORTED.fullmatch(keyword):
            raise _unsupported(source, keyword)
        if keyword in _CODES.values():
            body = text[match.end() : following.start()]
            yield keyword, TextSection(body, f"{source}, {keyword} on line {line}", line)


def _binary_sections(content: bytes, source: str) -> Iterator[tuple[str, Section]]:
    """Each keyword's code is followed by the position of the next one, and then by its data."""
    little, version = content[0] == 1, content[4] or content[7]

    def number(start: int, size: int) -> int:
        if start + size > len(content):
            raise _cut_short(source)
        return int.from_bytes(content[start : start + size], "little" if little else "big")

    position, link_bytes = 8, 8 if version >= 3 else 4
    while (code := number(position, 4)) != 54:
        start, following = position + 4 + link_bytes, number(position + 4, link_bytes)
        if not start <= following <= len(content):
            raise _cut_short(source)
        if code in _UNSUPPORTED_CODES:
            raise _unsupported(source, f"the keyword with code {code}")
        if code in _CODES:
            place = f"{source}, {_CODES[code]} at byte {position}"
            sizes = 8 if version == 4 else 4, 4 if version == 1 else 8
            body = content[start:following]
            yield _CODES[code], BinarySection(body, place, "<" if little else ">", *sizes)
        position = following


def medit_lines(data: MeshData) -> Iterator[str]:
    dimension, legend = data.dimension, Legend.of(data)
    facets, facet_groups = tagged_facets(data.facet_groups, dimension)
    parts = [
        (dimension - 1, facets, legend.references(dimension - 1, len(facets), facet_groups)),
        (dimension, data.cells, legend.references(dimension, len(data.cells), data.cell_groups)),
    ]
    keywords = {(kind, nodes): keyword for keyword, (_, kind, nodes) in _ELEMENTS.items()}
    yield f"MeshVersionFormatted 2\nDimension\n{dimension}"
    yield from legend.comments("#")
    yield f"Vertices\n{len(data.points)}"
    yield from table(data.points, np.zeros(len(data.points), int))
    for part_dimension, rows, references in parts:
        if len(rows):
            yield keywords[kind_of(part_dimension, rows.shape[1]), rows.shape[1]]
            yield str(len(rows))
            yield from table(rows + 1, references)
    yield "End"
