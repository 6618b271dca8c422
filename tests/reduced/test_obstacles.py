"""Walls, gaps and cells are held where they reach their limits, and the rest goes on."""

import json

import numpy as np
import pytest
from firedrake import *
from support import boundary_points, optimize, radii, recipe

import shapeopt as so
from benchmarks.robustness.drawing import meshed
from shapeopt.geometry.clearance import clearances
from shapeopt.geometry.surface import Surface
from shapeopt.run.analysis import begun


def dumbbell(mesh):
    """The integrand is negative on two blobs, so the neck between them wants to pinch off."""
    x, *others = SpatialCoordinate(mesh)
    cost = ((x**2 - 0.5) ** 2 + sum(y**2 for y in others) - 0.18) * dx
    return so.Problem(None, cost, "on_boundary")


def bar(cells):
    return RectangleMesh(3 * cells, cells, 1.2, 0.4, originX=-1.2, originY=-0.4)


def least_of_dumbbell():
    x = np.linspace(-1.2, 1.2, 20_001)
    return -4 / 3 * np.trapezoid(np.maximum(0.18 - (x**2 - 0.5) ** 2, 0) ** 1.5, x)


def ball(mesh):
    return so.Problem(None, (SpatialCoordinate(mesh) ** 2 - 1) * dx, "on_boundary")


def two_discs():
    def draw(occ):
        occ.addDisk(-0.45, 0, 0, 0.3, 0.3)
        occ.addDisk(0.5, 0.05, 0, 0.3, 0.3)

    return meshed(draw, lambda *_: "rim", lambda _: 0.1)


@pytest.mark.two_ranks
def test_neck_is_held_and_named_while_the_rest_converges(folder, capsys):
    result = so.optimize(dumbbell, bar(12), output=folder)
    (neck,) = result.contacts
    assert result.converged
    assert result.state_solves <= 35
    assert result.cost == pytest.approx(least_of_dumbbell(), rel=0.02)
    assert min(record.quality for record in result.history) >= 0.2
    assert neck.kind == "wall"
    assert neck.position == pytest.approx((0, 0), abs=0.1)
    assert 0.1 < neck.width / (0.8 / 12) < 0.3
    assert "wants to pinch off, at (" in result.reason
    if COMM_WORLD.rank == 0:
        assert result.reason in capsys.readouterr().out.splitlines()[-1]
        (saved,) = json.loads((folder / "summary.json").read_text())["contacts"]
        assert saved == {"kind": "wall", "position": list(neck.position), "width": neck.width}


def test_held_wall_gets_thinner_with_refinement():
    coarse, fine = (optimize(dumbbell, bar(8), refine=so.Refinement(k)) for k in (0, 2))
    assert fine.converged
    assert fine.history[-1].quality >= 0.2
    assert fine.contacts[0].width < 0.4 * coarse.contacts[0].width
    errors = [result.cost - least_of_dumbbell() for result in (coarse, fine)]
    assert 0 < errors[1] < 0.3 * errors[0]


@pytest.mark.two_ranks
def test_bodies_that_meet_keep_a_gap():
    result = optimize(ball, two_discs())
    assert result.converged
    assert [contact.kind for contact in result.contacts] == ["gap"]
    assert "wants to close" in result.reason
    assert result.cost == pytest.approx(-pi / 2, rel=0.02)


@pytest.mark.parametrize("dimension", [2, 3])
def test_hole_closes_up_to_a_cell(dimension):
    size = {2: 0.08, 3: 0.25}[dimension]
    mesh = recipe("annulus", size) if dimension == 2 else recipe("shell", size)
    result = optimize(ball, mesh, rtol=2e-3)
    (hole,) = result.contacts
    assert result.converged
    assert hole.kind == "gap"
    assert hole.width < 1.5 * size
    assert radii(result.mesh, "outer") == pytest.approx(1, abs=0.03)


def test_rod_is_held_in_3d():
    mesh = BoxMesh(18, 6, 6, 2.2, 0.8, 0.8)
    mesh.coordinates.dat.data[:] -= 1.1, 0.4, 0.4
    result = optimize(dumbbell, mesh, rtol=3e-3)
    walls = [contact for contact in result.contacts if contact.kind == "wall"]
    assert result.converged
    assert min(record.quality for record in result.history) >= 0.1
    assert walls and all(abs(wall.position[0]) < 0.35 for wall in walls)
    x = np.linspace(-1.2, 1.2, 20_001)
    least = -pi / 2 * np.trapezoid(np.maximum(0.18 - (x**2 - 0.5) ** 2, 0) ** 2, x)
    assert result.cost == pytest.approx(least, rel=0.06)


def test_corner_faces_a_wall_that_is_not_ahead_of_it():
    points = np.array([[-1, 0], [0, 0], [1, 0], [1, 0.1], [0.1, 0.1], [0.1, 1], [-1, 1]], float)
    surface = Surface(points, np.column_stack([np.arange(7), np.roll(np.arange(7), -1)]))
    found = clearances(surface, np.array([4]), -surface.normals[[4]], np.ones(1))
    assert found.distances == pytest.approx([0.1])
    assert found.directions == pytest.approx(np.array([[0, -1]]))


@pytest.mark.two_ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_taylor_remainders_of_every_kind_of_hold(dimension):
    def draw(occ):
        if dimension == 2:
            plate, hole = occ.addRectangle(-1, -1, 0, 2, 2), occ.addDisk(0.5, 0.1, 0, 0.3, 0.3)
        else:
            plate, hole = occ.addBox(-1, -1, -1, 2, 2, 2), occ.addSphere(0.5, 0.1, 0.05, 0.3)
        occ.cut([(dimension, plate)], [(dimension, hole)])

    objective = begun(ball, meshed(draw, lambda *_: "rim", lambda _: 0.12 * dimension), None)
    obstacles, shape, x = objective.obstacles, objective.control, objective.point.x
    shape.crossings = np.array([[0, len(shape.roles.skeleton.facets) - 1]])
    assert obstacles.widen()
    shape.floor.levels *= 30
    assert obstacles.widen()
    assert set(obstacles._kinds) == {0, 1, 2, 3}

    direction = np.sin(3 * shape.start[:, ::-1] + 0.4).ravel()
    start, remainders = obstacles.margins(), []
    for step in (1e-5, 5e-6):
        objective.place(x + step * direction)
        remainders.append(
            np.abs(obstacles.margins() - start - step * (obstacles.gradients @ direction))
        )
    for kind in range(4):
        # A contact's least width follows its roundness, which its gradient leaves out.
        rows = obstacles._kinds == kind
        if kind == 0:
            rows[rows] = obstacles._near.roundness == 0
        coarse, fine = (np.median(remainder[rows]) for remainder in remainders)
        assert fine < coarse / 3.5 or coarse < 1e-12


@pytest.mark.two_ranks
def test_run_that_cells_block_is_not_converged():
    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        return so.Problem(
            None, -((x - 9) ** 2 + y**2) * dx, "obstacle", constraints=so.Keep(so.volume(mesh))
        )

    result = optimize(build, recipe("obstacle", 0.15), remesh=False)
    assert not result.converged
    assert "collapse" in result.reason
    assert "remesh=True" in result.reason
    assert "could not be met" not in result.reason
    assert result.state_solves < 80
    assert boundary_points(result.mesh, "obstacle")[:, 0].max() < 6
