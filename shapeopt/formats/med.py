"""The MED format of Salome and Code_Aster."""

from typing import TYPE_CHECKING

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.listing import (
    ElementBlock,
    NodeSet,
    RawMesh,
    labelled_blocks,
    top_dimension,
)
from shapeopt.formats.source import EXPORT_AGAIN, hdf5_array, padded_name, whole_numbers

if TYPE_CHECKING:
    import h5py

_NODE_COUNTS = {
    "point": {"PO1": 1},
    "line": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quadrilateral": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetrahedron": {"TE4": 4, "T10": 10},
    "pyramid": {"PY5": 5, "P13": 13},
    "prism": {"PE6": 6, "P15": 15, "P18": 18},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
}
_TYPES = {code: (kind, n) for kind, counts in _NODE_COUNTS.items() for code, n in counts.items()}
_NAME_BYTES = 80


def parse_med(file: "h5py.File", source: str) -> RawMesh:
    """Each element is in one family, and each family in any number of named groups."""
    name, mesh = _only_mesh(file, source)
    steps = [mesh] if "NOE" in mesh else [mesh[step] for step in sorted(mesh)]
    notices = [f"only the first of its {len(steps)} time steps is read"] if len(steps) > 1 else []
    nodes = steps[0]["NOE"]
    space = int(mesh.attrs["ESP" if "ESP" in mesh.attrs else "DIM"])
    points = hdf5_array(nodes["COO"], source).reshape(space, -1).T[:, :3].astype(float)
    numbers = np.arange(1, len(points) + 1)

    families = _families(mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {}), source)
    groups = sorted({group for members in families.values() for group in members})
    tags = {group: tag for tag, group in enumerate(groups, 1)}
    tags_of = {number: tuple(tags[g] for g in members) for number, members in families.items()}
    blocks = _elements(steps[0].get("MAI", {}), tags_of, source)
    names = [(dimension, tag, group) for group, tag in tags.items() for dimension in (1, 2, 3)]

    node_sets = []
    facet_dimension = top_dimension(blocks) - 1
    if not any(block.groups for block in blocks if block.dimension == facet_dimension):
        labels = _labels(nodes, len(points), source)
        for group, tag in tags.items():
            members = np.isin(labels, [number for number in tags_of if tag in tags_of[number]])
            if members.any():
                node_sets.append(NodeSet(numbers[members], group, tag))
    return RawMesh(points, numbers, blocks, names, node_sets, notices)


def _only_mesh(file: "h5py.File", source: str) -> tuple[str, "h5py.Group"]:
    names = list(file["ENS_MAA"])
    if len(names) != 1:
        raise ShapeoptError(
            f"{source} holds {len(names)} meshes: {names}. Export one mesh to a file of its own."
        )
    mesh = file["ENS_MAA"][names[0]]
    if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
        raise ShapeoptError(
            f"{source} is a structured grid, or its coordinates are not Cartesian. Export it as "
            "an unstructured mesh in Cartesian coordinates."
        )
    return names[0], mesh


def _families(folder: "h5py.Group", source: str) -> dict[int, list[str]]:
    families = {}
    for family in [f for part in ("ELEME", "NOEUD") for f in folder.get(part, {}).values()]:
        if "GRO" in family:
            text = np.frombuffer(hdf5_array(family["GRO/NOM"], source).tobytes(), np.uint8)
            rows = text[: len(text) // _NAME_BYTES * _NAME_BYTES].reshape(-1, _NAME_BYTES)
            families[int(family.attrs["NUM"])] = [padded_name(row) for row in rows]
    return families


def _labels(part: "h5py.Group", count: int, source: str, variable: str = "FAM") -> Ints:
    if variable not in part:
        return np.zeros(count, np.int64)
    labels = whole_numbers(hdf5_array(part[variable], source), source)
    if labels.shape != (count,):
        raise ShapeoptError(
            f"{source}: {part.name}/{variable} has {labels.size} entries instead of {count}. "
            f"{EXPORT_AGAIN}"
        )
    return labels


def _elements(
    folder: "h5py.Group", tags_of: dict[int, tuple[int, ...]], source: str
) -> list[ElementBlock]:
    blocks: list[ElementBlock] = []
    first = 1
    for code, part in folder.items():
        if code not in _TYPES or "NOD" not in part:
            raise ShapeoptError(
                f"{source} has elements of type {code}, which are polyhedral or not given by their "
                "nodes. Mesh with triangles, quadrilaterals or tetrahedra."
            )
        kind, node_count = _TYPES[code]
        nodes = whole_numbers(hdf5_array(part["NOD"], source), source).reshape(node_count, -1).T
        numbers: Ints = first + np.arange(len(nodes))
        if "NUM" in part:
            numbers = _labels(part, len(nodes), source, "NUM")
        labels = _labels(part, len(nodes), source)
        blocks += labelled_blocks(kind, nodes, numbers, labels, lambda n: tags_of.get(n, ()))
        first += len(nodes)
    return blocks
