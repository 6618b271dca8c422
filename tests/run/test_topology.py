"""Runs that may change their topology. The cost ∫ f is least on the set where f is negative."""

import json
from math import pi

import numpy as np
import pytest
from firedrake import *
from run.test_checkpoints import assert_same_run, with_copies
from support import boundary_points, optimize, radii, recipe

import shapeopt as so
from cases.split_flow import split_flow
from cases.stress_hole import stress_hole
from cases.truss import truss
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.files import boundary_surface


def ring(x):
    return (x**2 - 0.16) * (x**2 - 1)


def two_balls(x):
    shift = as_vector([0.7] + [0] * (len(x) - 1))
    return ((x - shift) ** 2 - 0.25) * ((x + shift) ** 2 - 0.25)


def ball(x):
    return x**2 - 1


def below(f, free="on_boundary", **options):
    return lambda mesh: so.Problem(None, f(SpatialCoordinate(mesh)) * dx(degree=4), free, **options)


# Each of the two balls is |y| < 1/2, where f = (|y|² − 1/4)(|y|² + 2.8 y₁ + 1.71).
def least(f, dimension):
    r = np.linspace(0, {ring: 1, two_balls: 0.5, ball: 1}[f], 20_001)
    values = {ring: ring(r), two_balls: 2 * (r**2 - 0.25) * (r**2 + 1.71), ball: ball(r)}[f]
    return np.trapezoid(np.minimum(values, 0) * 2 * pi * (2 * r if dimension == 3 else 1) * r, r)


def round_mesh(dimension, radius=1.0):
    mesh = UnitDiskMesh(4) if dimension == 2 else UnitBallMesh(3)
    mesh.coordinates.dat.data[:] *= radius
    return mesh


def changed(mesh, change):
    """A new mesh from the points and cells that `change` makes of this one's."""
    data = gather(mesh)
    if data is not None:
        points, cells = change(data.points, data.cells)
        used, numbers = np.unique(cells, return_inverse=True)
        data = MeshData(points[used], numbers.reshape(cells.shape))
    return distribute(data, mesh.comm)


def pair(dimension):
    shift = 0.55 * np.eye(dimension)[0]
    one = UnitDiskMesh(3) if dimension == 2 else UnitBallMesh(2)
    return changed(
        one,
        lambda p, c: (np.vstack([0.45 * p - shift, 0.45 * p + shift]), np.vstack([c, c + len(p)])),
    )


def events(result):
    return [record.event for record in result.history if record.event not in ("", "remeshed")]


def shells(mesh, boundary="on_boundary"):
    return len(set(boundary_surface(mesh, boundary).pieces))


def run(build, mesh, **options):
    result = optimize(build, mesh, change_topology=True, **options)
    assert result.converged, result.reason
    return result


@pytest.mark.two_ranks
@pytest.mark.parametrize(("dimension", "error"), [(2, 2e-3), (3, 2e-2)])
@pytest.mark.parametrize(
    ("f", "event", "count"), [(ring, "opened", 2), (two_balls, "cut", 2), (ball, "merged", 1)]
)
def test_hole_opens_body_splits_and_bodies_merge(f, event, count, dimension, error):
    result = run(below(f), pair(dimension) if f is ball else round_mesh(dimension), rtol=3e-3)
    assert event in events(result) and shells(result.mesh) == count
    assert result.cost == pytest.approx(least(f, dimension), rel=error)
    assert result.state_solves <= 35 and not result.contacts


def test_topology_stays_by_default():
    result = optimize(below(ring), round_mesh(2))
    assert not events(result) and shells(result.mesh) == 1


@pytest.mark.two_ranks
def test_hole_closes_and_build_may_still_name_it(folder):
    def build(mesh):
        heat = so.models.Poisson(mesh, 1, dirichlet={"outer": 0, "core": 0})
        cost = ball(SpatialCoordinate(mesh)) * dx - heat.solution * dx
        return so.Problem(heat, cost + 1e-9 * so.perimeter(mesh, "core"), ["outer", "core"])

    result = run(build, recipe("annulus", 0.08), output=folder, refine=so.Refinement(1), rtol=3e-3)
    assert sorted(events(result)) == ["merged", "refined"] and shells(result.mesh) == 1
    # On a disc the cost is π (3 r⁴ / 8 − r²).
    assert result.cost == pytest.approx(-2 * pi / 3, rel=1e-3)
    assert "merged" in (folder / "history.csv").read_text()


@pytest.mark.two_ranks
def test_hole_on_a_sliding_plane_closes():
    def notched(points, cells):
        return points, cells[np.abs(points[cells].mean(axis=1) - (0, 0.5)).max(axis=1) > 0.1]

    mesh = changed(UnitSquareMesh(20, 20), notched)
    mesh = so.add_tag(so.add_tag(mesh, "x", lambda x: x[0] < 1e-9), "y", lambda x: x[1] < 1e-9)
    result = run(below(ball, sliding=["x", "y"]), mesh)
    assert result.cost == pytest.approx(least(ball, 2) / 4, rel=2e-3)
    assert so.perimeter(result.mesh, "x").value() == pytest.approx(1, rel=1e-2)
    assert np.abs(boundary_points(result.mesh, "x")[:, 0]).max() < 1e-12


@pytest.mark.two_ranks
def test_inclusion_splits_and_keeps_its_region_and_the_fixed_boundary():
    def build(mesh):
        f = two_balls(5 * (SpatialCoordinate(mesh) - as_vector([0.5, 0.5])))
        return so.Problem(None, f * dx(so.tag(mesh, "inclusion"), degree=4), interface)

    mesh, interface = recipe("inclusion", 0.02), so.Interface("inclusion", "outside")
    result = run(build, mesh)
    assert shells(result.mesh, interface) == 2
    assert result.cost == pytest.approx(least(two_balls, 2) / 25, rel=5e-3)
    assert so.volume(result.mesh).value() == pytest.approx(1)
    before, after = (boundary_points(m, "on_boundary") for m in (mesh, result.mesh))
    assert np.array_equal(before, after)


@pytest.mark.two_ranks
def test_solid_block_becomes_a_truss():
    mesh = recipe("cantilever", 0.05)
    result = run(truss, mesh, rtol=2e-3)
    # Without holes it ends above 5. The best known truss has 2.35 under this load.
    assert result.cost < 2.43 and result.state_solves <= 90
    assert "opened" in events(result) and so.volume(result.mesh).value() < 1 + 1e-6
    assert np.array_equal(boundary_points(mesh, "load"), boundary_points(result.mesh, "load"))
    named = so.perimeter(result.mesh, ["wall", "load", "sides"]).value()
    assert named == pytest.approx(so.perimeter(result.mesh).value())


def test_small_hole_is_not_traded_for_larger_ones_than_it_can_make_up_for():
    result = optimize(stress_hole, recipe("sheet", 0.125), change_topology=True, max_iterations=12)
    assert np.ptp([record.constraints["area"] for record in result.history]) < 0.3


@pytest.mark.two_ranks
def test_eigenvalue_places_holes():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, v = TrialFunction(V), TestFunction(V)
        cooling = so.Eigenproblem(inner(grad(u), grad(v)) * dx, u * v * dx, DirichletBC(V, 0, 1))
        limits = [so.Constraint(so.volume(mesh), lower=2.9), so.Inside(round_mesh(2))]
        return so.Problem(cooling, -cooling.values[0], 1, constraints=limits)

    # The disc has 5.8, and any simply connected shape that fills this much of it has below 8.
    result = optimize(build, round_mesh(2), change_topology=True, max_iterations=8)
    assert "opened" in events(result) and -result.cost > 12


def hanging(load, body_force=0):
    """The cost wants a gap in the middle of a bar, whatever that does to the state."""

    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        bar = so.models.Elasticity(
            mesh,
            1,
            traction=load,
            force=(Constant(body_force) * exp(-50 * (x - 1.7) ** 2), 0),
            degree=1,
        )
        f = (
            2 * exp(-20 * (x - 1) ** 2)
            - 1
            + 25 * (y - 0.2) ** 2
            + conditional(x > 1.9, 100 * (x - 1.9), 0)
        )
        return so.Problem(bar, f * dx(degree=4) + 1e-6 * bar.compliance, [3, 4] + [2] * (not load))

    return build


@pytest.mark.parametrize(
    ("build", "words"), [(hanging({2: (1, 0)}), "its fixed boundary"), (hanging({}, 1), "its load")]
)
def test_load_is_never_cut_off(build, words, capsys):
    result = so.optimize(build, RectangleMesh(40, 8, 2, 0.4), change_topology=True, rtol=1e-2)
    assert shells(result.mesh) == 1 and result.contacts
    assert f"cut off with {words}" in " ".join(capsys.readouterr().out.split())


def test_loose_piece_is_dropped_with_a_notice(capsys):
    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        bar = so.models.Elasticity(mesh, 1, force=(0, -1e-3), degree=1)
        f = 2 * exp(-20 * (x - 1) ** 2) - 1 / (1 + x**8) + 25 * (y - 0.2) ** 2 * exp(-x)
        return so.Problem(bar, f * dx(degree=4) + bar.compliance, [2, 3, 4])

    result = so.optimize(build, RectangleMesh(40, 8, 2, 0.4), change_topology=True, rtol=1e-2)
    assert result.converged and boundary_points(result.mesh, "on_boundary")[:, 0].max() < 1
    assert "Dropping a loose piece" in capsys.readouterr().out


@pytest.mark.two_ranks
def test_flow_splits_round_a_keep_out_zone():
    result = run(split_flow, recipe("duct", 0.1), rtol=1e-2)
    assert events(result) == ["opened"] and shells(result.mesh) == 2
    assert radii(result.mesh, "wall").min() == pytest.approx(0.25, rel=0.03)
    assert radii(result.mesh, "wall").min() > 0.25 - 1e-8


@pytest.mark.two_ranks
def test_run_resumes_on_both_sides_of_each_change(folder):
    def f(x):
        return two_balls(x) * ((x - as_vector([0.7, 0])) ** 2 - 0.04)

    build, mesh = below(f, constraints=so.MinThickness(0.05)), round_mesh(2, 1.2)
    whole, copies = with_copies(build, mesh, folder, change_topology=True)
    assert shells(whole.mesh) == 3
    rows = [k for k, record in enumerate(whole.history) if record.event in events(whole)]
    for row in {rows[0] - 1, *rows}:
        assert_same_run(run(build, mesh, output=copies[row], resume=True), whole)
    assert json.loads((folder / "whole/summary.json").read_text())["converged"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("mesh", "options", "words"),
    [
        (lambda: UnitDiskMesh(1), {"remesh": False}, "Leave out remesh=False"),
        (lambda: UnitDiskMesh(2), {"design": so.BSpline(6)}, "one topology"),
        (lambda: UnitSquareMesh(3, 3, quadrilateral=True), {}, "triangles=True"),
        (lambda: UnitDiskMesh(1), {"change_topology": "yes"}, "`change_topology` is 'yes'"),
    ],
)
def test_what_cannot_change_its_topology_is_refused(mesh, options, words):
    with pytest.raises(so.ShapeoptError, match=words):
        optimize(below(ball), mesh(), **{"change_topology": True} | options)
