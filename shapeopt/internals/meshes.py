"""The PETSc mesh under a Firedrake mesh, and the links between meshes."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL as CELL_SETS_LABEL
from firedrake.cython.dmcommon import FACE_SETS_LABEL as FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list as plex_from_cell_list
from firedrake.mg.mesh import make_unoverlapped_dm
from firedrake.petsc import PETSc

from shapeopt.arrays import Floats, Ints

_FIREDRAKES_LABELS = (
    "pyop2_core",
    "pyop2_owned",
    "pyop2_ghost",
    "interior_facets",
    "exterior_facets",
)


def cell_points(mesh: fd.MeshGeometry) -> Ints:
    """PETSc's number for each cell, halo included."""
    return mesh.cell_closure[:, -1]


def owned_facets(mesh: fd.MeshGeometry, kind: str) -> tuple[Ints, Ints, Ints]:
    """For "exterior" or "interior" facets: PETSc's numbers, their cells, and which side of the
    first cell each one is."""
    facets, width = getattr(mesh, f"{kind}_facets"), 1 + (kind == "interior")
    cells, sides = facets.facet_cell, facets.local_facet_dat.data_ro
    count = facets.set.size
    return facets.facets[:count], cells.reshape(-1, width)[:count], sides.reshape(-1, width)[:, 0]


@contextmanager
def plex_at_current_shape(mesh: fd.MeshGeometry) -> Iterator[PETSc.DMPlex]:
    """Firedrake moves a mesh without telling the PETSc mesh under it, which copies share."""
    plex, dimension = mesh.topology_dm, mesh.geometric_dimension
    vector, section = plex.getCoordinatesLocal(), plex.getCoordinateSection()
    nodes = mesh.coordinates.cell_node_map().values_with_halo
    vertices, first = np.unique(mesh.cell_closure[:, : nodes.shape[1]], return_index=True)
    rows = np.fromiter(map(section.getOffset, vertices.tolist()), int, len(vertices)) // dimension
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)
    original = vector.array.copy()
    vector.array.reshape(-1, dimension)[rows] = points[nodes.ravel()[first]]
    plex.setCoordinatesLocal(vector)
    try:
        yield plex
    finally:
        vector.array[:] = original
        plex.setCoordinatesLocal(vector)


def bare_copy(plex: PETSc.DMPlex, *, deep: bool) -> PETSc.DMPlex:
    """Without the halo, and without the labels that Firedrake makes anew for each mesh.

    Refining those takes longer than refining the cells. Only a `deep` copy has cells of its own.
    """
    plex = make_unoverlapped_dm(plex) if deep or plex.comm.size > 1 else plex.clone()
    for label in filter(plex.hasLabel, _FIREDRAKES_LABELS):
        plex.removeLabel(label)
    return plex


def set_cell_corners(plex: PETSc.DMPlex, corners: Floats) -> None:
    """Give each cell its own coordinates, from which Firedrake makes a periodic mesh."""
    count, width, dimension = corners.shape
    section = PETSc.Section().create(comm=plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, dimension)
    section.setChart(0, count)
    for cell in range(count):
        section.setDof(cell, width * dimension)
        section.setFieldDof(cell, 0, width * dimension)
    section.setUp()
    vector = PETSc.Vec().createSeq(corners.size, dimension, comm=PETSc.COMM_SELF)
    vector.array[:] = corners.ravel()
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(dimension, section)
    plex.setCellCoordinatesLocal(vector)


def partitioned_like(plex: PETSc.DMPlex, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """A mesh whose cells stay on their ranks, with the same kind of halo as `mesh`."""
    distribution = mesh._distribution_parameters | {"partition": False}
    return fd.Mesh(plex, distribution_parameters=distribution, comm=mesh.comm)


def refined_alone(mesh: fd.MeshGeometry, marker: fd.Function) -> fd.MeshGeometry:
    """`refine_marked_elements`, without the link that would keep every coarser mesh alive."""
    fine = mesh.refine_marked_elements(marker)
    fine._adaptive_parent = None
    return fine


def is_point_cloud(mesh: fd.MeshGeometry) -> bool:
    return isinstance(mesh.topology, fd.mesh.VertexOnlyMeshTopology)


def derives_from(mesh: fd.MeshGeometry, parent: fd.MeshGeometry) -> bool:
    """Whether it is a point cloud in `parent`, a part of it, or a copy of it."""
    if is_point_cloud(mesh):
        return mesh.topology._parent_mesh is parent.topology
    return parent.topology in mesh.topology.submesh_ancestors
