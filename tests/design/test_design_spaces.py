"""Bases, and parametric designs on shapes and fields."""

import json

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from scipy.interpolate import BSpline as Spline
from support import boundary_points, optimize, radii, recipe

import shapeopt as so
from cases.bernoulli import bernoulli, exact
from shapeopt.design.bases import Bernstein, Orthogonal, Splines
from shapeopt.design.names import design_named
from shapeopt.run.analysis import begun

pytestmark = pytest.mark.quick

CURVES = [so.Bezier(9), so.BSpline(14), so.Legendre(9), so.Chebyshev(9)]
FREE = [so.BSpline(14, along="any"), so.FFD((6, 6)), so.FFD((7, 6), degree=2)]


def space_of(build, mesh, design):
    return begun(build, mesh, design).space


def region(level_set, **roles):
    """The best shape is where `level_set` is negative."""

    def build(mesh):
        cost = level_set(*fd.SpatialCoordinate(mesh)) * dx(degree=4)
        return so.Problem(None, cost, **roles)

    return build


def under_arch(x, y):
    return y - 1 - 0.8 * x * (1 - x)


def in_disc(x, y):
    return (x - 0.55) ** 2 + (y - 0.5) ** 2 - 0.36


@pytest.mark.parametrize(
    "basis",
    [
        Bernstein(24),
        Splines.uniform(14, 3),
        Splines.uniform(13, 3, periodic=True),
        Orthogonal("legendre", 9, ends=True),
        Orthogonal("chebyshev", 9, ends=False),
    ],
)
def test_elevation_and_insertion_keep_the_function(basis):
    coarse, matrix = basis.coarser()
    t = np.linspace(0, 1, 101)
    assert coarse.count < basis.count
    assert basis.at(t) @ matrix == pytest.approx(coarse.at(t), abs=1e-12)


@pytest.mark.parametrize("design", [so.BSpline(16), so.BSpline(64), so.FFD((8, 8))], ids=str)
def test_bernoulli(design):
    result = optimize(bernoulli, recipe("annulus", 0.06), design=design)
    assert result.converged
    assert result.state_solves <= 15
    assert result.cost == pytest.approx(exact(2)[1], rel=1e-3)
    assert radii(result.mesh, "outer") == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("preconditioner", [so.BPX(), so.LaplaceBeltrami()], ids=["BPX", "exact"])
def test_the_basis_does_not_change_the_steps(preconditioner):
    options = {"preconditioner": preconditioner, "max_iterations": 4}
    costs = [
        optimize(bernoulli, recipe("annulus", 0.06), design=kind(20), **options).cost
        for kind in (so.Bezier, so.Legendre, so.Chebyshev)
    ]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-7)


@pytest.mark.parametrize("design", CURVES + FREE, ids=str)
def test_gradients(design):
    assert so.check_gradient(bernoulli, recipe("annulus", 0.12), design=design) > 1.9


@pytest.mark.parametrize("design", [*CURVES, *FREE, so.Bezier(2, along=(0, 1))], ids=str)
def test_fixed_ends_stay(design):
    result = optimize(region(under_arch, free="top"), recipe("rectangle", 0.08), design=design)
    x, y = boundary_points(result.mesh, "top").T
    assert result.converged
    assert under_arch(x, y) == pytest.approx(0, abs=5e-3)
    assert boundary_points(result.mesh, "left")[:, 1].max() == 1


@pytest.mark.parametrize("design", [so.BSpline(8), *FREE[:2]], ids=str)
def test_ends_slide(design):
    def slope(x, y):
        return y - 0.9 - 0.3 * x

    build = region(slope, free="top", sliding=["left", "right"])
    result = optimize(build, recipe("rectangle", 0.08), design=design)
    x, y = boundary_points(result.mesh, "top").T
    assert result.converged
    assert slope(x, y) == pytest.approx(0, abs=5e-3)
    assert (x.min(), x.max()) == (0, 1)


@pytest.mark.parametrize("design", [so.BSpline(20), so.Bezier(5), so.FFD((8, 8))], ids=str)
def test_a_square_becomes_a_disc(design):
    build = region(in_disc, free="on_boundary")
    result = optimize(build, recipe("rectangle", 0.08), design=design, remesh=False)
    assert result.converged
    assert radii(result.mesh, "on_boundary", (0.55, 0.5)) == pytest.approx(0.6, abs=0.015)


@pytest.mark.parametrize("design", [so.BSpline(24), so.FFD((9, 9))], ids=str)
def test_several_pieces_with_a_constraint(design):
    def build(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        cost = (x**2 + y**2 - 0.25) ** 2 * dx
        area = so.Constraint(so.volume(mesh), lower=0.3 * np.pi, upper=0.3 * np.pi)
        return so.Problem(None, cost, free=["core", "outer"], constraints=[area])

    result = optimize(build, recipe("annulus", 0.08, lobes=0.05), design=design)
    assert result.converged
    assert radii(result.mesh, "core") == pytest.approx(0.1**0.5, abs=0.02)
    assert radii(result.mesh, "outer") == pytest.approx(0.4**0.5, abs=0.02)


def test_a_box_moves_only_what_is_inside():
    design = so.FFD((5, 4), box=[(0.25, 0.5), (0.75, 1.5)])
    space = space_of(region(under_arch, free="top"), recipe("rectangle", 0.08), design)
    moved = space.values(np.ones(len(space.start))).any(axis=1)
    assert len(space.start) == 2 * 3 * 4
    assert (moved == (abs(space.control.start[:, 0] - 0.5) < 0.25)).all()


def test_a_lattice_in_space_with_a_fixed_rim():
    def dome(x, y, z):
        return z - 1 - 2 * x * (1 - x) * y * (1 - y)

    build, mesh, design = region(dome, free=6), fd.UnitCubeMesh(6, 6, 3), so.FFD((4, 4, 2))
    result = optimize(build, mesh, design=design)
    assert result.converged
    assert dome(*boundary_points(result.mesh, 6).T) == pytest.approx(0, abs=0.01)
    assert so.check_gradient(build, mesh, design=design) > 1.9


def test_motion_fades_towards_a_fixed_side_inside_the_box():
    build = region(in_disc, free=["top", "right", "left"])
    design = so.FFD((3, 3), box=[(-1, -1), (2, 2)])
    space = space_of(build, recipe("rectangle", 0.08), design)
    moves = np.linalg.norm(space.values(np.ones(len(space.start))), axis=1)
    assert (moves <= 5 * space.control.start[:, 1]).all()
    assert moves.max() == pytest.approx(2**0.5)


@pytest.mark.two_ranks
@pytest.mark.parametrize("design", [so.BSpline(24), so.FFD((8, 8))], ids=str)
def test_parameters_mean_the_same_after_refinement(design):
    mesh = recipe("annulus", 0.08)
    result = optimize(bernoulli, mesh, design=design, refine=so.Refinement(1))
    space = space_of(bernoulli, mesh, design)
    assert result.converged
    assert result.history[-1].vertices > 3 * result.history[0].vertices
    points = space.control.start + space.values(result.parameters)
    assert np.linalg.norm(points, axis=1) == pytest.approx(0.6, abs=0.015)


def test_parameters_mean_the_same_after_remeshing():
    def tall(x, y):
        return y - 1 - 8 * x * (1 - x)

    design = so.Bezier(2, along=(0, 1))
    result = optimize(region(tall, free="top"), recipe("rectangle", 0.08), design=design)
    assert result.converged
    assert "remeshed" in [record.event for record in result.history]
    assert result.parameters == pytest.approx([4], rel=0.02)


def field(**roles):
    def build(mesh):
        u, x = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)[0]
        measure = dx if roles["free"] is None else fd.ds(roles["free"])
        return so.Problem(None, (u - 2 * x * (1 - x)) ** 2 * measure, control=u, **roles)

    return build


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("roles", "design", "parameters"),
    [
        ({"free": 4}, so.Bezier(2), [1]),
        ({"free": None, "fixed": [1, 2]}, so.FFD((3, 2)), [1, 1]),
        ({"free": None}, so.Parametric(lambda p, x: p * (x - x**2)[:, 0], [0], upper=1.5), [1.5]),
    ],
)
def test_fields_through_refinement(roles, design, parameters):
    mesh = fd.UnitSquareMesh(6, 6)
    result = optimize(field(**roles), mesh, design=design, refine=so.Refinement(2))
    assert result.converged
    assert result.parameters == pytest.approx(parameters, abs=5e-3)


@pytest.mark.two_ranks
def test_legendre_coefficients_on_an_interval():
    result = optimize(field(free=None), fd.UnitIntervalMesh(100), design=so.Legendre(3))
    assert result.parameters == pytest.approx([1 / 3, 0, -1 / 3, 0], abs=1e-3)


def arch(parameters, points):
    """The second parameter does nothing."""
    x = points[:, 0]
    return np.column_stack([0 * x, parameters[0] ** 2 * x * (1 - x)])


@pytest.mark.parametrize(("upper", "best"), [(2.0, (0.8 + 0.3**2) ** 0.5), (0.5, 0.5)])
def test_a_map_of_ones_own_with_bounds(upper, best):
    build, mesh = region(under_arch, free="top"), recipe("rectangle", 0.08)
    design = so.Parametric(arch, [0.3, 0], lower=0, upper=upper)
    result = optimize(build, mesh, design=design)
    assert result.converged
    assert result.parameters == pytest.approx([best, 0], abs=5e-3)
    assert so.check_gradient(build, mesh, design=design) > 1.9


def test_the_written_curve_is_the_boundary(folder):
    result = optimize(bernoulli, recipe("annulus", 0.06), design=so.BSpline(24), output=folder)
    content = json.loads((folder / "design.json").read_text())
    (arc,) = content["arcs"]
    curve = Spline(*(arc["curve"][key] for key in ("knots", "control_points", "degree")))
    gaps = curve(np.linspace(0, 1, 4000))[:, None] - boundary_points(result.mesh, "outer")
    assert content["parameters"] == result.parameters.tolist()
    assert np.linalg.norm(gaps, axis=2).min(axis=0).max() < arc["deviation"] + 1e-3 < 6e-3


def test_the_written_lattice_gives_the_boundary(folder):
    mesh = recipe("annulus", 0.12)
    result = optimize(bernoulli, mesh, design=so.FFD((5, 6)), output=folder, remesh=False)
    content = json.loads((folder / "design.json").read_text())
    low, high = np.array(content["box"])
    s, t = ((boundary_points(mesh, "outer") - low) / (high - low)).T
    weights = Bernstein(4).at(s), Bernstein(5).at(t)
    points = np.einsum("pi,pj,ijk->pk", *weights, content["control_points"])
    final = boundary_points(result.mesh, "outer")
    assert np.sort(points, axis=0) == pytest.approx(np.sort(final, axis=0))


def test_names():
    assert design_named("normal") == so.Normal()
    assert design_named("bspline:16") == so.BSpline(16)
    assert design_named("legendre:5:any") == so.Legendre(5, along="any")
    assert design_named("ffd:8x4x2") == so.FFD([8, 4, 2])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: design_named("nurbs:4"), "no design"),
        (lambda: so.BSpline(2.5), "whole number"),
        (lambda: so.Bezier(60), "rounding"),
        (lambda: so.Bezier(4, along="up"), "along"),
        (lambda: so.Bezier(1), "held by a fixed"),
        (lambda: so.FFD(8), "each axis"),
        (lambda: so.FFD((2, 2)), "held by a fixed"),
        (lambda: so.FFD((4, 4, 4)), "in 2D"),
        (lambda: so.FFD((4, 4), box=[(0, 1), (1, 0)]), "highest corner"),
        (lambda: so.FFD((4, 4), box=[(5, 5), (6, 6)]), "moves any"),
        (lambda: so.Parametric(arch, [1, 1], upper=0), "within the bounds"),
        (lambda: so.Parametric(lambda p, x: p, [1, 1]), "one row for each point"),
    ],
)
def test_bad_designs(make, words):
    with pytest.raises(so.ShapeoptError, match=words):
        optimize(region(under_arch, free="top"), recipe("rectangle", 0.08), design=make())


def test_more_parameters_than_vertices_give_a_smooth_curve():
    result = optimize(bernoulli, recipe("annulus", 0.12), design=so.BSpline(96))
    assert result.converged
    assert np.abs(np.diff(result.parameters, 2)).max() < 0.1 * np.abs(result.parameters).max()


def test_a_lattice_does_not_follow_the_error_of_a_coarse_mesh():
    result = optimize(bernoulli, recipe("shell", 0.12), design=so.FFD((5, 5, 5)), max_iterations=20)
    assert result.converged
    assert radii(result.mesh, "outer") == pytest.approx(0.6, abs=0.12 / 2)
