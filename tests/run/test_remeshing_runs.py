"""Shapes that change too much for one mesh."""

import gc
import weakref

import numpy as np
import pytest
from firedrake import *
from support import boundary_points, optimize, radii, recipe

import shapeopt as so
from shapeopt.mesh.convert import gather


def remeshings(result):
    return sum(record.event == "remeshed" for record in result.history)


def travel(mesh):
    """Of all obstacles of its area, the disc around the goal has the least moment about it."""
    x = SpatialCoordinate(mesh)
    moment = -((x - Constant((3.5, 0.3))) ** 2) * dx
    return so.Problem(None, moment, "obstacle", constraints=[so.Keep(so.volume(mesh))])


@pytest.mark.two_ranks
def test_obstacle_travels_three_times_its_size():
    mesh, seen = recipe("obstacle", 0.06, grading=5), []

    def build(mesh):
        seen.append(weakref.ref(mesh))
        return travel(mesh)

    result = optimize(build, mesh)
    assert result.converged
    assert remeshings(result) > 0
    assert radii(result.mesh, "obstacle", (3.5, 0.3)) == pytest.approx(0.5, abs=5e-3)
    assert boundary_points(result.mesh, ["inlet", "walls", "outlet"]) == pytest.approx(
        boundary_points(mesh, [1, 2, 3])
    )
    assert len(boundary_points(result.mesh, "obstacle")) == pytest.approx(pi / 0.06, rel=0.25)
    assert so.volume(result.mesh, "fluid").value() == pytest.approx(
        so.volume(mesh).value(), rel=1e-9
    )
    gc.collect()
    assert [reference() for reference in seen[:-1]] == [None] * remeshings(result)

    fixed = optimize(travel, mesh, remesh=False, max_iterations=result.iterations)
    assert remeshings(fixed) == 0


@pytest.mark.two_ranks
def test_disc_stretches_to_eight_to_one():
    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        state = so.models.Poisson(mesh, source=1, dirichlet={"boundary": 0})
        # This is the state on the ellipse with half-axes 4 and 0.5, and negative outside it.
        target = (1 - x**2 / 16 - 4 * y**2) / (2 / 16 + 8)
        return so.Problem(state, (grad(state.solution) ** 2 / 100 - target) * dx, "boundary")

    result = optimize(build, recipe("disc", 0.08), rtol=1e-4)
    width, height = np.ptp(boundary_points(result.mesh, "boundary"), axis=0)
    assert result.converged
    assert remeshings(result) > 0
    assert width / height == pytest.approx(8, rel=0.03)
    assert result.history[-1].quality > 0.1


def test_solid_is_remeshed_between_its_symmetry_planes():
    def build(mesh):
        x, y, z = SpatialCoordinate(mesh)
        cost = ((x / 5) ** 2 + y**2 + z**2 - 1) * dx
        return so.Problem(None, cost, free=[2, 4, 6], sliding=[1, 3, 5])

    result = optimize(build, UnitCubeMesh(5, 5, 5), rtol=5e-3)
    assert result.converged
    assert remeshings(result) > 0
    assert result.cost == pytest.approx(-5 * pi / 15, rel=0.01)
    assert {1, 3, 5} < set(gather(result.mesh).facet_groups)


def test_quadrilaterals_go_on_without_remeshing(capsys):
    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        return so.Problem(None, ((x / 6) ** 2 + y**2 - 1) * dx, free=[2, 4], sliding=[1, 3])

    result = so.optimize(build, UnitSquareMesh(6, 6, quadrilateral=True), max_iterations=25)
    assert result.cost < -1
    assert "Only triangles and tetrahedra can be remeshed" in capsys.readouterr().out
