"""The mesh's extension against Firedrake's solution of the same equation."""

import numpy as np
import pytest
from firedrake import *

from shapeopt.mesh.extension import Extension
from shapeopt.mesh.roles import Roles
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.topology import Topology

pytestmark = pytest.mark.quick

MESHES = {
    "triangles": lambda: UnitSquareMesh(7, 6),
    "quadrilaterals": lambda: UnitSquareMesh(7, 6, quadrilateral=True),
    "tetrahedra": lambda: UnitCubeMesh(4, 3, 3),
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("sliding", [(), 3])
@pytest.mark.parametrize("cells", MESHES)
def test_it_solves_the_weighted_laplace_equation_and_has_a_transpose(cells, sliding):
    mesh = MESHES[cells]()
    points = mesh.coordinates.dat.data
    points[:, 0] += 0.3 * np.sin(2 * points[:, 0]) * points[:, 1]
    skeleton = Skeleton(Topology(mesh))
    roles = Roles(skeleton, 2, sliding, ())
    freedom, moving = roles.freedom(), skeleton.vertices_of(roles.free)
    given = np.einsum("ijk,ik->ij", freedom, np.cos(3 * skeleton.points)) * moving[:, None]
    freedom[moving] = 0
    weight = Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + SpatialCoordinate(mesh)[1])
    stiffness = weight.dat.data_ro[weight.cell_node_map().values[:, 0]]
    extension = Extension(skeleton, freedom, stiffness)

    V = mesh.coordinates.function_space()
    exact, data = Function(V), Function(V)
    skeleton.rows(np.arange(len(given))).scatter(given, data.dat.data)
    held = [tag for tag in skeleton.groups if tag != sliding]
    bcs = [DirichletBC(V, data, held), *([DirichletBC(V.sub(1), 0, 3)] if sliding else [])]
    conductivity = weight / abs(JacobianDeterminant(mesh))
    solve(conductivity * inner(grad(exact), grad(TestFunction(V))) * dx(degree=2) == 0, exact, bcs)

    forces = np.sin(5 * mesh.coordinates.dat.data_ro)
    # The first solve makes the factors, and later ones take all components at once.
    for _ in range(2):
        displacement = extension.extend(given)
        assert displacement == pytest.approx(exact.dat.data_ro, abs=1e-10)
    work = mesh.comm.allreduce((forces * displacement).sum())
    assert (extension.pull_back(forces[None])[0] * given).sum() == pytest.approx(work, rel=1e-10)


@pytest.mark.two_ranks
@pytest.mark.parametrize("sliding", [(), 3])
def test_a_rebuilt_one_is_like_a_new_one_and_keeps_its_solver(sliding):
    mesh = UnitSquareMesh(100, 90)
    skeleton = Skeleton(Topology(mesh))
    roles = Roles(skeleton, 2, sliding, ())
    freedom, moving = roles.freedom(), skeleton.vertices_of(roles.free)
    given = np.einsum("ijk,ik->ij", freedom, 0.1 * np.cos(3 * skeleton.points)) * moving[:, None]
    freedom[moving] = 0
    stiffness = np.ones(mesh.cell_set.size)
    extension = Extension(skeleton, freedom, stiffness)
    solver, first = extension._solver, extension.extend(given)
    mesh.coordinates.dat.data[:] += first
    stiffness = stiffness + np.linspace(0, 1, len(stiffness))
    extension.rebuild(stiffness)
    expected = Extension(skeleton, freedom, stiffness).extend(given)
    assert extension.extend(given) == pytest.approx(expected, abs=1e-10)
    assert mesh.comm.allreduce(np.abs(expected - first).sum()) > 1
    assert extension._solver is solver
