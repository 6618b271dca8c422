"""A periodic mesh and its twin: the same cells cut open, with matched sides that stay fixed.

The user's problem is on the periodic mesh, whose coordinates are discontinuous. All that concerns
geometry is done on the twin, which is a plain mesh, and whose names say that it is to be joined.
"""

import firedrake as fd
import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.periodicity import cut_open, joined_vertices
from shapeopt.geometry.trees import search_tree
from shapeopt.mesh.convert import distribute, gather, independent_copy
from shapeopt.mesh.numbering import gather_rows, scatter_rows
from shapeopt.mesh.tags import cell_tags, facet_tags, names_of, require_mesh
from shapeopt.mesh.topology import Topology, is_periodic, vertex_rows
from shapeopt.parallel import Exchange, anywhere, on_root


class _Link:
    """Which of the twin's cells and vertices are which of the periodic mesh's cells and corners.

    The two are partitioned each in its own way. `data` is the twin, gathered on rank 0.
    """

    def __init__(self, periodic: fd.MeshGeometry, twin: fd.MeshGeometry, data: MeshData | None):
        comm, nodes = periodic.comm, Topology(periodic).cells
        self.twin = twin
        self.corners, self.points = (vertex_rows(m.coordinates).copy() for m in (periodic, twin))
        corners = gather_rows(comm, self.corners[nodes])

        def pair() -> tuple[Ints, Ints]:
            assert data is not None
            theirs = data.points[data.cells]
            cells = search_tree(theirs.mean(axis=1)).query(corners.mean(axis=1))[1]
            nearest = [
                np.linalg.norm(theirs[cells] - corner[:, None], axis=2).argmin(axis=1)
                for corner in corners.transpose(1, 0, 2)
            ]
            return np.argsort(cells), data.cells[cells[:, None], np.transpose(nearest)]

        cells, vertices = on_root(comm, pair) or (None, None)
        numbers = np.zeros(len(self.corners), np.int64)
        numbers[nodes] = scatter_rows(comm, vertices, len(nodes))
        self.vertices = Exchange(comm, len(self.points), numbers)
        self.cells = Exchange(comm, len(nodes), scatter_rows(comm, cells, twin.cell_set.size))
        self._counts = self.sums(np.ones((len(numbers), 1)))

    def sums(self, by_corner: Floats) -> Floats:
        places, count = self.vertices.columns
        columns = [np.bincount(places, column, count) for column in by_corner.T]
        return self.vertices.add_distinct(np.column_stack(columns).astype(float))

    def means(self, by_corner: Floats) -> Floats:
        return self.sums(by_corner) / self._counts

    def fits(self, periodic: fd.MeshGeometry) -> bool:
        """Whether the mesh has kept its periods: the copies of each vertex have moved alike."""
        topology = Topology(periodic)
        moves = fd.Function(periodic.coordinates.function_space())
        moves.dat.data_wo[:] = vertex_rows(periodic.coordinates) - self.corners
        rows = moves.dat.data_ro_with_halos
        _, first, copies = np.unique(
            topology.global_numbers, return_index=True, return_inverse=True
        )
        gap = 1e-10 * np.abs(self.corners).max(initial=0)
        return not anywhere(periodic.comm, (np.abs(rows - rows[first][copies]) > gap).any())


class Twins:
    """Made from either of the two meshes. Values have a row for each owned vertex or corner."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        if is_periodic(mesh):
            self.periodic, self._link = mesh, _link_of(mesh)
            self.plain = independent_copy(self._link.twin)
            moves = self._link.means(vertex_rows(mesh.coordinates) - self._link.corners)
            self.plain.coordinates.dat.data_wo[:] = self._link.points + moves
        else:
            self.plain, data = mesh, gather(mesh)
            numbers = on_root(mesh.comm, lambda: None if data is None else joined_vertices(data))
            self.periodic = distribute(data, mesh.comm, numbers)
            self._link = self.periodic.topology.shapeopt_link = _Link(self.periodic, mesh, data)

    def follow(self) -> None:
        """Move the periodic mesh to where the plain one is."""
        self.periodic.coordinates.dat.data_wo[:] = self.spread(vertex_rows(self.plain.coordinates))

    def spread(self, by_vertex: Floats) -> Floats:
        """The values at the plain mesh's vertices, for each corner of the periodic one's cells."""
        return self._link.vertices.fetch(by_vertex)

    def sums(self, by_corner: Floats) -> Floats:
        """The transpose of `spread`."""
        return self._link.sums(by_corner)

    def on_plain_vertices(self, by_corner: Floats) -> Floats:
        """The mean over each vertex's corners, halo included."""
        space = fd.VectorFunctionSpace(self.plain, "CG", 1, dim=by_corner.shape[1])
        means = fd.Function(space)
        means.dat.data_wo[...] = self._link.means(by_corner).reshape(means.dat.data_ro.shape)
        return means.dat.data_ro_with_halos.reshape(-1, by_corner.shape[1])

    def on_plain_cells(self, by_cell: Bools) -> Bools:
        return self._link.cells.fetch(by_cell)


def twins_of(mesh: fd.MeshGeometry) -> Twins | None:
    """None for a mesh that is neither periodic nor the twin of one."""
    return Twins(mesh) if is_periodic(mesh) or names_of(mesh).joined else None


def unrolled(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The twin of a periodic mesh at its current shape. Any other mesh passes through."""
    require_mesh(mesh)
    return Twins(mesh).plain if is_periodic(mesh) else mesh


def rolled_up(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The periodic mesh of a twin. Any other mesh passes through."""
    return Twins(mesh).periodic if names_of(mesh).joined else mesh


def _link_of(periodic: fd.MeshGeometry) -> _Link:
    # It sits on the topology, so that every copy or deformation of the mesh shares it.
    link = getattr(periodic.topology, "shapeopt_link", None)
    if link is None or not link.fits(periodic):
        twin = distribute(_cut_open(periodic), periodic.comm)
        link = periodic.topology.shapeopt_link = _Link(periodic, twin, gather(twin))
    return link


def _cut_open(mesh: fd.MeshGeometry) -> MeshData | None:
    topology, comm = Topology(mesh), mesh.comm
    nodes, numbers = topology.cyclic_cells, topology.global_numbers

    def facets(tag: int) -> Ints:
        kinds = ("exterior", "interior")
        rows = [topology.facet_vertices(kind, topology.tagged(kind, tag))[0] for kind in kinds]
        return gather_rows(comm, numbers[np.concatenate(rows)])

    corners = gather_rows(comm, vertex_rows(mesh.coordinates)[nodes])
    cells = gather_rows(comm, numbers[nodes])
    groups = {tag: facets(tag) for tag in facet_tags(mesh)}
    inside = {t: gather_rows(comm, topology.in_region(t)[: len(nodes)]) for t in cell_tags(mesh)}

    def cut() -> MeshData:
        regions: dict[int, Ints] = {tag: np.flatnonzero(members) for tag, members in inside.items()}
        return cut_open(MeshData(corners[:, 0], cells, groups, regions, names_of(mesh)), corners)

    return on_root(comm, cut)
