import numpy as np
import pytest
from firedrake import *
from support import boundary_points, optimize, radii, recipe, shared

import shapeopt as so
from cases import bernoulli, cantilever, eit, stokes_obstacle


def torsion(constraints, sliding=(), free="on_boundary"):
    """The most rigid section. On a disc of area A the rigidity is A²/8π."""

    def build(mesh):
        state = so.models.Poisson(mesh, source=1, dirichlet={free: 0})
        rigidity = so.Integral(state.solution * dx, name="rigidity")
        area = so.volume(mesh).named("area")
        limits = constraints(area, rigidity)
        return so.Problem(state, -rigidity, free, sliding=sliding, constraints=limits)

    return build


def rectangle():
    return recipe("rectangle", 0.05, width=2)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("method", "most"), [("lbfgs", 16), ("cg", 22), ("gradient", 45)])
def test_kept_area_is_exact_at_every_step(method, most):
    result = optimize(torsion(lambda area, _: [so.Keep(area)]), rectangle(), method=method)
    assert result.converged
    assert result.state_solves <= most
    assert [record.constraints["area"] for record in result.history] == pytest.approx(
        [2] * len(result.history), rel=1e-9
    )
    assert -result.cost == pytest.approx(4 / (8 * pi), rel=3e-3)
    assert result.multipliers["area"] == pytest.approx(2 / (4 * pi), rel=1e-2)


def test_inequalities_from_an_infeasible_start():
    def constraints(area, rigidity):
        return [so.Constraint(area, upper=1), so.Constraint(rigidity, lower=1e-3, upper=5)]

    result = optimize(torsion(constraints), rectangle())
    assert result.converged
    assert result.history[-1].constraints["area"] == pytest.approx(1, rel=1e-8)
    assert -result.cost == pytest.approx(1 / (8 * pi), rel=3e-3)
    assert result.multipliers["rigidity"] == 0


@pytest.mark.parametrize("method", ["lbfgs", "cg"])
def test_constraint_that_depends_on_the_state(method):
    def build(mesh):
        state = so.models.Poisson(mesh, source=1, dirichlet={"on_boundary": 0})
        rigid = so.Constraint(state.solution * dx, lower=0.1, name="rigidity")
        return so.Problem(state, so.volume(mesh), "on_boundary", constraints=[rigid])

    result = optimize(build, rectangle(), method=method)
    assert result.converged
    assert result.state_solves <= 30
    assert result.history[-1].constraints["rigidity"] == pytest.approx(0.1, rel=2e-6)
    assert result.cost == pytest.approx(sqrt(0.8 * pi), rel=2e-3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("linear", [True, False])
def test_constraints_that_cannot_be_met_are_named(linear):
    def build(mesh):
        area = so.volume(mesh)
        other = (
            so.Constraint(area, upper=2.5) if linear else so.Constraint(so.perimeter(mesh), upper=5)
        )
        other.name = "small"
        constraints = [so.Constraint(area, lower=4, name="large"), other]
        constraints.append(so.Constraint(so.barycentre(mesh)[0], upper=9, name="easy"))
        return so.Problem(
            None, so.barycentre(mesh)[1] ** 2 + area, "on_boundary", constraints=constraints
        )

    result = optimize(build, recipe("disc", 0.2), remesh=False)
    assert not result.converged
    assert "could not be met" in result.reason
    assert "'large'" in result.reason or "'small'" in result.reason
    assert "'easy'" not in result.reason
    assert result.iterations < 60


def test_penalty_takes_no_more_solves_however_stiff():
    def solves(weight):
        def build(mesh):
            problem = torsion(lambda *_: [])(mesh)
            cost = problem.cost + weight * (so.volume(mesh) - 2) ** 2
            return so.Problem(problem.state, cost, "on_boundary")

        result = optimize(build, rectangle())
        assert result.converged
        assert so.volume(result.mesh).value() - 2 == pytest.approx(1 / (4 * pi * weight), rel=0.02)
        return result.state_solves

    assert solves(1e5) <= solves(10) + 2 <= 20


def limited(limit):
    def build(mesh):
        problem = bernoulli.bernoulli(mesh)
        return so.Problem(problem.state, problem.cost, "outer", constraints=[limit])

    return build


@pytest.mark.two_ranks
def test_box():
    result = optimize(limited(so.InsideBox((None, -0.5), (0.55, 0.5))), recipe("annulus", 0.038))
    x, y = boundary_points(result.mesh, "outer").T
    assert result.converged
    assert result.state_solves <= 30
    assert (x.max(), y.min(), y.max()) == pytest.approx((0.55, -0.5, 0.5), abs=1e-8)
    assert x.min() < -0.58


def test_distance_from_the_first_shape():
    mesh = recipe("annulus", 0.038, lobes=0, offset=0, radius=0.75)
    result = optimize(limited(so.NearStart(0.05)), mesh)
    first, last = boundary_points(mesh, "outer"), boundary_points(result.mesh, "outer")
    gaps = np.linalg.norm(last[:, None] - first, axis=2).min(axis=1)
    assert result.converged
    assert gaps == pytest.approx(0.052, abs=3e-3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("shear", [0, 0.5])
def test_sector_between_symmetry_planes(shear):
    mesh = UnitSquareMesh(16, 16, diagonal="right")
    mesh.coordinates.dat.data[:, 0] += shear * mesh.coordinates.dat.data_ro[:, 1]
    build = torsion(lambda area, _: [so.Keep(area)], sliding=[1, 3], free=(2, 4))
    result = optimize(build, mesh)
    assert result.converged
    assert radii(result.mesh, [2, 4]) == pytest.approx(sqrt(2 / np.arctan2(1, shear)), rel=0.02)
    assert boundary_points(result.mesh, 1) @ [1, -shear] == pytest.approx(0, abs=1e-12)
    assert boundary_points(result.mesh, 3)[:, 1] == pytest.approx(0, abs=1e-12)


def test_octant_between_symmetry_planes():
    def build(mesh):
        cost = (SpatialCoordinate(mesh) ** 2 - 1.2**2) * dx
        return so.Problem(None, cost, free=[2, 4, 6], sliding=[1, 3, 5])

    result = optimize(build, UnitCubeMesh(5, 5, 5), rtol=5e-3)
    assert result.converged
    assert radii(result.mesh, [2, 4, 6]) == pytest.approx(1.2, abs=0.03)
    assert boundary_points(result.mesh, 5)[:, 2] == pytest.approx(0, abs=1e-12)


@pytest.mark.two_ranks
def test_interface_between_regions_finds_the_inclusion():
    measurements = eit.measure(recipe("inclusion", 0.03, round=1))
    result = optimize(eit.tomography(measurements), recipe("inclusion", 0.03), rtol=2e-3)
    assert result.history[0].terms == pytest.approx({f"pattern {k}": 1 for k in (1, 2, 3)})
    assert result.cost < 2e-3
    assert np.median(radii(result.mesh, so.Interface(1, 2), 0.5)) == pytest.approx(0.2, abs=0.01)
    # The three patterns have one matrix, so they share its factorisations.
    setups = [state.backend.linear_solver.effort.setups for state in result.problem.states]
    assert setups[0] <= result.state_solves + 1
    assert max(setups[1:]) <= 1


def test_tagged_interface_of_least_length():
    data = so.read_mesh(shared("meshes/gmsh/firedrake_circle_in_square.msh"))

    def build(mesh):
        area = so.Constraint(so.volume(mesh, "CircleSurface"), lower=4)
        return so.Problem(None, so.perimeter(mesh, "Circle"), "Circle", constraints=[area])

    result = optimize(build, data)
    assert result.converged
    assert result.cost == pytest.approx(sqrt(4 * 4 * 16 * tan(pi / 16)), rel=1e-4)


def test_stokes_obstacle_sharpens_on_a_valid_mesh():
    result = optimize(stokes_obstacle.obstacle, so.read_mesh(shared("benchmarks/stokes.msh")))
    first, last = result.history[0], result.history[-1]
    assert first.cost == pytest.approx(32.677228, abs=1e-6)
    assert result.converged
    assert result.cost < 29.488
    assert result.state_solves <= 30
    assert last.constraints["volume"] == pytest.approx(first.constraints["volume"], abs=1e-6)
    assert last.quality > 0.1


def test_cantilever_loses_its_useless_corners():
    result = optimize(cantilever.cantilever, recipe("cantilever", 0.06))
    x, y = boundary_points(result.mesh, "sides").T
    assert result.converged
    assert result.state_solves <= 40
    assert result.cost < 0.66 * result.history[0].cost
    assert np.abs(y[x > 1.8]).max() < 0.3
