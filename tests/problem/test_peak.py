import numpy as np
import pytest
from firedrake import *
from support import boundary_points, optimize, recipe

import shapeopt as so

PLANES = ["left", "bottom"]


def hole(mesh):
    sheet = so.models.Elasticity(mesh, traction={"right": (2, 0), "top": (0, 1)}, symmetry=PLANES)
    area = so.Keep(so.volume(mesh))
    return so.Problem(sheet, so.Peak(sheet.von_mises), "hole", sliding=PLANES, constraints=area)


def within_ellipse(mesh):
    x, y = SpatialCoordinate(mesh)
    limit = so.Constraint(so.Peak(x**2 + 4 * y**2, ds), upper=1)
    return so.Problem(None, -so.volume(mesh), "on_boundary", constraints=limit)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "make",
    [
        lambda: UnitIntervalMesh(4),
        lambda: UnitSquareMesh(2, 2),
        lambda: UnitSquareMesh(2, 2, quadrilateral=True),
        lambda: UnitCubeMesh(2, 2, 2),
    ],
    ids=["interval", "triangles", "quadrilaterals", "tetrahedra"],
)
def test_the_value_is_the_largest_in_cells_and_on_facets(make):
    x = SpatialCoordinate(make())
    bump = -((x[0] - 0.25) ** 2) - 3
    assert so.Peak(bump).value() == pytest.approx(-3, abs=1e-12)
    assert so.Peak(bump, ds(2)).value() == pytest.approx(-3 - 0.75**2, abs=1e-12)


@pytest.mark.two_ranks
def test_each_facet_has_its_own_normal_and_both_its_sides():
    mesh = UnitSquareMesh(2, 2)
    x, normal = SpatialCoordinate(mesh), FacetNormal(mesh)
    assert so.Peak(x[0] * x[1] * normal[0], ds).value() == pytest.approx(1)
    steps = Function(FunctionSpace(mesh, "DG", 0)).interpolate(x[0])
    assert so.Peak(steps, dS).value() == pytest.approx(5 / 6)
    assert np.isnan(so.Peak(sqrt(x[0] - 0.1)).value())


@pytest.mark.two_ranks
def test_gradients_are_exact():
    def heated(mesh):
        plate = so.models.Poisson(mesh, 1, dirichlet={"on_boundary": 0})
        least = so.Keep(-so.Peak(-300 - plate.solution))
        return so.Problem(plate, so.Peak(plate.solution), "on_boundary", constraints=least)

    assert so.check_gradient(hole, recipe("sheet", 0.25)) > 1.9
    for build in (heated, within_ellipse):
        assert so.check_gradient(build, recipe("disc", 0.2)) > 1.9


def test_a_directional_derivative_is_that_of_the_true_peak():
    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        return so.Problem(None, so.Peak(x**2 + 4 * y**2, ds), "on_boundary")

    slope = so.directional_derivative(build, UnitSquareMesh(3, 3), lambda x: x)
    assert slope == pytest.approx(2 * 5, rel=1e-5)


def test_the_square_hole_becomes_the_ellipse_of_even_stress():
    result = optimize(hole, recipe("sheet", 0.08))
    assert result.converged and result.state_solves <= 170
    assert result.cost == pytest.approx(3, rel=0.02)
    points = boundary_points(result.mesh, "hole")
    assert np.linalg.norm(points / points.max(axis=0), axis=1) == pytest.approx(1, abs=0.03)
    assert np.divide(*points.max(axis=0)) == pytest.approx(2, rel=0.04)
    stress = Function(FunctionSpace(result.mesh, "DG", 1, variant="equispaced"))
    stress.interpolate(result.problem.state.von_mises)
    assert result.cost == pytest.approx(stress.dat.data_ro.max(), rel=1e-9)


@pytest.mark.two_ranks
def test_a_bound_holds_for_the_true_peak_also_after_refinement_and_resuming(folder):
    mesh, options = recipe("disc", 0.25, radius=0.4), {"refine": so.Refinement(1)}
    whole = optimize(within_ellipse, mesh, **options)
    assert whole.converged and whole.state_solves <= 130
    x, y = boundary_points(whole.mesh, "on_boundary").T
    largest_polygon = len(x) / 4 * np.sin(2 * np.pi / len(x))
    assert whole.cost == pytest.approx(-largest_polygon, rel=3e-3)
    assert 1 - 1e-3 < (x**2 + 4 * y**2).max() <= 1 + 1e-6

    def late(record):
        return record.iteration == whole.iterations - 3

    optimize(within_ellipse, mesh, output=folder, callback=late, **options)
    resumed = optimize(within_ellipse, mesh, output=folder, resume=True, **options)
    assert resumed.iterations == whole.iterations
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-7)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("clamped", "singular"), [(True, True), (False, False)])
def test_only_a_corner_that_refinement_keeps_raising_gets_a_notice(clamped, singular, capsys):
    def build(mesh):
        held = {"clamped": 1} if clamped else {"symmetry": [1, 3]}
        y = SpatialCoordinate(mesh)[1]
        pull = as_vector([2 - y if clamped else (1 - y) ** 2, 0])
        bar = so.models.Elasticity(mesh, traction={2: pull}, **held)
        return so.Problem(bar, so.Peak(bar.von_mises), 4)

    result = so.optimize(build, UnitSquareMesh(6, 6), max_iterations=0)
    # The peak is at a fixed corner either way, and three more solves tell the two apart.
    assert result.state_solves >= 4
    if COMM_WORLD.rank == 0:
        said = " ".join(capsys.readouterr().out.split())
        assert ("at the fixed corner (0, 0), which is singular" in said) == singular
        assert ("singular" in said) == singular


def test_bad_input_is_named():
    x = SpatialCoordinate(UnitSquareMesh(2, 2))
    for message, arguments in {
        "Give the measure separately": (x[0] * dx,),
        "needs a scalar": (x,),
        "Give one of dx, ds and dS": (x[0], ds(1) + ds(2)),
        "on 0 meshes": (Constant(1),),
        "7": (x[0], ds(7)),
    }.items():
        with pytest.raises(so.ShapeoptError, match=message):
            so.Peak(*arguments)

    def taped(mesh):
        return so.Problem(None, so.Taped(so.Peak(SpatialCoordinate(mesh)[0]).value), 2)

    with pytest.raises(so.ShapeoptError, match="cannot be used inside a Taped"):
        so.check_gradient(taped, UnitSquareMesh(2, 2))
