"""The supports of fields on a Firedrake mesh: a boundary of it, or all of it."""

from collections.abc import Callable
from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from shapeopt.arrays import Floats
from shapeopt.mesh.roles import Roles
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import Boundary
from shapeopt.mesh.topology import Topology, vertex_rows
from shapeopt.parallel import largest, smallest, total
from shapeopt.preconditioners.operators import column_by_column
from shapeopt.preconditioners.support import Support, SurfaceSupport, Volume
from shapeopt.solvers.linear import AutomaticSolver
from shapeopt.solvers.multigrid import Multigrid


class VolumeSupport(Support):
    def __init__(self, skeleton: Skeleton, fixed: Boundary = ()) -> None:
        mesh, topology = skeleton.mesh, skeleton.topology
        self.comm, self.dimension = mesh.comm, mesh.topological_dimension
        self._space = fd.FunctionSpace(mesh, "CG", 1)
        self.points = vertex_rows(mesh.coordinates).copy()
        self.measures = fd.assemble(fd.TestFunction(self._space) * fd.dx).dat.data_ro.copy()
        pairs = list(combinations(range(topology.cells.shape[1]), 2))
        self.edges = topology.global_numbers[topology.cells[:, pairs].reshape(-1, 2)]

        centre = total(self.comm, self.measures @ self.points) / total(
            self.comm, self.measures.sum()
        )
        self.diameter = 2 * largest(self.comm, np.linalg.norm(self.points - centre, axis=1))
        self.diameters = np.full(topology.owned, self.diameter)
        low = np.array([smallest(self.comm, x) for x in self.points.T])
        grid = ((self.points - low) * (2**28 / self.diameter) + 0.37).astype(np.int64)
        self.keys = grid @ np.array([1, 1_073_741_827, 17_179_869_209])[: self.dimension]

        self.fixed = np.zeros(topology.owned, bool)
        held = np.flatnonzero(skeleton.vertices_of(skeleton.select(fixed)))
        self.fixed[skeleton.rows(held).local] = True

    def screened_solver(self, masses: Floats) -> Callable[[Floats], Floats]:
        u, v = fd.TrialFunction(self._space), fd.TestFunction(self._space)
        matrix = fd.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx).petscmat
        rhs, solution = matrix.createVecs()
        rhs.array[:] = masses
        matrix.setDiagonal(rhs, PETSc.InsertMode.ADD_VALUES)
        held = matrix.getOwnershipRange()[0] + np.flatnonzero(self.fixed)
        matrix.zeroRowsColumns(held.astype(PETSc.IntType))
        large = self.dimension == 3 and self._space.dim() > 30_000
        solver = AutomaticSolver(self.dimension, Multigrid(3) if large else None)
        solver.update(matrix)

        def solve(dual: Floats) -> Floats:
            rhs.array[:] = dual * ~self.fixed
            solver.solve(rhs, solution, rtol=1e-10)
            return solution.array_r.copy()

        return column_by_column(solve)


def boundary_support(roles: Roles) -> SurfaceSupport:
    """The free boundary of a mesh that stays put. The rim of a fixed boundary is fixed."""
    skeleton = roles.skeleton
    surface, vertices = skeleton.surface(roles.free)
    fixed = skeleton.vertices_of(roles.fixed)[vertices]
    return SurfaceSupport(surface, fixed, Volume(skeleton.mesh, skeleton.rows(vertices)))


def support_of(mesh: fd.MeshGeometry, boundary: Boundary | None) -> Support:
    skeleton = Skeleton(Topology(mesh))
    if boundary is None:
        return VolumeSupport(skeleton)
    return boundary_support(Roles(skeleton, boundary, (), ()))
