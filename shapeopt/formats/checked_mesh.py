"""A file's own cells and facets, checked but not yet converted."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.adjacency import Adjacency
from shapeopt.formats.groups import add_node_sets, named_groups
from shapeopt.formats.listing import ElementBlock, Link, RawMesh, top_dimension
from shapeopt.formats.shapes import GAP, SHAPES, distinct, stacked
from shapeopt.formats.splitting import Simplices, split_cells
from shapeopt.geometry.index_rows import first_copies
from shapeopt.geometry.mesh_data import TagNames

_PLANAR = 1e-10


@dataclass(frozen=True)
class CheckedMesh:
    """Like `MeshData`, but cells and facets are tables of mixed shapes (see `shapes`).

    `points` are the cells' corners, while `node_count` counts every node in the file.
    """

    points: Floats
    cells: Ints
    facet_groups: dict[int, Ints]
    cell_groups: dict[int, Ints]
    names: TagNames
    exterior: Ints
    simplices: Simplices
    node_count: int
    notices: list[str]
    links: list[Link] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]


def check_mesh(raw: RawMesh, source: str) -> CheckedMesh:
    """Keep the cells, their corners and the tagged facets. Errors start with `source`."""
    dimension = top_dimension(raw.blocks)
    if dimension < 2:
        raise ShapeoptError(
            f"{source} holds no cells. Mesh the surface or volume and save it, or open the file "
            "that has the cells."
        )
    blocks = [block for block in raw.blocks if len(block.nodes)]
    cell_blocks = [block for block in blocks if block.dimension == dimension]
    facet_blocks = [block for block in blocks if block.dimension == dimension - 1 and block.groups]
    nodes, notices = _NodeIndex(raw.node_numbers, source), list(raw.notices)

    listed, numbers, listed_groups = _gather(cell_blocks, nodes, source)
    if any(block.nodes.shape[1] > SHAPES[block.kind].corners for block in cell_blocks):
        notices.append(
            "its higher-order cells keep only their corners, so their sides are straight"
        )
    used = np.flatnonzero(np.bincount(listed[listed != GAP]))
    points = _coordinates(raw.points[used], raw.node_numbers[used], dimension, source, notices)
    vertex_of = np.full(len(raw.points) + 1, len(used))  # No facet has the vertex `len(used)`.
    vertex_of[used], vertex_of[GAP] = np.arange(len(used)), GAP
    kept, cell_of_listed = first_copies(listed)
    cells = vertex_of[listed[kept]]
    members = {tag: distinct(cell_of_listed[rows]) for tag, rows in listed_groups.items()}
    regions = named_groups(members, raw.names, dimension, source)

    simplices = split_cells(points, cells)
    signs = simplices.parent_signs()
    _check_shapes(points, cells, signs, numbers[kept], source)
    adjacency = Adjacency(points, cells, signs, source)
    if len(doubled := adjacency.doubled_points()):
        notices.append(
            f"nodes coincide in {len(doubled)} places, such as {doubled[0].tolist()}, and the mesh "
            "is cut open there; merge them unless the cut is meant"
        )

    members = {}
    if facet_blocks:
        listed, numbers, listed_groups = _gather(facet_blocks, nodes, source)
        facets = vertex_of[listed]
        _check_attached(adjacency.holds(facets), numbers, listed_groups, source)
        facets = stacked([facets, adjacency.exterior[:0]])
        members = {t: facets[at[first_copies(facets[at])[0]]] for t, at in listed_groups.items()}
    boundaries = named_groups(members, raw.names, dimension - 1, source)
    sets = [(s, vertex_of[nodes.of_set(s.nodes, s.name or s.tag)]) for s in raw.node_sets]
    add_node_sets(boundaries, [(s, v[v < len(used)]) for s, v in sets], adjacency.exterior, regions)
    links = [(d, vertex_of[nodes.known_rows(pairs)]) for d, pairs in raw.links]

    return CheckedMesh(
        points=points,
        cells=cells,
        facet_groups=boundaries.members,
        cell_groups=regions.members,
        names=TagNames(boundaries.names, regions.names),
        exterior=adjacency.exterior,
        simplices=simplices,
        node_count=len(raw.points),
        notices=notices + boundaries.notices + regions.notices,
        links=[(d, pairs[(pairs < len(used)).all(axis=1)]) for d, pairs in links],
    )


class _NodeIndex:
    """From the file's node numbers to places in its list of points."""

    def __init__(self, numbers: Ints, source: str) -> None:
        self._order, self._source = np.argsort(numbers, kind="stable"), source
        self._known = numbers[self._order]
        steps = np.diff(self._known)
        if not len(numbers):
            raise ShapeoptError(f"{source} holds no nodes. Export the mesh again.")
        if (steps == 0).any():
            raise ShapeoptError(
                f"{source}: node {self._known[(steps == 0).argmax()]} is defined twice. Export "
                "the mesh again."
            )
        self._gapless = (steps == 1).all()

    def of_elements(self, block: ElementBlock) -> Ints:
        places, missing = self._find(block.nodes)
        if missing.any():
            row, column = np.argwhere(missing)[0]
            raise self._undefined(f"element {block.numbers[row]}", block.nodes[row, column])
        return places

    def of_set(self, nodes: Ints, label: object) -> Ints:
        places, missing = self._find(nodes)
        if missing.any():
            raise self._undefined(f"node set {label!r}", nodes[missing.argmax()])
        return places

    def known_rows(self, rows: Ints) -> Ints:
        """Gmsh lists periodic nodes of parts that it does not save."""
        places, missing = self._find(rows)
        return places[~missing.any(axis=1)]

    def _find(self, nodes: Ints) -> tuple[Ints, Bools]:
        ranks = nodes - self._known[0] if self._gapless else np.searchsorted(self._known, nodes)
        ranks = ranks.clip(0, len(self._known) - 1)
        return self._order[ranks], self._known[ranks] != nodes

    def _undefined(self, user: str, node: int) -> ShapeoptError:
        return ShapeoptError(
            f"{self._source}: {user} uses node {node}, which is not defined. Export the mesh again."
        )


def _gather(
    blocks: list[ElementBlock], nodes: _NodeIndex, source: str
) -> tuple[Ints, Ints, dict[int, Ints]]:
    """Corners and numbers of the elements, sorted by number, and the rows in each group."""
    numbers = np.concatenate([block.numbers for block in blocks])
    order = np.argsort(numbers, kind="stable")
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    members, corners = defaultdict(list), []
    start = 0
    for block in blocks:
        if block.kind not in SHAPES or block.nodes.shape[1] < SHAPES[block.kind].corners:
            raise ShapeoptError(
                f"{source}: element {block.numbers[0]} is a {block.kind} with "
                f"{block.nodes.shape[1]} nodes, which is not supported. Mesh with triangles, "
                "quadrilaterals or tetrahedra."
            )
        corners.append(nodes.of_elements(block)[:, : SHAPES[block.kind].corners])
        for tag in block.groups:
            members[tag].append(position[start : start + len(block.nodes)])
        start += len(block.nodes)
    groups: dict[int, Ints] = {t: np.sort(np.concatenate(members[t])) for t in sorted(members)}
    return stacked(corners)[order], numbers[order], groups


def _coordinates(
    points: Floats, node_numbers: Ints, dimension: int, source: str, notices: list[str]
) -> Floats:
    # The bound keeps the squares of volumes finite; NaN fails the comparison too.
    usable = (np.abs(points) < 1e50).all(axis=1)
    if not usable.all():
        bad = usable.argmin()
        raise ShapeoptError(
            f"{source}: node {node_numbers[bad]} is at {points[bad].tolist()}, which is not a "
            "finite position. Export the mesh again."
        )
    if points.shape[1] <= dimension:
        return np.pad(points, ((0, 0), (0, dimension - points.shape[1])))
    extent = np.ptp(points, axis=0)
    constant = np.flatnonzero(extent <= _PLANAR * extent.max())
    if not len(constant):
        raise ShapeoptError(
            f"{source} is a surface in 3D: it has no volume cells, and z is not constant. For a 2D "
            "mesh, draw it in the x-y plane. For a 3D mesh, mesh the volume and save it too (in "
            "Gmsh, add a Physical Volume)."
        )
    if constant[-1] != 2:
        notices.append(f"it lies in the {'yx'[constant[-1]]}-z plane, which becomes the x-y plane")
    return np.ascontiguousarray(np.delete(points, constant[-1], axis=1))


def _check_shapes(points: Floats, cells: Ints, signs: Floats, numbers: Ints, source: str) -> None:
    ordered = np.sort(cells, axis=1)
    repeats = ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != GAP)).any(axis=1)
    bad = repeats | (signs == 0)
    if bad.any():
        at = bad.argmax()
        corners = points[cells[at][cells[at] != GAP]]
        fault = "is flat" if len(corners) == points.shape[1] + 1 else "is flat or twisted"
        fault = "is collapsed: it has a node twice" if repeats[at] else fault
        raise ShapeoptError(
            f"{source}: element {numbers[at]}, with corners {corners.tolist()}, {fault}. Repair "
            "the geometry there and mesh again."
        )


def _check_attached(attached: Bools, numbers: Ints, groups: dict[int, Ints], source: str) -> None:
    for tag, rows in groups.items():
        if not attached[rows].all():
            raise ShapeoptError(
                f"{source}: element {numbers[rows[attached[rows].argmin()]]} of group {tag} is no "
                "facet of any cell. Embed that curve or surface in the domain, save the cells "
                "next to it too, or take it out of the group."
            )
