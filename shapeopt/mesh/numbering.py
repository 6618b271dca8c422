"""Moving vertex and node values between runs that number or partition a mesh differently."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.trees import search_tree


def gather_rows(comm: MPI.Comm, rows: ArrayLike) -> Any:
    """Each rank's rows end to end on rank 0, and None elsewhere."""
    parts = comm.gather(rows)
    return None if parts is None else np.concatenate(parts)


def scatter_rows(comm: MPI.Comm, rows: Any, count: int) -> np.ndarray:
    """The inverse of `gather_rows`, for a rank that is to get `count` rows."""
    counts = comm.gather(count)
    return comm.scatter(None if counts is None else np.split(rows, np.cumsum(counts)[:-1]))


def matching_vertices(saved: MeshData, current: MeshData) -> Ints | None:
    """For each current vertex its number in the saved mesh, or None if the meshes differ."""
    if saved.points.shape != current.points.shape or saved.cells.shape != current.cells.shape:
        return None
    gaps, numbers = search_tree(_signatures(saved)).query(_signatures(current))
    return numbers if gaps.max() <= 1e-10 * np.ptp(saved.points, axis=0).max() else None


def _signatures(data: MeshData) -> Floats:
    """Each vertex, drawn a little towards its cells, which tells the two sides of a slit apart."""
    vertices, corners = data.cells.ravel(), data.cells.shape[1]
    centres = np.repeat(data.points[data.cells].mean(axis=1), corners, axis=0)
    sums = np.column_stack([np.bincount(vertices, x) for x in centres.T])
    return 0.9 * data.points + 0.1 * sums / np.bincount(vertices)[:, None]
