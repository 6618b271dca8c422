"""The linear map from a boundary displacement to the displacement of every vertex."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.laplacian import weighted_laplacian
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.parallel import total
from shapeopt.solvers.linear import AutomaticSolver
from shapeopt.solvers.matrices import copy_if_same_pattern, from_local_rows, summed_rows
from shapeopt.solvers.multigrid import Multigrid

# One factorisation serves many solves, so it pays up to larger sizes than for a state.
_MULTIGRID_FROM = {2: 4_000_000, 3: 100_000}
_TOLERANCE = 1e-11


class Extension:
    """Solves ∇·(k ∇d) = 0 for each component, with k = stiffness / cell volume.

    Small cells are stiff, so they move almost rigidly. The operator is that of the shape which the
    mesh has now, until `rebuild`. `freedom` gives, for the skeleton's vertices, the projector P
    onto the directions that the equation decides: zero where the displacement is given.
    """

    def __init__(self, skeleton: Skeleton, freedom: Floats, stiffness: Floats) -> None:
        self._skeleton, self._freedom = skeleton, freedom
        self._comm, self._dimension = skeleton.mesh.comm, skeleton.mesh.geometric_dimension
        self._rows = skeleton.rows(np.arange(len(freedom)))
        # Unless a plane couples the components, they share one scalar matrix.
        self._size = self._dimension if freedom.any() else 1
        self._columns = self._dimension // self._size
        self._matrix: PETSc.Mat | None = None
        self.rebuild(stiffness)

    def rebuild(self, stiffness: Floats) -> None:
        self._forces, matrix = self._equations(stiffness)
        # Ordering the unknowns takes longer than factorising, and the same matrix keeps its order.
        if self._matrix is None or not copy_if_same_pattern(matrix, self._matrix):
            large = matrix.getSize()[0] >= self._size * _MULTIGRID_FROM[self._dimension]
            self._matrix, self._solver = (
                matrix,
                AutomaticSolver(
                    self._dimension,
                    Multigrid(self._dimension) if large else None,
                    "the mesh's motion",
                ),
            )
        self._solver.update(self._matrix)

    def _equations(self, stiffness: Floats) -> tuple[sp.csr_array, PETSc.Mat]:
        """The map from given displacements to the owned rows' forces, and the system's matrix."""
        topology, size, freedom = self._skeleton.topology, self._size, self._freedom
        numbers = (size * topology.global_numbers[:, None] + np.arange(size)).ravel()
        points = topology.mesh.coordinates.dat.data_ro_with_halos
        matrix = weighted_laplacian(points, topology.cells, stiffness)
        if size > 1:
            matrix = sp.kron(matrix, sp.eye_array(size), format="csr")

        local, places = self._skeleton.local_vertices()
        given = np.eye(size) - freedom[places, :size, :size]
        injection = _blocks(given, local, places, (len(points), len(freedom)))
        prescribed = _blocks(given, local, local, (len(points),) * 2)
        decided = sp.eye_array(len(numbers), format="csr") - prescribed
        rows = decided @ matrix
        system = rows @ decided + prescribed.multiply(matrix.diagonal()[:, None])

        owned = size * topology.owned
        forces = summed_rows(rows @ injection, numbers, owned, self._comm)
        shape = len(numbers), total(self._comm, owned)
        system = sp.csr_array((system.data, numbers[system.indices], system.indptr), shape)
        system = summed_rows(system, numbers, owned, self._comm)
        return forces, from_local_rows(system, self._comm, size)

    def extend(self, given: Floats) -> Floats:
        """The owned vertices' displacement, from the skeleton's. That is zero where P decides."""
        forces = self._forces @ given.reshape(-1, self._columns)
        result = -self._solver.solve_columns(forces, _TOLERANCE).reshape(-1, self._dimension)
        result[self._rows.local] += given[self._rows.places]
        return result

    def pull_back(self, derivatives: Floats) -> Floats:
        """The transpose of `extend`, for the directions that are given, on a stack of them."""
        count, owned = derivatives.shape[:2]
        stack = derivatives.reshape(count, owned * self._size, self._columns)
        columns = stack.transpose(1, 0, 2).reshape(owned * self._size, count * self._columns)
        forces = self._forces.T @ self._solver.solve_columns(columns, _TOLERANCE)
        result = -forces.reshape(-1, count, self._columns).transpose(1, 0, 2)
        result = result.reshape(count, -1, self._dimension)
        result[:, self._rows.places] += derivatives[:, self._rows.local]
        return total(self._comm, result)


def _blocks(values: Floats, rows: Ints, columns: Ints, counts: tuple[int, int]) -> sp.csr_array:
    """A sparse matrix with square blocks at those places. `rows` must rise."""
    layout = values, columns, np.searchsorted(rows, np.arange(counts[0] + 1))
    size = values.shape[1]
    return sp.csr_array(sp.bsr_array(layout, shape=(size * counts[0], size * counts[1])))
