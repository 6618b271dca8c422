"""The linear map from a boundary displacement to the displacement of every vertex."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.mesh.laplacian import weighted_laplacian
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.parallel import total
from shapeopt.solvers.linear import AutomaticSolver
from shapeopt.solvers.matrices import from_local_rows, summed_rows

# One factorisation serves many solves, so it pays up to larger sizes than for a state.
_MULTIGRID_FROM = {2: 4_000_000, 3: 100_000}
_TOLERANCE = 1e-11


class Extension:
    """Solves ∇·(k ∇d) = 0 for each component, with k = stiffness / cell volume.

    Small cells are stiff, so they move almost rigidly. The operator is set up once, on the shape
    that the mesh has now. `freedom` gives, for the skeleton's vertices, the projector P onto the
    directions that the equation decides: zero where the displacement is given.
    """

    def __init__(self, skeleton: Skeleton, freedom: Floats, stiffness: Floats) -> None:
        mesh, topology = skeleton.mesh, skeleton.topology
        self._comm, self._dimension = mesh.comm, mesh.geometric_dimension
        self._rows = skeleton.rows(np.arange(len(freedom)))
        # Unless a plane couples the components, they share one scalar matrix.
        size = self._dimension if freedom.any() else 1
        numbers = (size * topology.global_numbers[:, None] + np.arange(size)).ravel()
        points = mesh.coordinates.dat.data_ro_with_halos
        matrix = weighted_laplacian(points, topology.cells, stiffness)
        if size > 1:
            matrix = sp.kron(matrix, sp.eye_array(size), format="csr")

        local, places = skeleton.local_vertices()
        given = np.eye(size) - freedom[places, :size, :size]
        injection = _blocks(given, local, places, (len(points), len(freedom)))
        prescribed = _blocks(given, local, local, (len(points),) * 2)
        decided = sp.eye_array(len(numbers), format="csr") - prescribed
        rows = decided @ matrix
        system = rows @ decided + prescribed.multiply(matrix.diagonal()[:, None])

        owned = size * topology.owned
        self._forces = summed_rows(rows @ injection, numbers, owned, self._comm)
        columns = numbers[system.indices]
        shape = len(numbers), total(self._comm, owned)
        system = sp.csr_array((system.data, columns, system.indptr), shape)
        system = summed_rows(system, numbers, owned, self._comm)
        large = shape[1] >= size * _MULTIGRID_FROM[self._dimension]
        self._solver = AutomaticSolver(self._dimension, multigrid=large)
        self._solver.update(from_local_rows(system, self._comm, size))
        self._columns = self._dimension // size

    def extend(self, given: Floats) -> Floats:
        """The owned vertices' displacement, from the skeleton's. That is zero where P decides."""
        forces = self._forces @ given.reshape(-1, self._columns)
        result = -self._solver.solve_columns(forces, _TOLERANCE).reshape(-1, self._dimension)
        result[self._rows.local] += given[self._rows.places]
        return result

    def pull_back(self, derivative: Floats) -> Floats:
        """The transpose of `extend`, for the directions that are given."""
        response = self._solver.solve_columns(derivative.reshape(-1, self._columns), _TOLERANCE)
        result = -(self._forces.T @ response).reshape(-1, self._dimension)
        result[self._rows.places] += derivative[self._rows.local]
        return total(self._comm, result)


def _blocks(values: Floats, rows: Any, columns: Any, counts: tuple[int, int]) -> Any:
    """A sparse matrix with square blocks at those places. `rows` must rise."""
    layout = values, columns, np.searchsorted(rows, np.arange(counts[0] + 1))
    size = values.shape[1]
    return sp.csr_array(sp.bsr_array(layout, shape=(size * counts[0], size * counts[1])))
