"""The grids in one XDMF file, with their heavy data."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.legend import Legend
from shapeopt.formats.listing import by_label
from shapeopt.formats.numbers import text_numbers
from shapeopt.formats.shapes import SHAPES
from shapeopt.formats.source import (
    EXPORT_AGAIN,
    damage_reported,
    file_bytes,
    hdf5_array,
    whole_numbers,
    xml_root,
)
from shapeopt.formats.tag_arrays import choose_tag_array

# The kind and node count behind each code in a mixed topology.
MIXED_CODES = {
    **{1: ("point", 1), 2: ("line", 2), 34: ("line", 3), 4: ("triangle", 3), 36: ("triangle", 6)},
    **{5: ("quadrilateral", 4), 37: ("quadrilateral", 8), 35: ("quadrilateral", 9)},
    **{6: ("tetrahedron", 4), 38: ("tetrahedron", 10), 7: ("pyramid", 5), 39: ("pyramid", 13)},
    **{8: ("prism", 6), 40: ("prism", 15), 41: ("prism", 18), 9: ("hexahedron", 8)},
    **{48: ("hexahedron", 20), 49: ("hexahedron", 24), 50: ("hexahedron", 27)},
}
COUNTED_CODES = (1, 2)  # A node count follows them.
_KINDS = {"polyvertex": "point", "polyline": "line", "edge": "line", "wedge": "prism"}
_KINDS |= {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_KINDS |= {kind: kind for kind in SHAPES}


@dataclass(frozen=True)
class Grid:
    """`parts` have the kind, nodes and positions of like elements. A grid without `points` of its
    own uses those of the mesh. An element without a tag has -1."""

    place: str
    points: Floats | None
    parts: list[tuple[str, Ints, Ints]]
    tags: Ints
    legend: Legend

    @property
    def dimension(self) -> int:
        return max((SHAPES[kind].dimension for kind, _, _ in self.parts), default=0)


def read_grids(content: bytes, path: Path, notices: list[str]) -> list[Grid]:
    root = xml_root(content, str(path))
    with damage_reported(str(path)):
        grids = [grid for domain in root.findall("Domain") for grid in _leaves(domain, notices)]
        return [_grid(grid, path, notices) for grid in grids if grid.find("Topology") is not None]


def _leaves(parent: Element, notices: list[str]) -> Iterator[Element]:
    children = parent.findall("Grid")
    if parent.get("CollectionType") == "Temporal":
        if len(parent.findall("Grid/Geometry")) > 1:
            notices.append("it is a time series, of which only the first step is read")
        children = children[:1]
    for child in children:
        yield from _leaves(child, notices) if child.find("Grid") is not None else [child]


def _grid(grid: Element, path: Path, notices: list[str]) -> Grid:
    place = f"{path}, grid {grid.get('Name', '')!r}"
    geometry = grid.find("Geometry")
    points = _points(geometry, path, place) if geometry is not None and len(geometry) else None
    parts = _elements(grid.findall("Topology")[0], path, place)
    count = sum(len(nodes) for _, nodes, _ in parts)

    items = {
        attribute.get("Name", ""): item
        for attribute in grid.findall("Attribute")
        for item in attribute.findall("DataItem")[:1]
        if attribute.get("Center") == "Cell"
        and attribute.get("AttributeType", "Scalar") == "Scalar"
    }
    chosen = choose_tag_array(
        {name: _holds_integers(i, path) for name, i in items.items()}, notices
    )
    tags: Ints = np.full(count, -1)
    if chosen is not None:
        tags = whole_numbers(_array(items[chosen], path).ravel(), f"{place}, array {chosen!r}")
    if len(tags) != count:
        raise ShapeoptError(f"{place} has {len(tags)} tags for {count} elements. {EXPORT_AGAIN}")
    return Grid(place, points, parts, tags, _legend(grid, place))


def _legend(grid: Element, place: str) -> Legend:
    legend = Legend()
    for information in grid.findall("Information"):
        text = (information.text or "").strip()
        if information.get("Name") == "shapeopt":
            return Legend.from_notes(information.attrib["Value"].splitlines(), place)
        if text.startswith("<main>"):  # How meshio stores names.
            for entry in ElementTree.fromstring(text):
                name = int(entry.attrib["dim"]), int(entry.text or ""), entry.attrib["key"]
                legend.names.append(name)
    return legend


def _points(geometry: Element, path: Path, place: str) -> Floats:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise ShapeoptError(f"{place} has the geometry {layout}. Export an unstructured mesh.")
    arrays = [_array(item, path) for item in geometry.findall("DataItem")]
    if "_" in layout:
        return np.column_stack([array.ravel() for array in arrays[:3]]).astype(float)
    if arrays[0].ndim == 2 and arrays[0].shape[1] in (2, 3):
        return arrays[0].astype(float)
    return arrays[0].reshape(-1, len(layout)).astype(float)


def _elements(topology: Element, path: Path, place: str) -> list[tuple[str, Ints, Ints]]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    word, _, order = name.lower().partition("_")
    if word != "mixed" and word not in _KINDS:
        raise ShapeoptError(
            f"{place} has the topology {name!r}, which is not supported. Export an unstructured "
            "mesh of triangles, quadrilaterals or tetrahedra."
        )
    values = whole_numbers(_array(topology.findall("DataItem")[0], path), place)
    if word == "mixed":
        parts = _mixed(values.ravel(), place)
    else:
        width = int(order or topology.get("NodesPerElement") or SHAPES[_KINDS[word]].corners)
        nodes = values if values.ndim == 2 and values.shape[1] > 1 else values.reshape(-1, width)
        if nodes.shape[1] != width or (word == "polyline" and width != 2):
            raise ShapeoptError(f"{place}: {name} has {nodes.shape[1]} nodes. {EXPORT_AGAIN}")
        parts = [(_KINDS[word], nodes, np.arange(len(nodes)))]
    count = sum(len(nodes) for _, nodes, _ in parts)
    if (announced := int(topology.get("NumberOfElements", count))) != count:
        raise ShapeoptError(f"{place} announces {announced} elements, not {count}. {EXPORT_AGAIN}")
    base = int(topology.get("BaseOffset", 0))
    return [(kind, nodes - base, numbers) for kind, nodes, numbers in parts if len(nodes)]


def _mixed(values: Ints, place: str) -> list[tuple[str, Ints, Ints]]:
    strides = {code: 1 + n + (code in COUNTED_CODES) for code, (_, n) in MIXED_CODES.items()}
    entries, starts, position = values.data, [], 0
    while position < len(entries):
        code = entries[position]
        if code not in strides or position + strides[code] > len(entries):
            break
        if code in COUNTED_CODES and entries[position + 1] != MIXED_CODES[code][1]:
            break
        starts.append(position)
        position += strides[code]
    if position != len(entries):
        raise ShapeoptError(
            f"{place}: element {len(starts)}, of type {entries[position]}, is cut short or not "
            "supported. Export a mesh of triangles, quadrilaterals or tetrahedra."
        )
    firsts, parts = np.array(starts, np.int64), []
    for code, numbers in by_label(values[firsts]):
        kind, width = MIXED_CODES[code]
        columns = np.arange(strides[code] - width, strides[code])
        parts.append((kind, values[firsts[numbers, None] + columns], numbers))
    return parts


def _holds_integers(item: Element, path: Path) -> bool:
    declared = item.get("NumberType", item.get("DataType"))
    if declared is None:  # DOLFINx declares no type for its tags.
        return _array(item, path).dtype.kind in "iu"
    return declared != "Float"


def _array(item: Element, path: Path) -> np.ndarray:
    layout, text = item.get("Format", "XML"), (item.text or "").strip()
    if "Reference" in item.attrib or item.get("ItemType", "Uniform") != "Uniform":
        layout = "references or slices"
    if layout == "XML":
        values = text_numbers(text.encode(), str(path))
    elif layout == "HDF":
        name, dataset = re.split(r":(?=[^:]*$)", text)
        with damage_reported(f"{path}: {text}"), h5py.File(_beside(path, name), "r") as file:
            values = hdf5_array(file[dataset], str(path))
    elif layout == "Binary":
        declared = item.get("NumberType", item.get("DataType", "Float"))
        letter = {"Float": "f", "Int": "i", "UInt": "u"}[declared]
        dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{letter}{item.get('Precision', 4)}"
        values = np.frombuffer(file_bytes(_beside(path, text)), dtype)
    else:
        raise ShapeoptError(f"{path} stores data as {layout}. Export it with plain HDF5 arrays.")
    shape = [int(size) for size in item.get("Dimensions", "").split()] or list(values.shape)
    if math.prod(shape) != values.size:
        raise ShapeoptError(
            f"{path}: an array announces the size {shape} but holds {values.size} values. "
            f"{EXPORT_AGAIN}"
        )
    return values.reshape(shape)


def _beside(path: Path, name: str) -> Path:
    """A file that was written with its full path is also looked for next to the XDMF file."""
    for candidate in (path.parent / name, path.parent / re.split(r"[/\\]", name)[-1]):
        if candidate.is_file():
            return candidate
    raise ShapeoptError(f"{path} keeps its data in {name!r}, which is missing. Put it next to it.")
