"""The size of a mesh's cells along its boundaries."""

from itertools import combinations

import numpy as np
from mpi4py import MPI

from shapeopt.arrays import Floats
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.meshing.sizes import edge_lengths, edges_of, mean_edge_lengths


def cell_sizes(skeleton: Skeleton) -> Floats:
    """At each vertex, the mean length of the skeleton's edges; less where the cells are flat."""
    points, cells = skeleton.mesh.coordinates.dat.data_ro_with_halos, skeleton.topology.cells
    local, places = skeleton.local_vertices()
    place_of = np.full(len(points), -1)
    place_of[local] = places
    cells = cells[(place_of[cells] >= 0).any(axis=1)]
    edges = cells[:, list(combinations(range(cells.shape[1]), 2))].reshape(-1, 2)
    shortest = np.full(len(skeleton.points) + 1, np.inf)
    np.minimum.at(shortest, place_of[edges].ravel(), np.repeat(edge_lengths(points, edges), 2))
    skeleton.mesh.comm.Allreduce(MPI.IN_PLACE, shortest, MPI.MIN)
    along = mean_edge_lengths(skeleton.points, edges_of(skeleton.facets))
    return np.minimum(along, 2 * shortest[:-1])
