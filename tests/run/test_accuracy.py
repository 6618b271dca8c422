"""Runs whose states are solved by multigrid, no more exactly than their steps need."""

import json

import pytest
from firedrake import *
from support import optimize, recipe

import shapeopt as so
from cases import bernoulli, cantilever, stokes_obstacle, tracking

pytestmark = pytest.mark.two_ranks


def limited_compliance(mesh):
    problem = cantilever.cantilever(mesh)
    limit = so.Constraint(problem.cost, upper=1.3)
    return so.Problem(
        problem.state, so.volume(mesh), problem.free, sliding=problem.sliding, constraints=limit
    )


def effort(result):
    return result.problem.state.solvers()[0]


@pytest.mark.parametrize(
    ("build", "name", "size", "steps_per_solve"),
    [
        (bernoulli.bernoulli, "annulus", 0.04, 12),
        (tracking.tracking, "rectangle", 0.04, 25),
        (cantilever.cantilever, "cantilever", 0.08, 14),
        (limited_compliance, "cantilever", 0.08, 14),
        (stokes_obstacle.obstacle, "obstacle", 0.06, 36),
    ],
)
def test_the_steps_are_those_of_exact_solves(multigrid, build, name, size, steps_per_solve):
    mesh = recipe(name, size)
    exact = optimize(build, mesh, max_iterations=6, remesh=False)
    multigrid()
    result = optimize(build, mesh, max_iterations=6, remesh=False)
    gain = abs(exact.history[0].cost - exact.cost)
    assert result.state_solves == exact.state_solves
    for ours, theirs in zip(result.history, exact.history, strict=True):
        assert ours.cost == pytest.approx(theirs.cost, abs=1e-3 * gain)
    assert effort(result)["steps"] <= steps_per_solve * result.state_solves
    assert effort(result)["setups"] <= 3
    # The last point is solved fully.
    assert result.cost == pytest.approx(so.evaluate(build, result.mesh), abs=1e-8 * gain)


def test_a_run_converges_to_the_exact_optimum_and_tells_its_solver(multigrid, folder):
    mesh = recipe("annulus", 0.04)
    exact = optimize(bernoulli.bernoulli, mesh)
    multigrid()
    result = optimize(bernoulli.bernoulli, mesh, output=folder)
    assert result.converged and result.state_solves <= exact.state_solves + 1
    assert result.cost == pytest.approx(exact.cost, rel=1e-7)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["cost"] == result.cost and summary["solvers"] == [effort(result)]
    assert effort(result)["method"] == "CG with algebraic multigrid"

    optimize(bernoulli.bernoulli, mesh, output=folder / "cut", max_iterations=3)
    resumed = optimize(bernoulli.bernoulli, mesh, output=folder / "cut", resume=True)
    assert resumed.converged and resumed.cost == pytest.approx(exact.cost, rel=1e-7)


def test_navier_stokes_flow_takes_the_steps_of_exact_solves(multigrid):
    def build(mesh):
        y = SpatialCoordinate(mesh)[1]
        velocity = {"inlet": as_vector([1 - y**2 / 4, 0]), "walls": 0, "obstacle": 0}
        flow = so.models.NavierStokes(mesh, velocity, viscosity=0.05)
        return so.Problem(flow, flow.dissipation, "obstacle", constraints=so.Keep(so.volume(mesh)))

    exact = optimize(build, recipe("obstacle", 0.06), max_iterations=3)
    multigrid()
    result = optimize(build, recipe("obstacle", 0.06), max_iterations=3)
    assert "convection-diffusion" in effort(result)["method"]
    assert result.cost == pytest.approx(exact.cost, rel=1e-5)
    assert effort(result)["steps"] < 200 * result.state_solves


def test_the_adjoint_of_compliance_takes_no_step(multigrid):
    multigrid()
    problem = cantilever.cantilever(recipe("cantilever", 0.08))
    problem.solve()
    before = problem.state.solvers()[0]["steps"]
    problem.derivative(problem.cost, {}, recipe("cantilever", 0.08).coordinates)
    assert problem.state.solvers()[0]["steps"] == before > 5
    assert norm(problem.state.adjoint + problem.state.solution) < 1e-9 * norm(problem.state.adjoint)


@pytest.mark.parametrize(
    ("build", "name"),
    [(cantilever.cantilever, "cantilever"), (stokes_obstacle.obstacle, "obstacle")],
)
def test_gradients_pass_the_taylor_test(multigrid, build, name):
    multigrid()
    assert so.check_gradient(build, recipe(name, 0.1)) > 1.9
