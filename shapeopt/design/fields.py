"""P1 fields as controls, on a boundary or on the whole mesh."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from shapeopt.arrays import Floats
from shapeopt.design.control import Control
from shapeopt.design.support import Support, SurfaceSupport
from shapeopt.mesh.roles import Roles
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.surface import Surface
from shapeopt.mesh.topology import Topology
from shapeopt.parallel import largest, smallest, total
from shapeopt.preconditioners.operators import column_by_column
from shapeopt.solvers.linear import AutomaticSolver


def vertex_rows(function: Any) -> Floats:
    """The owned values of a P1 function or cofunction, with one row for each vertex."""
    return function.dat.data_ro.reshape(-1, function.dat.cdim)


def set_vertex_rows(function: Any, rows: Floats) -> Any:
    function.dat.data_wo[...] = rows.reshape(function.dat.data_ro.shape)
    return function


class BoundaryField(Control):
    """Every rank holds all the values. Those at the rim of a fixed boundary stay."""

    def __init__(self, function: Any, roles: Roles) -> None:
        self.variable, self.roles, self.mesh = function, roles, roles.skeleton.mesh
        self.first_surface, self.vertices = roles.skeleton.surface(roles.free)
        self.rows = roles.skeleton.rows(self.vertices)
        self.start = self.rows.gather(vertex_rows(function))
        fixed = roles.skeleton.vertices_of(roles.fixed)[self.vertices]
        self.support = SurfaceSupport(self.surface, fixed, self)

    @property
    def surface(self) -> Surface:
        return self.first_surface

    def place(self, values: Floats) -> None:
        rows = vertex_rows(self.variable).copy()
        self.rows.scatter(self.start + self.admissible(values), rows)
        set_vertex_rows(self.variable, rows)

    def pull_back(self, derivative: Any) -> Floats:
        return self.admissible(self.rows.gather(vertex_rows(derivative)))

    def push_forward(self, direction: Floats) -> Any:
        rows = np.zeros_like(vertex_rows(self.variable))
        self.rows.scatter(self.admissible(direction), rows)
        return set_vertex_rows(fd.Function(self.variable.function_space()), rows)


class VolumeField(Control):
    """Each rank holds the values at the vertices that it owns."""

    def __init__(self, function: Any, skeleton: Skeleton, fixed: Any) -> None:
        self.variable, self.start = function, vertex_rows(function).copy()
        self.support = VolumeSupport(skeleton, fixed)

    def place(self, values: Floats) -> None:
        set_vertex_rows(self.variable, self.start + self.admissible(values))

    def pull_back(self, derivative: Any) -> Floats:
        return self.admissible(vertex_rows(derivative))

    def push_forward(self, direction: Floats) -> Any:
        change = fd.Function(self.variable.function_space())
        return set_vertex_rows(change, self.admissible(direction))


class VolumeSupport(Support):
    def __init__(self, skeleton: Skeleton, fixed: Any = ()) -> None:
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
        solver = AutomaticSolver(
            self.dimension, multigrid=self.dimension == 3 and self._space.dim() > 30_000
        )
        solver.update(matrix)

        def solve(dual: Floats) -> Floats:
            rhs.array[:] = dual * ~self.fixed
            solver.solve(rhs, solution, rtol=1e-10)
            return solution.array_r.copy()

        return column_by_column(solve)


def support_of(mesh: Any, boundary: Any) -> Support:
    skeleton = Skeleton(Topology(mesh))
    if boundary is None:
        return VolumeSupport(skeleton)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    return BoundaryField(field, Roles(skeleton, boundary, (), ())).support
