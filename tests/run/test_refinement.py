import numpy as np
import pytest
from firedrake import *
from reduced.test_constraints import torsion
from support import ROOT, boundary_points, optimize, radii, recipe

import shapeopt as so
from cases import bernoulli, bfgs_1d, pipe

EXACT = bernoulli.exact(2)[1]


def optima(result):
    return list({record.level: record for record in result.history}.values())


@pytest.mark.two_ranks
def test_optimum_on_a_fine_mesh_costs_a_few_solves():
    mesh = recipe("annulus", 0.047)
    result = optimize(bernoulli.bernoulli, mesh, refine=so.Refinement(3))
    errors = np.array([abs(record.cost - EXACT) for record in optima(result)])
    assert result.converged
    assert result.work <= 5
    assert result.history[-1].vertices > 55 * result.history[0].vertices
    assert np.ptp(radii(result.mesh, "outer")) < 6e-4
    assert radii(result.mesh, "core") == pytest.approx(bernoulli.CORE, abs=1e-7)
    assert (errors[:-1] > 3 * errors[1:]).all()
    assert 1 / 3 < result.error_estimate / errors[-1] < 3


@pytest.mark.parametrize("method", ["bfgs", "cg", "gradient"])
def test_every_method_with_a_constraint_held_across_meshes(method):
    build = torsion(lambda area, _: [so.Keep(area)])
    mesh = recipe("rectangle", 0.12, width=2)
    result = optimize(build, mesh, method=method, refine=so.Refinement(2))
    assert result.converged
    assert result.work < 10
    assert [r.constraints["area"] for r in result.history] == pytest.approx(
        [2] * len(result.history), rel=1e-9
    )
    assert -result.cost == pytest.approx(4 / (8 * pi), rel=2e-3)


@pytest.mark.two_ranks
def test_sphere():
    result = optimize(
        bernoulli.bernoulli, recipe("shell", 0.13), refine=so.Refinement(1), rtol=2e-3
    )
    coarse, fine = (abs(record.cost - bernoulli.exact(3)[1]) for record in optima(result))
    assert result.converged
    assert result.work <= 14
    assert fine < coarse / 3
    assert 1 / 3 < result.error_estimate / fine < 3
    assert radii(result.mesh, "core") == pytest.approx(bernoulli.CORE, abs=1e-7)


def test_geometry_of_a_mesh_from_a_file(tmp_path):
    so.write_mesh(recipe("annulus", 0.06), tmp_path / "annulus.msh")

    def core(**options):
        mesh, refine = so.read_mesh(tmp_path / "annulus.msh"), so.Refinement(1, **options)
        return radii(optimize(bernoulli.bernoulli, mesh, refine=refine).mesh, "core")

    assert core().min() < 0.999 * bernoulli.CORE
    assert core(geometry=ROOT / "meshes/annulus.geo") == pytest.approx(bernoulli.CORE, abs=1e-7)
    with pytest.raises(so.ShapeoptError, match="No fixed boundary"):
        core(geometry=ROOT / "meshes/pipe.geo")


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_corners_are_kept(quadrilateral):
    def build(mesh):
        return so.Problem(None, (so.volume(mesh) - 1) ** 2, "on_boundary")

    mesh = UnitSquareMesh(3, 3, quadrilateral=quadrilateral)
    points = boundary_points(optimize(build, mesh, refine=so.Refinement(2)).mesh, "on_boundary")
    assert len(points) == 48
    assert np.abs(points - 0.5).max(axis=1) == pytest.approx(0.5)


@pytest.mark.two_ranks
@pytest.mark.parametrize("local", [False, True])
def test_stops_at_the_tolerance(local):
    refine = so.Refinement(tolerance=1e-4, local=local)
    build = torsion(lambda area, _: [so.Keep(area)])
    result = optimize(build, recipe("rectangle", 0.2, width=2), refine=refine)
    error = abs(result.cost + 4 / (8 * pi))
    assert result.converged
    assert 1e-5 < result.error_estimate <= 1e-4
    assert 1 / 3 < result.error_estimate / error < 3


def test_tolerance_out_of_reach_is_said():
    refine = so.Refinement(1, tolerance=1e-9)
    result = optimize(bernoulli.bernoulli, recipe("annulus", 0.06), refine=refine)
    assert not result.converged
    assert "estimated error" in result.reason


def test_local_refinement_beats_uniform_at_a_singularity():
    """The Dirichlet condition ends in the middle of a straight side."""

    def build(mesh):
        state = so.models.Poisson(mesh, source=1, dirichlet={"load": 0})
        return so.Problem(state, state.solution * dx + 10 * (so.volume(mesh) - 2) ** 2, "wall")

    mesh = recipe("cantilever", 0.2)
    uniform, local = (
        optimize(build, mesh, refine=refine, rtol=2, remesh=False)
        for refine in (so.Refinement(3), so.Refinement(6, local=True))
    )
    # Galerkin's method finds this cost from below.
    assert local.cost > uniform.cost
    assert local.history[-1].vertices < uniform.history[-1].vertices / 2


@pytest.mark.two_ranks
def test_field_in_the_volume():
    def build(mesh):
        u = Function(FunctionSpace(mesh, "CG", 1))
        return so.Problem(None, (grad(u) ** 2 / 2 - u) * dx, None, control=u, fixed="on_boundary")

    options = {"preconditioner": so.BPX(2), "refine": so.Refinement(2)}
    result = optimize(build, recipe("disc", 0.2), **options)
    assert result.converged
    assert result.work < 10
    assert result.cost == pytest.approx(-pi / 16, rel=2e-3)
    line = optimize(bfgs_1d.energy, UnitIntervalMesh(16), **options)
    assert line.cost == pytest.approx(-1 / 96, rel=1e-3)


def test_flow_is_carried_over_as_a_first_guess():
    result = optimize(pipe.pipe(), recipe("pipe", 0.2), refine=so.Refinement(1), rtol=2)
    cold = pipe.pipe()(result.mesh).state
    cold.solve()
    warm = result.problem.state
    assert warm.backend.linear_solver.effort.setups < cold.backend.linear_solver.effort.setups


@pytest.mark.two_ranks
def test_splitting_all_tetrahedra_keeps_their_quality():
    from shapeopt.geometry.quality import signed_quality
    from shapeopt.mesh.refinement import split_cells

    def worst(mesh):
        points, cells = mesh.coordinates.dat.data_ro_with_halos, mesh.coordinates.cell_node_map()
        return min(COMM_WORLD.allgather(abs(signed_quality(points, cells.values)).min()))

    mesh = recipe("shell", 0.2)
    fine = split_cells(split_cells(mesh))
    assert worst(fine) > 0.9 * worst(mesh)
    for measure in (lambda m: so.perimeter(m, "core"), lambda m: so.volume(m, "domain")):
        assert measure(fine).value() == pytest.approx(measure(mesh).value(), rel=1e-12)


@pytest.mark.two_ranks
def test_tetrahedra_are_split_locally_and_conformingly():
    from shapeopt.mesh.refinement import split_cells

    mesh = recipe("shell", 0.15)
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    fine = split_cells(mesh, corners[:, :, 0].mean(axis=1) > 0.2)
    counts = [COMM_WORLD.allreduce(m.cell_set.size) for m in (mesh, fine)]
    assert 2 * counts[0] < counts[1] < 6 * counts[0]
    # A hanging node would add to the untagged boundary.
    for measure in (
        so.perimeter,
        lambda m: so.perimeter(m, "core"),
        lambda m: so.volume(m, "domain"),
    ):
        assert measure(fine).value() == pytest.approx(measure(mesh).value(), rel=1e-12)
