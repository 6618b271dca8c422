"""SU2's text format."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.formats.groups import unused_tag
from shapeopt.formats.legend import Legend
from shapeopt.formats.listing import (
    ElementBlock,
    Name,
    RawMesh,
    block_of,
    by_label,
    labelled_blocks,
)
from shapeopt.formats.numbers import Lines
from shapeopt.formats.shapes import SHAPES, kind_of
from shapeopt.formats.source import EXPORT_AGAIN, plain_text
from shapeopt.formats.su2_markers import markers_of
from shapeopt.formats.text_output import table
from shapeopt.geometry.mesh_data import MeshData

_KINDS = {
    3: "line",
    5: "triangle",
    9: "quadrilateral",
    10: "tetrahedron",
    12: "hexahedron",
    13: "prism",
    14: "pyramid",
}
_COMMENT = re.compile(rb"%(?<!\S%)[^\n]*")
_NUMBER = re.compile(r"0|[1-9][0-9]{0,9}")


@dataclass(frozen=True)
class _Entry:
    """A line "KEYWORD= value", and the lines up to the next such one."""

    source: str
    line: int
    keyword: str
    value: str
    body: bytes = b""

    def error(self, cause: str, remedy: str = EXPORT_AGAIN) -> ShapeoptError:
        return ShapeoptError(f"{self.source}, line {self.line}: {cause}. {remedy}")

    def count(self) -> int:
        number = re.match(r"[0-9]{1,18}(?!\S)", self.value)
        if number is None:
            raise self.error(f"{self.keyword} is {self.value[:30]!r}, which is not a count")
        return int(number[0])

    def lines(self) -> Lines:
        lines = Lines(self.body, self.source, self.line)
        if len(lines) != self.count():
            raise self.error(f"{self.keyword} announces {self.count()} lines; {len(lines)} follow")
        return lines


def parse_su2(content: bytes, source: str) -> RawMesh:
    text = plain_text(content)
    legend = Legend.from_comments(text, "%", source)
    entries = _entries(_COMMENT.sub(b"", text), source)

    def only(keyword: str) -> _Entry:
        found = [entry for entry in entries if entry.keyword == keyword]
        if not found:
            raise ShapeoptError(f"{source} is cut short: it has no {keyword}. {EXPORT_AGAIN}")
        if len(found) > 1:
            raise found[1].error(
                f"{keyword} is given again", "Save each zone in a file of its own."
            )
        return found[0]

    for entry in entries:
        if entry.keyword == "NZONE" and entry.count() > 1:
            raise entry.error(
                f"the mesh has {entry.count()} zones (NZONE), and only one is supported",
                "Save each zone in a file of its own.",
            )
    dimension = next((entry.count() for entry in entries if entry.keyword == "NDIME"), None)
    if dimension not in (2, 3):
        raise ShapeoptError(f"{source}: NDIME must be given, as 2 or 3. {EXPORT_AGAIN}")
    cells = _with_regions(_elements(only("NELEM"), dimension), legend, source)
    points = _points(only("NPOIN"), dimension)
    facets, names = _markers(entries, only("NMARK"), dimension - 1, legend)
    names += [name for name in legend.names if name[0] == dimension]
    return RawMesh(points, np.arange(len(points)), cells + facets, names)


def _entries(text: bytes, source: str) -> list[_Entry]:
    spans = [(text.rfind(b"\n", 0, m.start()) + 1, m.end()) for m in re.finditer(rb"=.*", text)]
    entries = []
    line, counted = 1, 0
    for k, (start, stop) in enumerate(spans):
        line, counted = line + text.count(b"\n", counted, start), start
        keyword, value = text[start:stop].decode().split("=", 1)
        body = text[stop : spans[k + 1][0] if k + 1 < len(spans) else None]
        entries.append(_Entry(source, line, keyword.strip().upper(), value.strip(), body))
    return entries


def _points(entry: _Entry, dimension: int) -> Floats:
    lines = entry.lines()
    rows = np.arange(len(lines))
    lines.require_widths(rows, dimension, dimension + 2)  # Indices may follow, which SU2 ignores.
    if len(lines):
        # Otherwise a lost coordinate would have the index take its place.
        usual = int(np.bincount(lines.widths).argmax())
        lines.require_widths(rows, usual, usual)
    return lines.floats(rows, 0, dimension)


def _elements(entry: _Entry, dimension: int) -> list[ElementBlock]:
    lines = entry.lines()
    blocks = []
    for number, rows in by_label(lines.integers(np.arange(len(lines)), 0, 1)[:, 0]):
        if number not in _KINDS or SHAPES[_KINDS[number]].dimension != dimension:
            lines.fail(
                rows[0],
                f"element type {number} is not a first-order element of dimension {dimension}",
                "Check NDIME, and export a first-order mesh.",
            )
        corners = SHAPES[_KINDS[number]].corners
        lines.require_widths(rows, 1 + corners, 3 + corners)
        blocks.append(block_of(_KINDS[number], lines.integers(rows, 1, corners), rows))
    return blocks


def _with_regions(cells: list[ElementBlock], legend: Legend, source: str) -> list[ElementBlock]:
    if not legend.cell_runs or not cells:
        return cells
    values, sizes = zip(*legend.cell_runs, strict=True)
    if min(sizes) < 0 or sum(sizes) != sum(len(block.nodes) for block in cells):
        raise ShapeoptError(
            f"{source}: the comment with 'cell_runs' was written for other cells. Remove it."
        )
    references, dimension = np.repeat(values, sizes), cells[0].dimension
    return [
        part
        for b in cells
        for part in labelled_blocks(
            b.kind, b.nodes, b.numbers, references[b.numbers], lambda r: legend.groups(dimension, r)
        )
    ]


def _markers(
    entries: list[_Entry], header: _Entry, dimension: int, legend: Legend
) -> tuple[list[ElementBlock], list[Name]]:
    """Markers are numbered in order, unless the name is a number or the legend has one for it."""
    markers = []
    for entry, following in zip(entries, [*entries[1:], header], strict=True):
        if entry.keyword == "MARKER_TAG":
            if entry.value == "SEND_RECEIVE":
                raise entry.error("this is one partition of a mesh", "Open the whole mesh.")
            if following.keyword != "MARKER_ELEMS":
                raise entry.error(f"the marker {entry.value!r} has no MARKER_ELEMS")
            markers.append((entry.value.strip('"'), following))
    if len(markers) != header.count():
        raise header.error(f"NMARK announces {header.count()} markers; {len(markers)} follow")

    stand_ins = [tag for label, _ in markers for tag in legend.markers.get(label, ())]
    known = [name for name in legend.names if name[0] == dimension]
    named = {name: tag for _, tag, name in known if tag not in stand_ins}
    numbered = {label: int(label) for label, _ in markers if _NUMBER.fullmatch(label)}
    tags = numbered | named
    blocks, names = [], [name for name in known if name[1] in stand_ins]
    for label, entry in markers:
        if label in legend.markers:
            blocks += [
                replace(b, groups=legend.markers[label]) for b in _elements(entry, dimension)
            ]
            continue
        if label not in tags:
            tags[label] = unused_tag([*tags.values(), *stand_ins])
        if label in named or label not in numbered:
            names.append((dimension, tags[label], label))
        blocks += [replace(block, groups=(tags[label],)) for block in _elements(entry, dimension)]
    return blocks, names


def su2_lines(data: MeshData, target: str, notices: list[str]) -> Iterator[str]:
    legend = Legend.of(data)
    markers = markers_of(data, legend, target, notices)
    if data.cell_groups:
        references = legend.references(data.dimension, len(data.cells), data.cell_groups)
        starts = np.flatnonzero(np.diff(references, prepend=-1))
        sizes = np.diff(starts, append=len(references))
        legend.cell_runs = list(zip(references[starts].tolist(), sizes.tolist(), strict=True))
    types = {kind: number for number, kind in _KINDS.items()}

    def type_column(rows: np.ndarray, dimension: int) -> np.ndarray:
        return np.full(len(rows), types[kind_of(dimension, rows.shape[1])])

    yield from legend.comments("%")
    yield f"NDIME= {data.dimension}\nNELEM= {len(data.cells)}"
    indices = np.arange(len(data.cells))
    yield from table(type_column(data.cells, data.dimension), data.cells, indices)
    yield f"NPOIN= {len(data.points)}"
    yield from table(data.points, np.arange(len(data.points)))
    yield f"NMARK= {len(markers)}"
    for label, facets in markers.items():
        yield f"MARKER_TAG= {label}\nMARKER_ELEMS= {len(facets)}"
        yield from table(type_column(facets, data.dimension - 1), facets)
