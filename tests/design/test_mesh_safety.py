"""No tangled mesh is solved on or returned."""

import numpy as np
import pytest
from firedrake import *
from support import boundary_points, optimize, recipe

import shapeopt as so
from cases.bernoulli import bernoulli, exact
from shapeopt.geometry.crossing import crosses
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.quality import signed_quality
from shapeopt.geometry.trees import search_tree
from shapeopt.mesh.convert import distribute, gather

pytestmark = pytest.mark.quick


def is_untangled(mesh, first):
    cells = mesh.coordinates.cell_node_map().values
    now, then = (signed_quality(m.coordinates.dat.data_ro_with_halos, cells) for m in (mesh, first))
    return mesh.comm.allreduce(int((now * then <= 0).sum())) == 0


class Watch(so.Functional):
    """Worth nothing, but calls `look` at every solve."""

    def __init__(self, look):
        self.look = look

    def value(self):
        self.look()
        return 0.0

    def derivative(self, variable):
        return None


@pytest.mark.two_ranks
def test_collapsing_domain_is_held_on_a_valid_mesh():
    first, seen = recipe("annulus", 0.06), []

    def build(mesh):
        watch = Watch(lambda: seen.append(is_untangled(mesh, first)))
        return so.Problem(None, so.volume(mesh) + watch, "outer")

    result = optimize(build, first, remesh=False)
    assert "wants to pinch off" in result.reason
    # A wall of a quarter of a cell is left round the core.
    assert result.cost == pytest.approx(2 * np.pi * 0.3 * 0.06 / 4, rel=0.2)
    assert all(seen)
    assert result.cost == min(record.cost for record in result.history)
    assert so.volume(result.mesh).value() == pytest.approx(result.cost, rel=1e-12)


@pytest.mark.two_ranks
def test_ends_of_a_horseshoe_do_not_pass_through_each_other():
    mesh = RectangleMesh(60, 4, 1, 1)
    along, across = mesh.coordinates.dat.data_ro.T.copy()
    angle, radius = 0.1 + along * (2 * pi - 0.2), 1 + 0.4 * across
    mesh.coordinates.dat.data[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])

    def build(mesh):
        return so.Problem(None, -so.volume(mesh), free=[1, 2])

    result = optimize(build, mesh, remesh=False, max_iterations=60)
    assert [contact.kind for contact in result.contacts] == ["gap"]
    data = gather(result.mesh)
    if data is not None:
        facets = np.concatenate(list(data.facet_groups.values()))
        assert not crosses(data.points, facets, np.arange(len(facets)))
    assert result.contacts[0].width < 0.02


def test_failed_solves_shorten_the_step_and_leave_the_last_good_state():
    def build(mesh):
        problem, area = bernoulli(mesh), so.volume(mesh)

        def fail_when_small():
            if area.value() < 1.0:
                problem.state.solution.assign(99)
                raise so.SolveError("the solver diverged")

        return so.Problem(problem.state, problem.cost + Watch(fail_when_small), "outer")

    result = optimize(build, recipe("annulus", 0.06), remesh=False)
    assert not result.converged
    assert "the solver diverged" in result.reason
    assert so.volume(result.mesh).value() == pytest.approx(1.0, abs=0.01)
    assert result.problem.state.solution.dat.data_ro.max() == pytest.approx(1)
    assert result.cost == pytest.approx(so.evaluate(bernoulli, result.mesh), rel=1e-12)


def test_cells_of_both_orientations():
    data = gather(recipe("annulus", 0.06))
    data.cells[::2] = data.cells[::2, ::-1]
    result = optimize(bernoulli, distribute(data, COMM_WORLD))
    assert result.converged
    assert result.cost == pytest.approx(exact(2)[1], abs=5e-3)


def test_thin_cells_survive_a_large_step():
    mesh = RectangleMesh(20, 30, 2, 1)
    y = mesh.coordinates.dat.data[:, 1]
    y[:] = np.expm1(9 * y) / np.expm1(9)

    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        return so.Problem(None, (0.3 * sin(pi * x / 2) - y) * dx, free=3)

    result = optimize(build, mesh)
    x, y = boundary_points(result.mesh, 3).T
    assert result.converged
    assert y == pytest.approx(0.3 * np.sin(pi * x / 2), abs=5e-3)
    assert is_untangled(result.mesh, mesh)


def test_a_facet_that_is_also_in_a_fixed_group_stays():
    data = gather(UnitSquareMesh(8, 8))
    top = data.facet_groups[4]
    left_half = top[data.points[top].mean(axis=1)[:, 0] < 0.5]
    groups = data.facet_groups | {5: left_half, 6: np.concatenate(list(data.facet_groups.values()))}
    mesh = distribute(MeshData(data.points, data.cells, groups), COMM_WORLD)
    result = optimize(lambda m: so.Problem(None, so.volume(m), 4), mesh, max_iterations=1)
    assert boundary_points(result.mesh, 5)[:, 1] == pytest.approx(1)
    assert boundary_points(result.mesh, 4)[:, 1].min() < 0.99


@pytest.mark.parametrize("dimension", [2, 3])
def test_crossing_agrees_with_the_distance_between_two_balls(dimension):
    data = gather(recipe("annulus", 0.06) if dimension == 2 else recipe("shell", 0.15))
    ball, count = data.facet_groups[1], len(data.points)
    facets = np.concatenate([ball, ball + count])
    directions = np.random.default_rng(1).normal(size=(8, dimension))
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        for distance, expected in ((0.34, False), (0.29, True), (0.1, False)):
            points = np.concatenate([data.points, 0.1 * data.points + distance * direction])
            assert crosses(points, facets, np.arange(len(ball))) == expected
        points = np.concatenate([data.points, data.points + 0.4 * direction])
        assert crosses(points, facets, np.arange(len(ball)))


def test_search_tree_survives_flush_to_zero():
    assemble(1 * dx(UnitSquareMesh(2, 2)))
    points = np.column_stack([np.arange(100) // 99 * 1000.0, np.arange(100.0)])
    assert search_tree(points).query([0, 5.2])[1] == 5
