"""The default nonlinear solver against Firedrake's, and the quadrature that both use."""

import pytest
from firedrake import *

import shapeopt as so
from shapeopt.solvers.newton import damped_newton

pytestmark = pytest.mark.quick


def beam(mesh, load=0.005):
    V = VectorFunctionSpace(mesh, "CG", 1)
    u = Function(V)
    F = Identity(2) + grad(u)
    stored = (inner(F, F) - 2) / 2 - ln(det(F)) + ln(det(F)) ** 2
    return derivative(stored * dx + Constant(load) * u[1] * ds(2), u), u, DirichletBC(V, 0, 1)


def sag(mesh, **options):
    state = so.State(*beam(mesh), **options)
    return so.Problem(state, -state.solution[1] * ds(2), free=[3, 4])


@pytest.mark.two_ranks
def test_a_hyperelastic_beam_is_solved_where_damping_stalls():
    mesh = RectangleMesh(24, 6, 4, 1)
    with pytest.raises(so.SolveError, match="stalled"):
        so.evaluate(lambda mesh: sag(mesh, nonlinear_solver=damped_newton), mesh)
    assert so.evaluate(sag, mesh) == pytest.approx(0.39493, abs=1e-5)
    assert so.check_gradient(sag, mesh) > 1.9


def scalar(mesh, reaction, start):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V).assign(start), TestFunction(V)
    return (inner(grad(u), grad(v)) + reaction(u) * v) * dx, u, []


@pytest.mark.parametrize(
    "equation",
    [
        lambda mesh: beam(mesh, 0.001),
        lambda mesh: beam(mesh, 0.02),
        lambda mesh: scalar(mesh, lambda u: u**3, 1),
        lambda mesh: scalar(mesh, lambda u: u - conditional(u > 0.5, 2, 1), 0),
    ],
    ids=["light", "heavy", "triple root", "switch"],
)
def test_what_firedrake_solves_is_solved(equation):
    mesh = RectangleMesh(24, 6, 4, 1)
    residual, theirs, bcs = equation(mesh)
    solve(residual == 0, theirs, bcs)
    ours = so.State(*equation(mesh)).solve()
    # Near a triple root, Firedrake stops 2e-3 away.
    assert errornorm(theirs, ours) < (1e-7 if norm(theirs) > 0.01 else 0.01)


def test_damping_still_solves_what_full_steps_lose():
    state = so.State(*scalar(UnitSquareMesh(2, 2), lambda u: atan(u - 1), 4))
    assert state.solve().dat.data_ro == pytest.approx(1)


@pytest.mark.two_ranks
def test_an_equation_without_a_solution_fails_and_keeps_its_guess():
    state = so.State(*scalar(UnitSquareMesh(2, 2), lambda u: u**2 + 1, 0.3))
    with pytest.raises(so.SolveError, match="without damping"):
        state.solve()
    assert state.solution.dat.data_ro == pytest.approx(0.3)


@pytest.mark.parametrize("option", ["quadrature_degree", "max_quadrature_degree"])
def test_the_global_quadrature_degree_is_honoured(option, monkeypatch):
    def forms(mesh):
        x, _ = SpatialCoordinate(mesh)
        residual, u, _ = scalar(mesh, lambda u: u - x**4, 0)
        return residual, u, (x**4 + u) * dx + x**4 * ds(degree=4)

    def build(mesh):
        residual, u, cost = forms(mesh)
        return so.Problem(so.State(residual, u), cost, free=2)

    mesh = UnitSquareMesh(2, 2)
    exact = so.evaluate(build, mesh)
    monkeypatch.setitem(parameters["form_compiler"], option, 2)
    residual, u, cost = forms(mesh)
    solve(residual == 0, u)
    assert so.evaluate(build, mesh) == pytest.approx(assemble(cost), rel=1e-10)
    assert assemble(cost) != pytest.approx(exact, rel=1e-6)
    assert so.check_gradient(build, mesh) > 1.9
