"""The layout of Gmsh's formats 2.x, 4.0 and 4.1.

Gmsh itself is not used, because it runs a file that turns out to be a script.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.gmsh_elements import ELEMENT_TYPES, ElementType
from shapeopt.formats.listing import ElementBlock, RawMesh, top_dimension
from shapeopt.formats.periodic import parse_links
from shapeopt.formats.sections import BinarySection, Section, TextSection, Width
from shapeopt.formats.source import decoded, plain_text

T = TypeVar("T")
EntityGroups = dict[tuple[int, int], tuple[int, ...]]

# The group that we write for cells that are in none. As a name, it outlasts Gmsh's own saving.
NO_REGION = "shapeopt_no_region"

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_HEADER = re.compile(rb"\s*(\d+(?:\.\d*)?)[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_BINARY = re.compile(rb"\$MeshFormat\s+[\d.]+[ \t]+1[ \t]")
_NAME = re.compile(r'\s*(\d)\s+(-?\d{1,18})\s+"(.*)"\s*')
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_READ = {"MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "Elements"}
_SAVE_AGAIN = "Save it from Gmsh in format 4.1 or 2.2."


@dataclass(frozen=True)
class _Header:
    version: float
    byte_order: str | None
    size_bytes: int


def parse_gmsh(content: bytes, source: str) -> RawMesh:
    """What the file lists, not yet validated as a mesh. Errors start with `source`."""
    binary = _BINARY.search(content)
    content = content.removeprefix(b"\xef\xbb\xbf") if binary else plain_text(content)
    if b"$MeshFormat" not in content:
        raise ShapeoptError(f"{source} is not a Gmsh mesh: it has no $MeshFormat. {_SAVE_AGAIN}")
    spans = _section_spans(content, source)

    def body(name: str) -> bytes:
        if name not in spans:
            raise ShapeoptError(
                f"{source} has no ${name} section: it is cut short, or was saved before meshing. "
                "Mesh the geometry and save it again."
            )
        return content[spans[name]]

    header = _header(body("MeshFormat"), source)

    def read(name: str, parse: Callable[[Section], T]) -> T:
        text, place = body(name), f"{source}, section ${name}"
        section = (
            BinarySection(text, place, header.byte_order, header.size_bytes)
            if header.byte_order
            else TextSection(text, place, content.count(b"\n", 0, spans[name].start) + 1)
        )
        result = parse(section)
        section.finish()
        return result

    if header.version < 3:
        numbers, points = read("Nodes", lambda s: s.numbered_rows(s.leading_count(), 3))
        blocks = read("Elements", _elements_2)
    else:
        early = header.version == 4
        groups: EntityGroups = {}
        if "Entities" in spans:
            groups |= read("Entities", lambda s: _entities(s, early, partitioned=False))
        if "PartitionedEntities" in spans:
            groups |= read("PartitionedEntities", lambda s: _entities(s, early, partitioned=True))
        numbers, points = read("Nodes", lambda s: _nodes_4(s, early))
        blocks = read("Elements", lambda s: _elements_4(s, early, groups))
    names = _names(body("PhysicalNames"), source) if "PhysicalNames" in spans else []
    if top_dimension(blocks) < 2:
        raise ShapeoptError(
            f"{source} holds no cells. Once there is a physical group, Gmsh saves only physical "
            "groups: add a Physical Surface (2D) or Physical Volume (3D), mesh, and save again."
        )
    for dimension, tag, name in names:
        if name == NO_REGION:
            blocks = [_outside(b, tag) if b.dimension == dimension else b for b in blocks]
    links = []
    if "Periodic" in spans and (header.version < 3 or not header.byte_order):
        # In format 2, this section is text even in a binary file.
        text, line = body("Periodic"), content.count(b"\n", 0, spans["Periodic"].start) + 1
        section = TextSection(text.replace(b"Affine", b"-1"), f"{source}, section $Periodic", line)
        links = parse_links(section, header.version)
    elif "Periodic" in spans:
        links = read("Periodic", lambda s: parse_links(s, header.version))
    return RawMesh(points, numbers, blocks, names, links=links)


def _outside(block: ElementBlock, tag: int) -> ElementBlock:
    return replace(block, groups=tuple(group for group in block.groups if group != tag))


def _section_spans(content: bytes, source: str) -> dict[str, slice]:
    spans: dict[str, slice] = {}
    position = 0
    while opening := _OPENING.search(content, position):
        name = opening[1].decode()
        position = content.find(b"$End" + opening[1], opening.end())
        if position < 0:
            raise ShapeoptError(
                f"{source} is cut short: section ${name} has no $End{name}. Export or copy the "
                "mesh again."
            )
        if name in spans and name in _READ - {"MeshFormat"}:
            raise ShapeoptError(f"{source} has two ${name} sections. {_SAVE_AGAIN}")
        spans.setdefault(name, slice(opening.end(), position))
        position += len("$End")
    return spans


def _header(body: bytes, source: str) -> _Header:
    line = _HEADER.match(body)
    if line is None:
        raise ShapeoptError(f"{source}: $MeshFormat is not like '4.1 0 8'. {_SAVE_AGAIN}")
    version = float(line[1])
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise ShapeoptError(f"{source} has the unsupported format {version:g}. {_SAVE_AGAIN}")
    byte_order = _BYTE_ORDERS.get(body[line.end() : line.end() + 4])
    if line[2] == b"1" and byte_order is None:
        raise ShapeoptError(f"{source}: $MeshFormat has a damaged byte-order mark. {_SAVE_AGAIN}")
    return _Header(version, byte_order if line[2] == b"1" else None, int(line[3]))


def _names(body: bytes, source: str) -> list[tuple[int, int, str]]:
    text = decoded(body)
    names = []
    for line in [line for line in text.split("\n") if line.strip()][1:]:
        match = _NAME.fullmatch(line)
        if match is None:
            raise ShapeoptError(
                f"{source}, section $PhysicalNames: cannot read {line[:60]!r}. Write each line as: "
                'dimension number "name".'
            )
        names.append((int(match[1]), abs(int(match[2])), match[3]))
    return names


def _element_type(section: Section, number: int) -> ElementType:
    if number not in ELEMENT_TYPES:
        section.fail(
            f"element type {number} is not supported",
            "Mesh with first-order triangles, quadrilaterals or tetrahedra.",
        )
    return ELEMENT_TYPES[number]


def _elements_2(section: Section) -> list[ElementBlock]:
    runs = defaultdict(list)
    for element_type, numbers, tags, nodes in _element_runs(section):
        group = np.abs(tags[:, 0]) if tags.shape[1] else np.zeros_like(numbers)
        runs[element_type].append(np.column_stack([group, numbers, nodes]))
    blocks = []
    for (kind, dimension, _), parts in runs.items():
        rows = np.concatenate(parts)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        for part in np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1):
            groups = (int(part[0, 0]),) if part[0, 0] else ()
            blocks.append(ElementBlock(kind, dimension, part[:, 2:], part[:, 1], groups))
    return blocks


def _element_runs(section: Section) -> Iterator[tuple[ElementType, Ints, Ints, Ints]]:
    """The type, numbers, tags and nodes of each stretch of like elements in format 2."""
    remaining = section.leading_count()
    values = section.remaining_integers()
    binary = isinstance(section, BinarySection)
    while remaining > 0 and len(values) >= 3:
        # Text has "number type tag-count" on each element; binary "type count tag-count" on a set.
        first, second, tag_count = values[:3].tolist()
        element_type = _element_type(section, first if binary else second)
        count = second if binary else 1
        width = (1 if binary else 3) + tag_count + element_type.node_count
        stride = 3 + count * width if binary else width
        if count < 1 or tag_count < 0 or stride > len(values):
            break
        records = values[: len(values) // stride * stride].reshape(-1, stride)
        run = records[: _run_length(records[:, 0 if binary else 1 : 3])]
        rows = run[:, 3:].reshape(-1, width) if binary else run
        nodes_at = width - element_type.node_count
        yield element_type, rows[:, 0], rows[:, nodes_at - tag_count : nodes_at], rows[:, nodes_at:]
        remaining -= len(rows)
        values = values[run.size :]
    if remaining or len(values):
        section.fail(f"the section holds {'less' if remaining > 0 else 'more'} than it announces")


def _run_length(rows: Ints) -> int:
    """How many leading rows equal the first, at a cost in proportion to the answer."""
    length = 1
    while length < len(rows):
        same = (rows[length : 8 * length] == rows[0]).all(axis=1)
        if not same.all():
            return length + int(same.argmin())
        length += len(same)
    return length


def _entities(section: Section, early: bool, partitioned: bool) -> EntityGroups:
    if partitioned:
        section.count()
        section.integers(2 * section.count())  # Ghost entities.
    groups = {}
    for dimension, count in enumerate(section.integers(4, "size").tolist()):
        for _ in range(count):
            entity, parent_dimension = int(section.integers(1)[0]), dimension
            if partitioned:
                parent_dimension = int(section.integers(2)[0])
                section.integers(section.count())
            section.floats(6 if dimension or early else 3)
            tags = tuple(np.abs(section.integers(section.count())).tolist())
            if dimension:
                section.integers(section.count())
            # A cut between partitions inherits the groups of the cells that it runs through.
            groups[dimension, entity] = tags if parent_dimension == dimension else ()
    return groups


def _block_headers(section: Section, early: bool) -> Iterator[tuple[int, int, int, int]]:
    """The dimension, entity, type (or parametric flag) and length of each block in format 4."""
    block_count, announced = section.integers(2 if early else 4, "size")[:2].tolist()
    total = 0
    for _ in range(block_count):
        first, second, kind = section.integers(3).tolist()
        dimension, entity = (second, first) if early else (first, second)
        if not 0 <= dimension <= 3:
            section.fail(f"a block has dimension {dimension}")
        count = section.count()
        total += count
        yield dimension, entity, kind, count
    if total != announced:
        section.fail(f"the section announces {announced} entries but holds {total}")


def _nodes_4(section: Section, early: bool) -> tuple[Ints, Floats]:
    all_numbers: list[Ints] = [np.empty(0, dtype=np.int64)]
    all_points: list[Floats] = [np.empty((0, 3))]
    for dimension, _, parametric, count in _block_headers(section, early):
        columns = 3 + (dimension if parametric else 0)
        if early:
            numbers, points = section.numbered_rows(count, columns)
        else:
            numbers = section.integers(count, "size")
            points = section.floats(count * columns).reshape(count, columns)
        all_numbers.append(numbers)
        all_points.append(points[:, :3])
    return np.concatenate(all_numbers), np.concatenate(all_points)


def _elements_4(section: Section, early: bool, groups: EntityGroups) -> list[ElementBlock]:
    width: Width = "int" if early else "size"
    blocks = []
    for _, entity, type_number, count in _block_headers(section, early):
        kind, dimension, node_count = _element_type(section, type_number)
        rows = section.integers(count * (1 + node_count), width).reshape(count, 1 + node_count)
        tags = groups.get((dimension, entity), ())
        blocks.append(ElementBlock(kind, dimension, rows[:, 1:], rows[:, 0], tags))
    return blocks
