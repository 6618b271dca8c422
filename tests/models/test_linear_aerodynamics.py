"""The linear flow models against thin-wall theory, and the cases that use them."""

import numpy as np
import pytest
from firedrake import *
from support import optimize, recipe

import shapeopt as so
from cases.pressure_matching import pressure_matching
from cases.wave_drag import AREA, least_drag, wave_drag

EULER, POTENTIAL = so.models.LinearizedEuler, so.models.SmallDisturbance
WALL = 1


def beta(mach):
    return Constant(abs(1 - mach**2) ** 0.5)


def distance(pressure, exact, weight=1):
    squares = [assemble(weight * p**2 * ds(WALL, degree=4)) for p in (pressure - exact, exact)]
    return sqrt(squares[0] / squares[1])


def channel(cells, wall):
    """Four by one, with the recipes' tags so that the forms compile once."""
    mesh = RectangleMesh(4 * cells, cells, 4, 1)
    marks = [Function(FunctionSpace(mesh, "HDiv Trace", 0)) for _ in range(4)]
    DirichletBC(marks[0].function_space(), 1, wall).apply(marks[0])
    DirichletBC(marks[1].function_space(), 1, [1, 2, 7 - wall]).apply(marks[1])
    return RelabeledMesh(mesh, marks, [1, 2, 3, 4])


def wavy_wall_error(model, mach, cells, wall):
    mesh = channel(cells, wall)
    x, k = SpatialCoordinate(mesh)[0], 2 * pi
    flow = model(mesh, mach, wall=1, farfield=[2])
    flow.shape.interpolate(sin(k * x))
    flow.solve()
    exact = k * cos(k * x + Constant(0 if mach > 1 else pi / 2)) / beta(mach)
    return distance(flow.pressure, exact, conditional(abs(x - 2) < 1, 1, 0))


@pytest.mark.parametrize("model", [EULER, POTENTIAL])
@pytest.mark.parametrize(("mach", "wall"), [(0.7, 3), (1.2, 4)])
def test_a_wavy_wall_has_its_exact_pressure(model, mach, wall):
    coarse, fine = (wavy_wall_error(model, mach, cells, wall) for cells in (10, 20))
    assert fine < 0.05
    # Quadratic elements see the wall's facets, whose own pressure differs at first order.
    assert fine < coarse / (1.8 if model is POTENTIAL and mach > 1 else 3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("mach", [0.5, 2.0])
def test_the_models_agree(mach):
    mesh = recipe("panel", 0.02)
    flows = [model(mesh, mach, "wall", "farfield") for model in (EULER, POTENTIAL)]
    for flow in flows:
        flow.shape.interpolate(sin(pi * SpatialCoordinate(mesh)[0]) ** 2)
        flow.solve()
    assert distance(flows[0].pressure, flows[1].pressure) < 0.02


def test_a_flat_plate_has_ackerets_lift_and_drag():
    mesh, incidence = recipe("thin_section", 0.03), 0.05
    x, y = SpatialCoordinate(mesh)
    flow = EULER(mesh, 2.0, ["wall", "edges"], "farfield")
    flow.shape.interpolate(-incidence * x * sign(y))
    flow.solve()
    assert flow.lift.value() == pytest.approx(2 * incidence / sqrt(3), rel=0.02)
    assert flow.wave_drag.value() == pytest.approx(2 * incidence**2 / sqrt(3), rel=0.02)


def test_a_cambered_plate_has_the_lift_of_thin_aerofoil_theory_and_next_to_no_drag():
    mesh, camber = recipe("thin_section", 0.03, reach=30), 0.05
    x, y = SpatialCoordinate(mesh)
    flow = EULER(mesh, 0.6, ["wall", "edges"], "farfield")
    flow.shape.interpolate(4 * camber * x * (1 - x) * sign(y))
    flow.solve()
    assert flow.lift.value() == pytest.approx(2 * pi * camber / 0.8, rel=0.04)
    assert abs(flow.wave_drag.value()) < 0.005 * flow.lift.value()


@pytest.mark.parametrize(("model", "mach"), [(EULER, 0.5), (POTENTIAL, 0.5), (POTENTIAL, 2.0)])
def test_gradients_of_pressure_matching(model, mach):
    assert so.check_gradient(pressure_matching(mach, model), recipe("panel", 0.08)) > 1.9


def test_the_section_of_least_wave_drag_is_the_parabolic_arc():
    mesh = recipe("thin_section", 0.03)
    assert so.check_gradient(wave_drag(2.0), mesh) > 1.9
    result = optimize(wave_drag(2.0), mesh, preconditioner=so.HessianSymbol(2.0))
    x = SpatialCoordinate(result.mesh)[0]
    assert result.converged and result.state_solves <= 10
    assert result.cost == pytest.approx(least_drag(2.0), rel=0.01)
    assert distance(result.problem.control, 3 * AREA * x * (1 - x)) < 0.01


@pytest.mark.parametrize("model", [EULER, POTENTIAL])
@pytest.mark.parametrize(
    ("mach", "wall", "farfield", "words"),
    [
        (1.0, 1, 2, "too near 1"),
        (0.99, 1, 2, "too near 1"),
        (-2.0, 1, 2, "at least 0"),
        (np.nan, 1, 2, "finite"),
        (2.0, "wing", 2, "no boundary 'wing'"),
        (2.0, [1, 2], 2, "in both"),
        (2.0, 1, [], "needs both"),
        (2.0, 1, "on_boundary", "needs both"),
        (2.0, 2, 1, "does not lie along the stream"),
        (2.0, 1, 3, "Add the inflow"),
    ],
)
def test_bad_input_is_explained(model, mach, wall, farfield, words):
    with pytest.raises(so.ShapeoptError, match=words):
        model(recipe("panel", 0.08), mach, wall, farfield)
