"""Exodus II, in a NetCDF 3 or an HDF5 container."""

import io
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.io import netcdf_file

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.listing import ElementBlock, NodeSet, RawMesh, block_of, top_dimension
from shapeopt.formats.shapes import facet_table
from shapeopt.formats.side_sets import ElementIndex, Sides
from shapeopt.formats.source import (
    EXPORT_AGAIN,
    damage_reported,
    decoded,
    hdf5_array,
    padded_name,
    whole_numbers,
)

if TYPE_CHECKING:
    import h5py

# By the first three letters of the element type.
_KINDS = {
    **dict.fromkeys(["SPH", "CIR"], "point"),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG"], "line"),
    **dict.fromkeys(["QUA", "SHE"], "quadrilateral"),
    **{"TRI": "triangle", "TET": "tetrahedron", "PYR": "pyramid"},
    **{"WED": "prism", "HEX": "hexahedron"},
}
_SIDES = {
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "124 234 143 132",
    "pyramid": "125 235 345 415 1432",
    "prism": "1254 2365 1463 132 456",
    "hexahedron": "1265 2376 3487 1584 1432 5678",
}


@dataclass(frozen=True)
class _Variables:
    source: str
    stored: Collection[str]
    array: Callable[[str], np.ndarray]
    element_type: Callable[[str], object]

    def integers(self, name: str) -> Ints:
        return whole_numbers(self.array(name), f"{self.source}, variable {name}")

    def groups(self, prefix: str, variable: str) -> list[tuple[int, int, str]]:
        """The position, id and name of each block ("eb") or set ("ss", "ns") that is not empty."""
        stored = [n.removeprefix(variable) for n in self.stored if n.startswith(variable)]
        ids = self.integers(f"{prefix}_prop1") if f"{prefix}_prop1" in self.stored else None
        names = self.array(f"{prefix}_names") if f"{prefix}_names" in self.stored else None
        return [
            (
                k,
                k if ids is None else int(ids[k - 1]),
                "" if names is None else padded_name(names[k - 1]),
            )
            for k in sorted(int(number) for number in stored if number.isdigit())
        ]


def parse_exodus_netcdf(content: bytes, source: str) -> RawMesh:
    if content[3:4] == b"\5":
        raise ShapeoptError(
            f"{source} is in NetCDF's CDF-5 format, which is not supported. Convert it with "
            "`nccopy -k nc4`."
        )
    with damage_reported(source), netcdf_file(io.BytesIO(content), mmap=False) as file:
        stored = file.variables
        return _parse(
            _Variables(source, stored, lambda n: stored[n].data, lambda n: stored[n].elem_type)
        )


def parse_exodus_hdf5(file: "h5py.File", source: str) -> RawMesh:
    return _parse(
        _Variables(
            source,
            file,
            lambda n: hdf5_array(file[n], source),
            lambda n: file[n].attrs["elem_type"],
        )
    )


def _parse(variables: _Variables) -> RawMesh:
    source, points = variables.source, _points(variables)
    blocks: list[ElementBlock] = []
    tables, names, notices = [], [], []
    first = 1
    for k, tag, name in variables.groups("eb", "connect"):
        nodes, element_type = variables.integers(f"connect{k}"), _type(variables, f"connect{k}")
        kind = _kind(element_type, nodes, source)
        blocks.append(block_of(kind, nodes, first + np.arange(len(nodes)), (tag,)))
        shell = "SHELL" in element_type or (kind == "triangle" and points.shape[1] == 3)
        tables.append((kind, shell))
        names.append((blocks[-1].dimension, tag, name))
        first += len(nodes)

    dimension, index = top_dimension(blocks), ElementIndex(blocks, source)
    facets, sides_of = [], [_sides(kind, shell, dimension) for kind, shell in tables]
    side_sets = variables.groups("ss", "elem_ss")
    for k, tag, _ in side_sets:
        elements, sides = variables.integers(f"elem_ss{k}"), variables.integers(f"side_ss{k}")
        if elements.shape != sides.shape:
            raise ShapeoptError(f"{source}: side set {tag} is damaged. {EXPORT_AGAIN}")
        facets += index.sides(elements, sides, sides_of, tag, f"side set {tag}")
    node_sets = [
        NodeSet(variables.integers(f"node_ns{k}"), name, tag)
        for k, tag, name in variables.groups("ns", "node_ns")
    ]

    thin = [block.groups[0] for block in blocks if block.dimension == dimension - 1]
    if thin and (side_sets or node_sets):
        # Where there are sets to mark boundaries, such blocks are beams or shells.
        notices.append(f"the blocks {thin} hold beams or shells, and are left out")
        blocks = [b if b.dimension == dimension else replace(b, groups=()) for b in blocks]
        names = [name for name in names if name[0] == dimension]
    names += [(dimension - 1, tag, name) for _, tag, name in side_sets]
    numbers = np.arange(1, len(points) + 1)
    return RawMesh(points, numbers, blocks + facets, names, node_sets, notices)


def _points(variables: _Variables) -> Floats:
    if "coord" in variables.stored:
        return variables.array("coord")[:3].T.astype(float)
    axes = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in variables.stored]
    if not axes:
        raise ShapeoptError(
            f"{variables.source} is a NetCDF file without Exodus coordinates. Export the mesh as "
            "Exodus II."
        )
    return np.column_stack([variables.array(axis) for axis in axes]).astype(float)


def _type(variables: _Variables, name: str) -> str:
    text = variables.element_type(name)
    return (decoded(text) if isinstance(text, bytes) else str(text)).strip().upper()


def _kind(element_type: str, nodes: Ints, source: str) -> str:
    if element_type[:3] not in _KINDS or nodes.ndim != 2:
        raise ShapeoptError(
            f"{source} has elements of type {element_type!r}, which is not supported. Mesh with "
            "triangles, quadrilaterals or tetrahedra."
        )
    if element_type.startswith("SHE") and nodes.shape[1] < 4:
        return "line" if nodes.shape[1] == 2 else "triangle"
    return _KINDS[element_type[:3]]


def _sides(kind: str, shell: bool, dimension: int) -> Sides:
    """A shell's sides 1 and 2 are its two faces, and its edges follow."""
    sides = facet_table(_SIDES.get(kind, ""), first=1)
    if shell and dimension == 3:
        return dict.fromkeys((1, 2), tuple(range(len(sides))))
    return dict(enumerate(sides, 3 if shell else 1))
