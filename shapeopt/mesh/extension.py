"""The linear map from a boundary displacement to the displacement of every vertex."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.mesh.skeleton import SharedRows
from shapeopt.solvers.linear import AutomaticSolver
from shapeopt.solvers.matrices import from_local_rows, local_rows

# One factorisation serves many solves, so it pays up to larger sizes than for a state.
_MULTIGRID_FROM = {2: 4_000_000, 3: 100_000}
_TOLERANCE = 1e-11


class Extension:
    """Solves ∇·(k ∇d) = 0 for each component, with k = stiffness / cell volume.

    Small cells are stiff, so they move almost rigidly. The operator is set up once, on the shape
    that the mesh has now. `freedom` gives, for the vertices in `rows`, the projector onto the
    directions that the equation decides: zero where the displacement is given.
    """

    def __init__(self, mesh: Any, rows: SharedRows, freedom: Floats, stiffness: Floats) -> None:
        laplacian = local_rows(_weighted_laplacian(mesh, stiffness))
        count, dimension = laplacian.shape[0], mesh.geometric_dimension
        # Unless a plane couples the components, they share one scalar matrix.
        self._coupled = bool(freedom.any())
        size = dimension if self._coupled else 1
        blocks = np.tile(np.eye(size), (count, 1, 1))
        rows.scatter(freedom[:, :size, :size], blocks)
        first, total = sum(mesh.comm.allgather(count)[: mesh.comm.rank]), laplacian.shape[1]

        def block_diagonal(values: Floats) -> Any:
            layout = (values, first + np.arange(count), np.arange(count + 1))
            matrix = sp.bsr_array(layout, shape=(count * size, total * size))
            return from_local_rows(matrix, mesh.comm, size)

        self._stiffness = from_local_rows(sp.kron(laplacian, sp.eye_array(size)), mesh.comm, size)
        self._projector = block_diagonal(blocks)
        system = self._stiffness.ptap(self._projector)
        diagonal = laplacian.diagonal(first)[:, None, None]
        system.axpy(1.0, block_diagonal(diagonal * (np.eye(size) - blocks)))
        self._solver = AutomaticSolver(dimension, multigrid=total >= _MULTIGRID_FROM[dimension])
        self._solver.update(system)
        self._in, self._out = system.createVecs()

    def extend(self, given: Floats) -> Floats:
        """The displacement of the owned vertices, from one that is zero where it is not given."""
        return given - self._by_component(given, self._stiffness.mult, self._solve)

    def pull_back(self, derivative: Floats) -> Floats:
        """The transpose of `extend`."""
        return derivative - self._by_component(derivative, self._solve, self._stiffness.mult)

    def _solve(self, rhs: Any, solution: Any) -> None:
        self._projector.mult(rhs, solution)
        self._solver.solve(solution, rhs, rtol=_TOLERANCE)
        self._projector.mult(rhs, solution)

    def _by_component(self, values: Floats, first: Any, second: Any) -> Floats:
        columns = values.reshape(1, -1) if self._coupled else values.T
        result = np.empty(columns.shape)
        for column, answer in zip(columns, result, strict=True):
            self._in.array[:] = column
            first(self._in, self._out)
            second(self._out, self._in)
            answer[:] = self._in.array_r
        return result.reshape(values.shape) if self._coupled else result.T


def _weighted_laplacian(mesh: Any, stiffness: Floats) -> Any:
    space, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    weight = fd.Function(cells)
    weight.dat.data[cells.cell_node_map().values[:, 0]] = stiffness
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    conductivity = weight / abs(fd.JacobianDeterminant(mesh))
    measure = fd.dx(degree=0 if mesh.ufl_cell().is_simplex else 2)
    return fd.assemble(conductivity * fd.inner(fd.grad(u), fd.grad(v)) * measure).petscmat
