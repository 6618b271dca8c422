"""Ordinary problems finish on default settings, and a run that fails says what to do."""

import re

import numpy as np
import pytest
from firedrake import *
from support import boundary_points, optimize, recipe

import shapeopt as so
from benchmarks.robustness.drawing import meshed, outline
from benchmarks.robustness.starts import faults, start, torsion
from cases import bernoulli, eit, stress_hole, tracking
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.topology import Topology
from shapeopt.run.trend import Sample, Stall, Trend


def turns(mesh, boundary):
    skeleton = Skeleton(Topology(mesh))
    return np.degrees(skeleton.surface(skeleton.select(boundary))[0].turns)


@pytest.mark.parametrize(
    ("dimension", "seed"),
    [
        *((2, seed) for seed in (1000, 1002, 1004, 1005, 1006, 1007)),
        *(pytest.param(2, seed, marks=pytest.mark.two_ranks) for seed in (1001, 1003)),
        pytest.param(3, 1001, marks=pytest.mark.two_ranks),
    ],
)
def test_random_start_reaches_its_optimum(dimension, seed):
    _, problem = start(dimension, seed)
    result = optimize(problem.build, problem.mesh)
    assert faults(problem, result) == []
    assert result.state_solves <= 30
    pairs = zip(result.history, result.history[1:], strict=False)
    assert all(new.quality > old.quality for old, new in pairs if new.event == "remeshed")


@pytest.mark.parametrize(("tip", "half_width"), [(1.6, 0.03), (-0.1, 0.02)], ids=["spike", "crack"])
def test_spike_or_crack_goes(tip, half_width):
    feature = [(0.5, -half_width), (tip, 0), (0.5, half_width)]
    corners = [(-0.5, -0.4), (0.5, -0.4), *feature, (0.5, 0.4), (-0.5, 0.4)]
    problem = torsion(meshed(lambda occ: outline(occ, corners), lambda *_: "rim", lambda _: 0.05))
    result = optimize(problem.build, problem.mesh)
    assert faults(problem, result) == []
    assert turns(result.mesh, "rim").max() < 15


@pytest.mark.two_ranks
def test_repair_that_does_harm_is_taken_back():
    """The cost wants less of the spike, but not none of it."""

    def build(mesh):
        x, _ = SpatialCoordinate(mesh)
        spike = so.Integral((max_value(x - 0.6, 0) + 1e-5) * dx)
        return so.Problem(None, spike / 0.015 + 0.015 / spike, "rim")

    side = [(-0.5, -0.4), (0.5, -0.4), (0.5, -0.03), (1.4, -0.03)]
    corners = [*side, (1.55, 0), *((x, -y) for x, y in reversed(side))]
    mesh = meshed(lambda occ: outline(occ, corners), lambda *_: "rim", lambda _: 0.05)
    result = optimize(build, mesh)
    assert "remeshed" in [record.event for record in result.history]
    assert max(record.cost for record in result.history) < 1.5 * result.history[0].cost
    assert result.cost == pytest.approx(2, rel=0.01)


def test_no_corner_of_the_first_shape_is_left():
    tracked = optimize(tracking.tracking, recipe("rectangle", 0.02))
    measurements = eit.measure(recipe("inclusion", 0.03, round=1))
    found = optimize(eit.tomography(measurements), recipe("inclusion", 0.03))
    assert turns(tracked.mesh, "on_boundary").max() < 10
    assert turns(found.mesh, so.Interface(1, 2)).max() < 20


def test_tip_that_the_cost_wants_stays_sharp():
    """The integrand is negative on a lens whose tips have an angle of 53°."""

    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        return so.Problem(None, (abs(y) - (1 - x**2) / 4) * dx(degree=6), "rim")

    corners = [(-0.8, 0), (0, -0.4), (0.8, 0), (0, 0.4)]
    result = optimize(
        build, meshed(lambda occ: outline(occ, corners), lambda *_: "rim", lambda _: 0.04)
    )
    assert result.converged
    x, y = boundary_points(result.mesh, "rim").T
    assert (x.min(), x.max()) == pytest.approx((-1, 1), abs=0.01)
    assert np.abs(y) == pytest.approx((1 - x**2) / 4, abs=0.003)


@pytest.mark.two_ranks
def test_stress_cost_gets_order_2_and_its_ellipse():
    result = optimize(stress_hole.stress_hole, recipe("sheet", 0.125))
    x, y = boundary_points(result.mesh, "hole").T
    assert result.converged
    assert result.state_solves <= 70
    assert not result.contacts
    assert "order 2" in str(result.preconditioner)
    assert 2 < x.max() / y.max() < 2.5
    assert np.hypot(x / x.max(), y / y.max()) == pytest.approx(1, abs=0.03)


def test_given_order_stays_and_the_default_keeps_order_1_where_that_suits():
    given = optimize(
        stress_hole.stress_hole, recipe("sheet", 0.125), preconditioner=so.BPX(1), max_iterations=12
    )
    assert "order 1" in str(given.preconditioner)
    default, first = (
        optimize(bernoulli.bernoulli, recipe("annulus", 0.038), preconditioner=preconditioner)
        for preconditioner in (so.BPX(), so.BPX(1))
    )
    assert [r.cost for r in default.history] == [r.cost for r in first.history]


def test_stress_limit_that_starts_broken_is_reached():
    def stress(mesh):
        beam = so.models.Elasticity(mesh, clamped="wall", traction={"load": (0, -1)})
        return beam, so.Integral(beam.von_mises**6 * dx(degree=2)) ** (1 / 6)

    mesh = recipe("cantilever", 0.1)
    limit = 0.8 * so.evaluate(lambda m: so.Problem(*stress(m), "sides"), mesh)

    def build(mesh):
        beam, norm = stress(mesh)
        limits = [so.Constraint(norm, upper=limit, name="stress")]
        return so.Problem(beam, so.volume(mesh), "sides", sliding="wall", constraints=limits)

    result = optimize(build, mesh)
    assert result.converged
    assert result.state_solves <= 70
    assert result.history[-1].constraints["stress"] == pytest.approx(limit, rel=2e-6)
    assert result.cost < result.history[0].cost


def test_unmet_constraint_is_told_by_its_distance_from_the_bound():
    def build(mesh):
        area = so.volume(mesh)
        limits = [so.Constraint(area, upper=1), so.Constraint(area, lower=1 + 1e-7)]
        return so.Problem(None, so.perimeter(mesh), "on_boundary", constraints=limits)

    result = optimize(build, UnitSquareMesh(4, 4), max_iterations=3)
    distance = re.search(r"is (\S+) (above|below) its bound of 1", result.reason)[1]
    assert 0 < float(distance) <= 1e-7


@pytest.mark.two_ranks
@pytest.mark.parametrize("remesh", [False, True])
def test_failed_run_returns_its_best_feasible_shape(remesh):
    """After some steps the constraint turns false, whatever the shape."""
    offset = Constant(0)

    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        state = so.models.Poisson(mesh, source=offset, dirichlet={"on_boundary": 0})
        limit = so.Constraint(1 + so.Integral(state.solution**2 * dx) ** 0.01, upper=1.5)
        return so.Problem(state, ((x / 6) ** 2 + y**2 - 1) * dx, "on_boundary", constraints=limit)

    def spoil(record):
        offset.assign(1e-30 if record.iteration < 2 or record.iteration > 11 else 1e3)

    offset.assign(1e-30)
    result = optimize(build, recipe("disc", 0.2), remesh=remesh, callback=spoil, max_iterations=12)
    *_, failed, last = result.history
    assert not result.converged
    assert "best feasible design" in result.reason
    assert failed.constraints["constraint 1"] > 1.5
    assert last.event == "restored"
    assert last.cost == pytest.approx(result.history[2].cost, rel=1e-12)
    assert result.problem.cost.value() == pytest.approx(last.cost, rel=1e-12)


def trend_of(values, obstacle="", fresh=(), norms=None):
    norms = norms or [1.0] * len(values)
    rows = enumerate(zip(values, norms, strict=True))
    return Trend([Sample(k, v, n, 0.01, 0, k in fresh, obstacle) for k, (v, n) in rows])


def test_only_a_run_that_gains_nothing_unhindered_is_settled():
    flat = [1 - 1e-4 * k for k in range(12)]
    assert trend_of(flat).stall == Stall(0.01, "")
    assert trend_of(flat, "a cell").stall == Stall(0.01, "a cell")
    assert trend_of(flat[:8]).stall is None
    assert trend_of([1 - 2e-3 * k for k in range(12)]).stall is None
    assert trend_of(flat, norms=[0.7**k for k in range(12)]).stall is None


def test_steps_that_creep_along_an_obstacle_are_stalled():
    values = [*range(20, 0, -1), *(-0.02 * k for k in range(12))]
    assert trend_of(values, "a cell").stall.obstacle == "a cell"
    assert trend_of(values).stall is None
    # Small gains are all that a small gradient allows.
    assert trend_of(values, "a cell", norms=[10.0] * 20 + [1.0] * 12).stall is None


def test_only_a_new_mesh_that_loses_much_is_a_setback():
    trend = trend_of([1.0] * 3)
    found = [
        trend.is_set_back_by(Sample(3, value, 1.0, 0.01, 0, fresh, ""))
        for value, fresh in [(1.5, True), (1.05, True), (1.5, False)]
    ]
    assert found == [True, False, False]


def test_gains_that_each_new_mesh_takes_back_do_not_count():
    teeth, fresh = [1 - 0.1 * (k % 4) for k in range(13)], range(0, 13, 4)
    assert trend_of(teeth, fresh=fresh).stall.resolution == pytest.approx(0.3)
    assert trend_of([v - 0.04 * k for k, v in enumerate(teeth)], fresh=fresh).stall is None


def test_unreachable_rtol_ends_with_what_the_mesh_can_tell():
    _, problem = start(2, 1000)
    result = optimize(problem.build, problem.mesh, rtol=1e-12)
    assert result.converged
    assert "that this mesh can tell" in result.reason
    assert result.state_solves <= 70
    assert abs(problem.error(result)) < problem.tolerance


def test_smooth_shape_on_a_coarse_mesh_has_no_corners_to_cut():
    result = optimize(bernoulli.bernoulli, recipe("shell", 0.13), preconditioner=so.BPX(1))
    assert result.converged
    assert result.state_solves <= 20
