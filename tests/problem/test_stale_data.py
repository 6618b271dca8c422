"""What does not follow the moving mesh is handled, refused, or noticed."""

import json

import numpy as np
import pytest
from firedrake import *
from support import optimize, recipe

import shapeopt as so
from cases import bernoulli
from shapeopt.output.report import write_report


def poisson_forms(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    w, v = TrialFunction(V), TestFunction(V)
    return inner(grad(w), grad(v)) * dx, v * dx, Function(V), DirichletBC(V, 0, "on_boundary")


def taped(make):
    return lambda mesh: so.Problem(None, so.Taped(make(mesh)), free=4)


@pytest.mark.two_ranks
def test_solver_with_a_constant_jacobian_follows_the_shape():
    def program_with(constant):
        def make(mesh):
            a, L, u, bc = poisson_forms(mesh)
            problem = LinearVariationalProblem(a, L, u, bc, constant_jacobian=constant)
            solver = LinearVariationalSolver(problem)
            return lambda: solver.solve() or (assemble(u * dx) / 0.05 - 1) ** 2

        return taped(make)

    kept, remade = (optimize(program_with(c), UnitSquareMesh(6, 6)) for c in (True, False))
    assert kept.converged
    assert [r.cost for r in kept.history] == pytest.approx([r.cost for r in remade.history])


def assembled_solve(mesh):
    a, L, u, bc = poisson_forms(mesh)
    return lambda: solve(assemble(a, bcs=bc), u, assemble(L)) or assemble(u * dx)


def linear_solver(mesh):
    a, L, u, bc = poisson_forms(mesh)
    solver = LinearSolver(assemble(a, bcs=bc))
    return lambda: solver.solve(u, assemble(L)) or assemble(u * dx)


def kept_matrix(mesh):
    a, _, u, _ = poisson_forms(mesh)
    matrix = assemble(a)
    return lambda: assemble(action(assemble(action(matrix, u)), u))


def probe(mesh):
    u, points = poisson_forms(mesh)[2], FunctionSpace(VertexOnlyMesh(mesh, [[0.4, 0.7]]), "DG", 0)
    return lambda: assemble(assemble(interpolate(u, points)) * dx)


def part(mesh):
    upper = conditional(SpatialCoordinate(mesh)[1] > 0.5, 1, 0)
    mesh.mark_entities(Function(FunctionSpace(mesh, "DG", 0)).interpolate(upper), 7)
    half = Submesh(mesh, 2, 7)
    return lambda: assemble(1 * dx(half))


def copy(mesh):
    twin = Mesh(mesh.coordinates.copy(deepcopy=True))
    return lambda: assemble(1 * dx(twin))


def other_mesh(mesh):
    data, u = Function(FunctionSpace(RectangleMesh(3, 3, 2, 2), "CG", 1)), poisson_forms(mesh)[2]
    return lambda: assemble(u.interpolate(data) * dx)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (assembled_solve, "assembled matrix"),
        (linear_solver, "assembled matrix"),
        (kept_matrix, "assembled matrix"),
        (probe, "VertexOnlyMesh"),
        (part, "Submesh"),
        (copy, "copy of the moving mesh"),
        (other_mesh, "another mesh"),
    ],
)
def test_refused_in_a_taped_program(make, name):
    with pytest.raises(so.ShapeoptError, match=name):
        optimize(taped(make), UnitSquareMesh(4, 4))


def test_interpolation_and_projection_into_a_piola_space():
    def make(mesh):
        V, x = FunctionSpace(mesh, "RT", 1), SpatialCoordinate(mesh)

        def program():
            constant = Function(V).interpolate(Constant((1, 2)))
            return assemble(inner(constant, project(as_vector([x[1] ** 2, x[0]]), V)) * dx)

        return program

    assert so.check_gradient(taped(make), UnitSquareMesh(3, 3)) > 1.9


def stale(mesh):
    """The interpolated weight rides along with the vertices, while the user means it to stay."""
    weight = Function(FunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)[1])
    return so.Problem(None, (so.Integral(weight * dx) - 0.7) ** 2, free=4)


@pytest.mark.two_ranks
def test_stale_data_fail_the_taylor_test_and_the_run():
    assert so.check_gradient(stale, UnitSquareMesh(6, 6)) < 1.2
    result = optimize(stale, UnitSquareMesh(6, 6), remesh=False)
    assert not result.converged
    assert "does not follow the shape" in result.reason


class Blind(so.Functional):
    """Worth the area, times a factor, and claims to have no derivative."""

    def __init__(self, mesh, factor):
        self.area, self.factor = so.volume(mesh), factor

    def value(self):
        return self.factor * self.area.value()

    def derivative(self, variable):
        return None


def test_zero_gradient_is_not_taken_for_right():
    def build(mesh):
        return so.Problem(None, Blind(mesh, 0) + 1, free=4)

    assert so.check_gradient(build, UnitSquareMesh(3, 3)) == 0
    result = optimize(build, UnitSquareMesh(3, 3))
    assert not result.converged
    assert "exactly zero" in result.reason


@pytest.mark.two_ranks
def test_run_notices_a_missing_term_of_the_gradient():
    def build(mesh):
        cost = so.Integral((SpatialCoordinate(mesh) ** 2 - 2) * dx) + Blind(mesh, -0.5)
        return so.Problem(None, cost, "on_boundary")

    result = optimize(build, recipe("disc", 0.2))
    assert not result.converged
    assert "check_gradient" in result.reason


@pytest.mark.two_ranks
def test_finer_meshes_confirm_the_gain(folder):
    def build(mesh):
        problem, area = bernoulli.bernoulli(mesh), so.volume(mesh).named("area")
        limits = [so.Constraint(area, upper=5)]
        return so.Problem(problem.state, problem.cost, "outer", constraints=limits)

    mesh = recipe("annulus", 0.06)
    result = optimize(build, mesh, output=folder)
    gain, exact = so.check_gain(build, mesh, result, output=folder), bernoulli.exact(2)[1]
    assert gain.remeshed
    assert gain.share == pytest.approx(1, abs=0.03)
    assert gain.vertices.finer_last > 3 * gain.vertices.last
    assert gain.cost.finer_last == pytest.approx(exact, rel=1e-4)
    assert gain.constraints["area"].finer_last == pytest.approx(0.27 * np.pi, rel=0.01)
    assert "of the gain" in str(gain)
    if COMM_WORLD.rank == 0:
        saved = json.loads((folder / "summary.json").read_text())["gain"]
        assert saved["cost"]["finer_last"] == gain.cost.finer_last
        assert "finer_last" in write_report(folder).read_text()


def test_finer_mesh_takes_a_control_along():
    def build(mesh):
        u = Function(FunctionSpace(mesh, "CG", 1))
        return so.Problem(None, (grad(u) ** 2 / 2 - u) * dx, None, control=u, fixed="on_boundary")

    mesh = UnitSquareMesh(6, 6)
    gain = so.check_gain(build, mesh, optimize(build, mesh, preconditioner=so.BPX(2)))
    assert not gain.remeshed
    assert gain.cost.finer_last == pytest.approx(gain.cost.last, rel=1e-9)
    assert gain.cost.last < -0.01
