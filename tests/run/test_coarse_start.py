"""Runs that do most of their steps on meshes made from the given one."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from support import boundary_points, optimize, radii, recipe

import shapeopt as so
from cases import bernoulli, cantilever
from shapeopt.mesh.coarsening import coarser_meshes
from shapeopt.mesh.convert import gather
from shapeopt.meshing.sizes import measures
from shapeopt.run.recorder import Recorder

COARSE = so.CoarseStart()


def torsion(mesh):
    bar = so.models.Poisson(mesh, 1, dirichlet={"on_boundary": 0})
    held = so.Keep(so.volume(mesh))
    return so.Problem(bar, -bar.solution * dx, "on_boundary", constraints=held)


def same_cells(result, mesh):
    return np.array_equal(*(m.coordinates.cell_node_map().values for m in (result.mesh, mesh)))


@pytest.mark.two_ranks
def test_bernoulli_ends_on_the_given_cells_for_a_few_solves_of_theirs():
    mesh = recipe("annulus", 0.012)
    result = optimize(bernoulli.bernoulli, mesh, refine=COARSE)
    radius, cost = bernoulli.RADIUS, bernoulli.exact(2)[1]
    assert result.converged and result.work <= 4 and same_cells(result, mesh)
    assert result.history[0].vertices < result.history[-1].vertices / 5
    assert radii(result.mesh, "outer") == pytest.approx(radius, rel=1e-3)
    assert result.cost == pytest.approx(cost, rel=3e-5)
    cores = [set(map(tuple, boundary_points(m, "core"))) for m in (result.mesh, mesh)]
    assert cores[0] == cores[1]


def test_keep_holds_the_given_meshs_value():
    mesh = UnitDiskMesh(5)
    mesh.coordinates.dat.data[:] *= [1.3, 0.8]
    area, result = so.volume(mesh).value(), optimize(torsion, mesh, refine=COARSE)
    assert result.converged and result.work < 5 and same_cells(result, mesh)
    assert so.volume(result.mesh).value() == pytest.approx(area, rel=1e-8)
    assert result.cost == pytest.approx(-(area**2) / (8 * np.pi), rel=1e-3)


@pytest.mark.two_ranks
def test_cells_that_cannot_follow_are_replaced_with_a_notice(capfd):
    mesh = RectangleMesh(120, 20, 3, 0.5)
    result = so.optimize(torsion, mesh, refine=COARSE)
    assert result.converged and result.history[-1].quality > 0.2
    assert result.cost == pytest.approx(-(1.5**2) / (8 * np.pi), rel=2e-3)
    assert result.history[-1].vertices == pytest.approx(121 * 21, rel=0.35)
    assert capfd.readouterr().out.count("ends on a new mesh") == (mesh.comm.rank == 0)


def test_corners_that_the_coarse_run_cut_off_do_not_hold_up_the_fine_mesh(capsys):
    mesh = UnitTriangleMesh(6)
    mesh.coordinates.dat.data[:] *= [2, 0.5]
    result = so.optimize(torsion, mesh, refine=COARSE)
    assert result.converged and result.work < 8
    assert result.cost == pytest.approx(-(0.5**2) / (8 * np.pi), rel=3e-3)
    assert "part of the way" not in capsys.readouterr().out


@pytest.mark.parametrize("design", [so.BSpline(16), so.Normal(), so.FFD((6, 6))], ids=str)
def test_design_spaces_are_those_of_the_given_mesh(design):
    mesh = recipe("annulus", 0.02)
    plain = optimize(bernoulli.bernoulli, mesh, design=design)
    result = optimize(bernoulli.bernoulli, mesh, design=design, refine=COARSE)
    assert result.converged and result.work < 0.7 * plain.work
    assert result.cost == pytest.approx(plain.cost, rel=1e-4)


def test_sliding_planes_stay_flat():
    mesh = recipe("cantilever", 0.025)
    plain, result = (optimize(cantilever.cantilever, mesh, refine=r) for r in (None, COARSE))
    assert result.converged and result.work < plain.work
    assert result.cost == pytest.approx(plain.cost, rel=1e-3)


@pytest.mark.two_ranks
def test_a_field_is_found_on_coarse_meshes_too():
    def build(mesh):
        f, (x, y) = Function(FunctionSpace(mesh, "CG", 1)), SpatialCoordinate(mesh)
        cost = (inner(grad(f), grad(f)) / 2 - 2 * (x * (1 - x) + y * (1 - y)) * f) * dx
        return so.Problem(None, cost, None, fixed="on_boundary", control=f)

    mesh = UnitSquareMesh(40, 40)
    result = optimize(build, mesh, refine=COARSE, preconditioner=so.BPX(2))
    assert result.converged and result.history[-1].level >= 1 and same_cells(result, mesh)
    assert result.cost == pytest.approx(-1 / 90, rel=3e-3)
    vertices = so.check_gain(build, mesh, result).vertices
    assert vertices.finer_first == vertices.finer_last


@pytest.mark.two_ranks
def test_a_run_goes_on_from_any_level(folder, monkeypatch):
    monkeypatch.setattr(Recorder, "finish", lambda *_: None)
    mesh = recipe("annulus", 0.0085)
    whole = optimize(bernoulli.bernoulli, mesh, refine=COARSE)
    go_on = partial(optimize, bernoulli.bernoulli, mesh, output=folder, resume=True)
    for level in range(3):
        stopped = go_on(refine=COARSE, callback=lambda record, k=level: record.level == k)
        assert stopped.history[-1].level == level
    result = go_on(refine=COARSE)
    assert [r.cost for r in result.history] == pytest.approx([r.cost for r in whole.history])
    assert result.history[-1].vertices == whole.history[-1].vertices
    with pytest.raises(so.ShapeoptError, match="use of CoarseStart differs"):
        go_on()


def test_a_run_that_is_out_of_iterations_still_ends_on_the_given_mesh():
    result = optimize(
        bernoulli.bernoulli, recipe("annulus", 0.0085), refine=COARSE, max_iterations=2
    )
    assert not result.converged and same_cells(result, recipe("annulus", 0.0085))
    assert result.cost < 0.96 * result.history[0].cost


def test_a_coarse_mesh_on_which_the_state_fails_is_left_out(capsys):
    class Fussy(so.State):
        def solve(self):
            if self.solution.function_space().dim() < 1000:
                raise so.SolveError("it needs a finer mesh")
            return super().solve()

    def build(mesh):
        problem = bernoulli.bernoulli(mesh)
        state = Fussy(problem.state.residual, problem.state.solution, problem.state.bcs)
        return so.Problem(state, problem.cost, problem.free)

    result = so.optimize(build, recipe("annulus", 0.0085), refine=COARSE)
    assert result.converged and result.history[-1].level == 1
    assert "Leaving out a coarse mesh, on which it needs a finer mesh" in capsys.readouterr().out


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_without_a_coarser_mesh_the_run_says_so_and_is_a_plain_one(quadrilateral, capfd):
    mesh = UnitSquareMesh(6, 6, quadrilateral=quadrilateral)
    result = so.optimize(torsion, mesh, refine=COARSE, max_iterations=2)
    assert result.cost == optimize(torsion, mesh, max_iterations=2).cost
    assert capfd.readouterr().out.count("left out") == (mesh.comm.rank == 0)


def test_coarse_meshes_keep_the_tags_the_geometry_and_the_grading():
    fine = gather(recipe("sphere", 0.085))
    walls = np.concatenate(list(fine.facet_groups.values()))
    coarse = next(coarser_meshes(fine, walls, walls[:0], 1000))
    assert coarse.names == fine.names and len(coarse.points) < len(fine.points) / 4
    body = coarse.points[coarse.facet_groups[coarse.names.facets["body"]]]
    assert np.linalg.norm(body, axis=2) == pytest.approx(0.5, rel=2e-3)
    volumes = measures(coarse.points, coarse.cells)
    assert volumes.sum() == pytest.approx(measures(fine.points, fine.cells).sum(), rel=1e-3)
    distances = np.linalg.norm(coarse.points[coarse.cells].mean(axis=1), axis=1)
    assert volumes[distances > 2.5].mean() > 20 * volumes[distances < 0.8].mean()
