"""The main job, on problems whose answers are known."""

import numpy as np
import pytest
from firedrake import *
from mpi4py import MPI
from support import optimize, radii, recipe, shared

import shapeopt as so
from cases import bernoulli, bfgs_1d, custom_cost, dirichlet_inverse, poisson, tracking

pytestmark = pytest.mark.quick


def test_bernoulli_takes_the_same_few_solves_on_every_mesh():
    results = [
        optimize(bernoulli.bernoulli, recipe("annulus", size)) for size in (0.038, 0.02, 0.01)
    ]
    solves = [result.state_solves for result in results]
    assert all(result.converged for result in results)
    assert max(solves) <= min(14, min(solves) + 3)
    assert results[-1].cost == pytest.approx(bernoulli.exact(2)[1], abs=1e-4)
    assert radii(results[-1].mesh, "outer") == pytest.approx(bernoulli.RADIUS, abs=2e-3)


@pytest.mark.two_ranks
def test_bernoulli_in_3d():
    result = optimize(bernoulli.bernoulli, recipe("shell", 0.08))
    assert result.converged
    assert result.state_solves <= 20
    assert result.cost == pytest.approx(bernoulli.exact(3)[1], rel=0.02)
    errors = radii(result.mesh, "outer") - bernoulli.RADIUS
    assert np.sqrt(np.mean(errors**2)) < 0.015


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"method": "bfgs"}, 14),
        ({"method": "cg"}, 18),
        ({"method": so.CG("dai-yuan")}, 18),
        ({"method": "gradient"}, 25),
        ({"preconditioner": so.LaplaceBeltrami()}, 45),
        ({"preconditioner": so.BPX(0.5)}, 30),
        ({"rtol": 1e-7}, 30),
    ],
    ids=repr,
)
def test_other_choices_reach_the_same_optimum(options, most):
    result = optimize(bernoulli.bernoulli, recipe("annulus", 0.038), **options)
    assert result.converged
    assert result.state_solves <= most
    assert result.cost == pytest.approx(bernoulli.exact(2)[1], abs=1e-3)


def test_design_along_normals():
    """The start is gentle, since vertices crowd near the centres of curvature."""
    mesh = recipe("annulus", 0.038, lobes=0.08)
    result = optimize(bernoulli.bernoulli, mesh, design=so.Normal())
    assert result.converged
    assert result.state_solves <= 18
    assert result.cost == pytest.approx(bernoulli.exact(2)[1], abs=2e-3)


def test_published_poisson_run():
    result = optimize(poisson.poisson, so.read_mesh(shared("benchmarks/poisson.msh")))
    assert result.history[0].cost == pytest.approx(-0.01067013, abs=5e-9)
    assert next(r.state_solves for r in result.history if r.cost <= -0.093765) <= 13
    assert result.converged


def test_square_rounds_off_into_the_tracked_disc():
    result = optimize(tracking.tracking, recipe("rectangle", 0.04))
    assert result.converged
    assert result.state_solves <= 30
    assert radii(result.mesh, "on_boundary", 0.5) == pytest.approx(tracking.RADIUS, abs=0.01)


@pytest.mark.parametrize("cost", custom_cost.COSTS.values())
def test_torsion_ends_at_the_disc(cost):
    result = optimize(custom_cost.torsion(cost), recipe("rectangle", 0.05, width=2))
    assert result.converged
    assert -result.cost == pytest.approx(1 / (8 * pi), rel=3e-3)


def test_observed_region_stays_while_the_domain_is_recovered():
    mesh = recipe("disc", 0.05, inner=0.6)
    result = optimize(dirichlet_inverse.dirichlet_inverse, mesh, design=so.Normal())
    assert result.cost < 1e-3 * result.history[0].cost
    assert radii(result.mesh, so.Interface("inner", "domain")) == pytest.approx(0.6)
    assert so.volume(result.mesh).value() == pytest.approx(pi * 1.15 * 0.85, rel=0.02)


@pytest.mark.two_ranks
def test_bfgs_in_1d_needs_its_preconditioner():
    def run(unknowns, order):
        mesh = UnitIntervalMesh(unknowns + 1)
        options = {"method": "bfgs", "preconditioner": so.BPX(order), "rtol": 1e-6}
        return optimize(bfgs_1d.energy, mesh, max_iterations=60, **options)

    coarse, fine = run(32, 2), run(256, 2)
    assert fine.iterations <= coarse.iterations + 5
    assert fine.cost == pytest.approx(-1 / 96, rel=1e-4)
    assert not run(256, 0).converged


@pytest.mark.parametrize("method", ["lbfgs", "cg"])
@pytest.mark.parametrize(("length", "factor"), [(1000, 1), (1, 1e6), (1e-3, 1e-9)])
def test_units_change_nothing(method, length, factor):
    def run(length, factor):
        mesh = Mesh(recipe("annulus", 0.06).coordinates.copy(deepcopy=True))
        mesh.coordinates.dat.data[:] *= length

        def build(mesh):
            state = bernoulli.bernoulli(mesh).state
            cost = (grad(state.solution) ** 2 + Constant(2.4 / length) ** 2) * dx
            return so.Problem(state, factor * so.Integral(cost), "outer")

        return [record.cost / factor for record in optimize(build, mesh, method=method).history]

    assert run(length, factor) == pytest.approx(run(1, 1), rel=1e-8)


@pytest.mark.two_ranks
def test_partition_changes_nothing():
    """On two ranks, the small free boundary belongs to one of them."""

    def build(mesh):
        state = so.models.Poisson(mesh, source=1, dirichlet={"on_boundary": 0})
        return so.Problem(state, 0.06 * so.volume(mesh) - state.solution * dx, free=2)

    together, alone = (
        optimize(build, RectangleMesh(40, 10, 4, 1, comm=comm), max_iterations=8, remesh=False)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert together.cost < together.history[0].cost - 1e-3
    assert [r.cost for r in together.history] == pytest.approx(
        [r.cost for r in alone.history], rel=1e-9
    )


def test_result_and_callers_mesh(tmp_path, monkeypatch, capsys):
    mesh = recipe("annulus", 0.06)
    before, seen = mesh.coordinates.dat.data_ro.copy(), []
    monkeypatch.chdir(tmp_path)
    result = so.optimize(bernoulli.bernoulli, mesh, callback=seen.append)
    assert np.array_equal(mesh.coordinates.dat.data_ro, before)
    assert not list(tmp_path.iterdir())
    assert seen == result.history
    assert result.history[0].cost == pytest.approx(so.evaluate(bernoulli.bernoulli, mesh))
    assert result.cost == pytest.approx(so.evaluate(bernoulli.bernoulli, result.mesh), rel=1e-12)
    assert result.cost == result.problem.cost.value()
    assert result.work == result.state_solves == result.history[-1].state_solves
    assert "level" in str(result.preconditioner)
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) == len(result.history) + 2
    assert "\x1b" not in printed


def test_start_that_is_already_optimal():
    def build(mesh):
        return so.Problem(None, (so.volume(mesh) - 1) ** 2 + 1, "on_boundary")

    result = optimize(build, UnitSquareMesh(4, 4))
    assert result.converged
    assert result.state_solves == 1


@pytest.mark.two_ranks
def test_callback_on_one_rank_stops_all():
    def stop(record):
        return record.iteration == 2 and COMM_WORLD.rank == COMM_WORLD.size - 1

    result = optimize(bernoulli.bernoulli, recipe("annulus", 0.06), callback=stop)
    assert (result.iterations, result.converged) == (2, False)
