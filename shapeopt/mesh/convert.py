"""Between `MeshData` on rank 0 and a distributed Firedrake mesh."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from shapeopt.arrays import Ints
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.internals.meshes import (
    CELL_SETS_LABEL,
    FACE_SETS_LABEL,
    plex_from_cell_list,
    set_cell_corners,
)
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import cell_tags, names_of, set_names
from shapeopt.mesh.topology import Topology


def distribute(
    data: MeshData | None, comm: MPI.Comm, shared: Ints | None = None
) -> fd.MeshGeometry:
    """A Firedrake mesh of the data that rank 0 holds.

    If that rank gives `shared`, the vertices that have the same number there become one.
    """
    dimension, names = comm.bcast(None if data is None else (data.dimension, data.names))
    cells, points = (None, None) if data is None else (data.cells, data.points)
    corners = np.zeros((0, 0, dimension))
    if data is not None and shared is not None:
        corners, cells = data.points[data.cells], shared[data.cells]
        points = data.points[np.unique(shared, return_index=True)[1]]
        data = replace(data, facet_groups={t: shared[f] for t, f in data.facet_groups.items()})
    plex = plex_from_cell_list(dimension, cells, points, comm)
    if comm.bcast(shared is not None):
        set_cell_corners(plex, corners)
    plex.createLabel(FACE_SETS_LABEL)
    plex.createLabel(CELL_SETS_LABEL)
    if data is not None:
        for tag, facets in data.facet_groups.items():
            joins = [plex.getFullJoin(row)[0] for row in (facets + len(data.cells)).tolist()]
            _label(plex, FACE_SETS_LABEL, tag, np.array(joins))
        for tag, members in data.cell_groups.items():
            _label(plex, CELL_SETS_LABEL, tag, members)
    mesh = fd.Mesh(plex, comm=comm)
    set_names(mesh, names)
    return mesh


def _label(plex: PETSc.DMPlex, label: str, tag: int, points: Ints) -> None:
    members = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), PETSc.COMM_SELF)
    plex.getLabel(label).setStratumIS(tag, members)


def gather(mesh: fd.MeshGeometry) -> MeshData | None:
    """The whole mesh on rank 0, with its points in the order of their global numbers."""
    topology = Topology(mesh)
    skeleton = Skeleton(topology)
    owned = len(topology.cells)
    regions = {tag: topology.in_region(tag)[:owned] for tag in cell_tags(mesh)}
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    parts = mesh.comm.gather((points, topology.global_numbers[topology.cyclic_cells], regions))
    if parts is None:
        return None
    facets = skeleton.numbers[skeleton.facets]
    return MeshData(
        points=np.concatenate([part[0] for part in parts]),
        cells=np.concatenate([part[1] for part in parts]),
        facet_groups={tag: facets[members] for tag, members in skeleton.groups.items()},
        cell_groups={
            tag: np.flatnonzero(np.concatenate([part[2][tag] for part in parts])) for tag in regions
        },
        names=names_of(mesh),
    )


def independent_copy(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """A mesh with the same cells and tags, whose vertices move on their own."""
    return fd.Mesh(mesh.coordinates.copy(deepcopy=True))
