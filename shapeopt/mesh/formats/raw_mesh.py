"""Cleaning and validation of what a mesh file holds, whatever its format."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.mesh.data import MeshData, TagNames
from shapeopt.mesh.index_rows import distinct_rows, facets_of, find_rows, label_rows

_FLAT = 1e-14
_PLANAR = 1e-10
_FACET_KIND = {"triangle": "line", "quadrilateral": "line", "tetrahedron": "triangle"}


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one kind that are all in the same groups.

    The usable kinds are "line", "triangle", "quadrilateral" and "tetrahedron"; any other name is
    quoted in the error. `nodes` has a row of node numbers per element, and `numbers` the elements'
    own numbers, which order the cells and are quoted in errors.
    """

    kind: str
    dimension: int
    nodes: Ints
    numbers: Ints
    groups: tuple[int, ...] = ()


@dataclass(frozen=True)
class RawMesh:
    """Numbered points, elements of any dimension, and names as (dimension, group, name)."""

    points: Floats
    node_numbers: Ints
    blocks: Sequence[ElementBlock]
    names: Sequence[tuple[int, int, str]] = field(default_factory=list)


def clean_mesh(raw: RawMesh, source: str) -> MeshData:
    """Keep the cells, their points and the tagged facets. Errors start with `source`."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise ShapeoptError(f"{source} holds no cells. Mesh the surface or volume, and save it.")
    cell_blocks = [block for block in blocks if block.dimension == dimension]
    facet_blocks = [block for block in blocks if block.dimension == dimension - 1 and block.groups]
    _check_kinds(cell_blocks, facet_blocks, source)

    listed, numbers, listed_groups = _gather(cell_blocks, raw.node_numbers, source)
    used = np.unique(listed)
    points = _coordinates(raw.points[used], raw.node_numbers[used], dimension, source)
    renumbered = np.full(len(raw.points), -1)
    renumbered[used] = np.arange(len(used))
    listed = renumbered[listed]
    _check_shapes(points[listed], numbers, source)
    cells, cell_of_listed = distinct_rows(listed)
    cell_groups = {tag: np.unique(cell_of_listed[rows]) for tag, rows in listed_groups.items()}

    cell_facets = facets_of(cells, dimension)
    _check_overlap(cell_facets, raw.node_numbers[used], source)
    facet_groups = {}
    if facet_blocks:
        facets, numbers, groups = _gather(facet_blocks, raw.node_numbers, source)
        facets = renumbered[facets]
        _check_attached(find_rows(facets, cell_facets) >= 0, numbers, groups, source)
        facet_groups = {tag: distinct_rows(facets[rows])[0] for tag, rows in groups.items()}

    names = TagNames(
        facets=_names(raw, dimension - 1, facet_groups, source),
        cells=_names(raw, dimension, cell_groups, source),
    )
    return MeshData(points, cells, facet_groups, cell_groups, names)


def _check_kinds(cells: list[ElementBlock], facets: list[ElementBlock], source: str) -> None:
    kinds = sorted({block.kind for block in cells})
    if len(kinds) > 1 or kinds[0] not in _FACET_KIND:
        raise ShapeoptError(
            f"{source} has cells of the kind {' and '.join(kinds)}. Mesh it with first-order cells "
            "of one kind: triangles, quadrilaterals or tetrahedra."
        )
    for block in facets:
        if block.kind != _FACET_KIND[kinds[0]]:
            raise ShapeoptError(
                f"{source}: element {block.numbers[0]} of group {block.groups[0]} is a "
                f"{block.kind}, which is no facet of a {kinds[0]}. Mesh the boundary together "
                "with the cells."
            )


def _gather(
    blocks: list[ElementBlock], node_numbers: Ints, source: str
) -> tuple[Ints, Ints, dict[int, Ints]]:
    """Point indices and numbers of the elements, sorted by number, and the rows in each group."""
    numbers = np.concatenate([block.numbers for block in blocks])
    order = np.argsort(numbers, kind="stable")
    position = np.argsort(order)
    members = defaultdict(list)
    start = 0
    for block in blocks:
        for tag in block.groups:
            members[tag].append(position[start : start + len(block.nodes)])
        start += len(block.nodes)
    nodes = np.concatenate([block.nodes for block in blocks])[order]
    groups: dict[int, Ints] = {t: np.sort(np.concatenate(members[t])) for t in sorted(members)}
    return _point_indices(nodes, numbers[order], node_numbers, source), numbers[order], groups


def _point_indices(nodes: Ints, numbers: Ints, node_numbers: Ints, source: str) -> Ints:
    known, first, copies = np.unique(node_numbers, return_index=True, return_counts=True)
    if (copies > 1).any():
        raise ShapeoptError(
            f"{source}: node {known[copies.argmax()]} is defined twice. Export the mesh again."
        )
    missing = ~np.isin(nodes, known)
    if missing.any():
        row, column = np.argwhere(missing)[0]
        raise ShapeoptError(
            f"{source}: element {numbers[row]} uses node {nodes[row, column]}, which is not "
            "defined. Export the mesh again."
        )
    return first[np.searchsorted(known, nodes)]


def _coordinates(points: Floats, node_numbers: Ints, dimension: int, source: str) -> Floats:
    # The bound keeps the squares of areas finite; NaN fails the comparison too.
    usable = (np.abs(points) < 1e50).all(axis=1)
    if not usable.all():
        bad = usable.argmin()
        raise ShapeoptError(
            f"{source}: node {node_numbers[bad]} is at {points[bad].tolist()}, which is not a "
            "finite position. Export the mesh again."
        )
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > _PLANAR * extent.max()).any():
        raise ShapeoptError(
            f"{source} is a surface in 3D: it has no volume cells, and z is not constant. For a 2D "
            "mesh, draw it in the x-y plane. For a 3D mesh, mesh the volume and save it too (in "
            "Gmsh, add a Physical Volume)."
        )
    return np.ascontiguousarray(points[:, :dimension], dtype=float)


def _check_shapes(corners: Floats, numbers: Ints, source: str) -> None:
    if corners.shape[1:] == (4, 2):
        sides = np.roll(corners, -1, axis=1) - corners
        turns = _relative_volumes(np.stack([np.roll(sides, 1, axis=1), sides], axis=2))
        bad = (turns > _FLAT).any(axis=1) == (turns < -_FLAT).any(axis=1)
        fault = "is flat, twisted or not convex"
    else:
        bad = np.abs(_relative_volumes(corners[:, 1:] - corners[:, :1])) <= _FLAT
        fault = "is flat"
    if bad.any():
        raise ShapeoptError(
            f"{source}: element {numbers[bad.argmax()]}, with corners "
            f"{corners[bad.argmax()].tolist()}, {fault}. Repair the geometry there and mesh again."
        )


def _relative_volumes(edges: Floats) -> Floats:
    lengths = np.linalg.norm(edges, axis=-1, keepdims=True)
    return np.linalg.det(edges / np.where(lengths > 0, lengths, 1))


def _check_overlap(cell_facets: Ints, node_numbers: Ints, source: str) -> None:
    labels = label_rows(cell_facets)
    crowded = np.bincount(labels)[labels] > 2
    if crowded.any():
        raise ShapeoptError(
            f"{source}: more than two cells share the facet with nodes "
            f"{node_numbers[cell_facets[crowded.argmax()]].tolist()}, so they overlap. Remove the "
            "doubled surface or volume and mesh again."
        )


def _check_attached(attached: Bools, numbers: Ints, groups: dict[int, Ints], source: str) -> None:
    for tag, rows in groups.items():
        if not attached[rows].all():
            raise ShapeoptError(
                f"{source}: element {numbers[rows[attached[rows].argmin()]]} of group {tag} is no "
                "facet of any cell. Embed that curve or surface in the domain, save the cells "
                "next to it too, or take it out of the group."
            )


def _names(raw: RawMesh, dimension: int, groups: dict[int, Ints], source: str) -> dict[str, int]:
    names: dict[str, int] = {}
    for group_dimension, tag, name in raw.names:
        applies = name and group_dimension == dimension and tag in groups
        if applies and names.setdefault(name, tag) != tag:
            raise ShapeoptError(
                f"{source}: groups {names[name]} and {tag} are both called {name!r}. Rename one, "
                "or merge them."
            )
    return names
