"""A Firedrake mesh's vertices, cells and facets as index arrays on this rank."""

from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.internals.meshes import CELL_SETS_LABEL, FACE_SETS_LABEL, cell_points, owned_facets
from shapeopt.mesh.tags import require_mesh

# What `fd.FunctionSpace` and its kin return.
Space: TypeAlias = fd.functionspaceimpl.WithGeometry

_CELL_NAMES = ("interval", "triangle", "quadrilateral", "tetrahedron")


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    """Whether each cell has coordinates of its own at its corners, as a periodic mesh needs."""
    element = mesh.coordinates.ufl_element()
    broken = element.family() in ("Discontinuous Lagrange", "DQ")
    return broken and element.degree() == 1 and element.variant() == "equispaced"


def require_plain_mesh(mesh: fd.MeshGeometry) -> None:
    require_mesh(mesh)
    element = mesh.coordinates.ufl_element()
    if mesh.extruded or mesh.ufl_cell().cellname not in _CELL_NAMES:
        fault = f"its cells are of kind {mesh.ufl_cell()}"
    elif mesh.geometric_dimension != mesh.topological_dimension:
        fault = "it is a surface or a curve in a space of higher dimension"
    elif is_periodic(mesh):
        if mesh.topological_dimension > 1:
            return
        fault = "it is a periodic interval"
    elif element.degree() != 1 or element.family() not in ("Lagrange", "Q"):
        fault = "it is curved, or its coordinates are not given at its vertices"
    else:
        return
    raise ShapeoptError(
        f"This mesh is not supported: {fault}. Use straight-sided triangles, quadrilaterals or "
        "tetrahedra that fill a domain."
    )


def vertex_count(mesh: fd.MeshGeometry) -> int:
    return mesh.comm.allreduce(int(mesh.coordinates.node_set.size))


def vertex_rows(function: fd.Function | fd.Cofunction) -> Floats:
    """The owned values of a P1 function or cofunction, with one row for each vertex."""
    return function.dat.data_ro.reshape(-1, function.dat.cdim)


def set_vertex_rows(
    function: fd.Function | fd.Cofunction, rows: Floats
) -> fd.Function | fd.Cofunction:
    function.dat.data_wo[...] = rows.reshape(function.dat.data_ro.shape)
    return function


class Topology:
    """Local vertex numbers are rows of `mesh.coordinates`: the owned ones, then the halo.

    On a periodic mesh those are the cells' corners, and several have the same global number.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        require_plain_mesh(mesh)
        self.mesh, self.comm = mesh, mesh.comm
        self._space = mesh.coordinates.function_space()
        self.owned = self._space.node_set.size
        self._cells_with_halo = self._space.cell_node_map().values_with_halo
        self.cells = self._cells_with_halo[: mesh.cell_set.size]
        self.quadrilateral = mesh.ufl_cell().cellname == "quadrilateral"

    @cached_property
    def global_numbers(self) -> Ints:
        """Each local vertex's index when the ranks' owned vertices are put end to end."""
        if is_periodic(self.mesh):
            space = fd.FunctionSpace(self.mesh, "CG", 1)
            vertices = space.cell_node_map().values_with_halo
            numbers = np.zeros(vertices.size, np.int64)
            numbers[self._cells_with_halo] = space.dof_dset.lgmap.indices[vertices]
            return numbers
        if self.comm.size == 1:
            return np.arange(self.owned)
        return fd.FunctionSpace(self.mesh, "CG", 1).dof_dset.lgmap.indices.astype(np.int64)

    @property
    def cyclic_cells(self) -> Ints:
        """The owned cells, with a quadrilateral's vertices in order round it."""
        return self.cells[:, [0, 1, 3, 2]] if self.quadrilateral else self.cells

    def in_region(self, tag: int) -> Bools:
        """For each cell, halo included, whether it is in the group."""
        inside = np.zeros(self.mesh.topology_dm.getChart()[1], bool)
        plex = self.mesh.topology_dm
        if plex.getStratumSize(CELL_SETS_LABEL, tag):
            inside[plex.getStratumIS(CELL_SETS_LABEL, tag).indices] = True
        return inside[cell_points(self.mesh)]

    def facet_cells(self, kind: str) -> Ints:
        """The one or two cells of each owned facet of that kind, "exterior" or "interior"."""
        return owned_facets(self.mesh, kind)[1]

    def facet_vertices(self, kind: str, chosen: Bools) -> tuple[Ints, Ints]:
        """The vertices of the chosen owned facets, and those of each one's first cell."""
        sides = owned_facets(self.mesh, kind)[2][chosen]
        space = fd.FunctionSpace(self.mesh, "CG", 1) if is_periodic(self.mesh) else self._space
        closures = space.finat_element.entity_closure_dofs()
        corners = np.array(list(closures[self.mesh.topological_dimension - 1].values()))
        cells = self._cells_with_halo[self.facet_cells(kind)[chosen, 0]]
        return np.take_along_axis(cells, corners[sides], axis=1), cells

    def tagged(self, kind: str, tag: int) -> Bools:
        """For each owned facet of that kind, whether it is in the group."""
        plex = self.mesh.topology_dm
        present = plex.getStratumSize(FACE_SETS_LABEL, tag)
        points = plex.getStratumIS(FACE_SETS_LABEL, tag).indices if present else []
        return np.isin(owned_facets(self.mesh, kind)[0], points)
