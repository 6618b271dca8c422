"""The Euler model against exact and published flows. Its forms compile slowly, so few are used."""

import numpy as np
import pytest
from firedrake import *
from scipy.optimize import brentq
from support import boundary_points, optimize, recipe, shared

import shapeopt as so
from cases.airfoil import airfoil
from cases.nozzle import flow, nozzle, polygon, target

Euler = so.models.Euler


def coarse_airfoil():
    return recipe("airfoil", 0.04)


def around(mesh, mach=0.8, angle=1.25, **options):
    return Euler(mesh, mach, angle, "airfoil", "farfield", **options)


def mean(expression, measure):
    return assemble(expression * measure(degree=2)) / assemble(1 * measure)


@pytest.mark.two_ranks
def test_the_pressure_behind_an_oblique_shock():
    mach, turn = 2.0, np.radians(10)

    def deflection(beta):
        rise = 2 / np.tan(beta) * ((mach * np.sin(beta)) ** 2 - 1)
        return np.arctan(rise / (mach**2 * (1.4 + np.cos(2 * beta)) + 2)) - turn

    beta = brentq(deflection, np.arcsin(1 / mach), 1.0)
    ratio = 1 + 2.8 / 2.4 * ((mach * np.sin(beta)) ** 2 - 1)
    mesh = UnitSquareMesh(32, 32, quadrilateral=True)
    state = Euler(mesh, mach, -10, wall=3, farfield=[1, 2, 4])
    state.solve()
    x, y = SpatialCoordinate(mesh)
    for region, exact in ((y < 0.57 * x - 0.2, ratio), (y > 0.57 * x + 0.2, 1)):
        weight = conditional(region, 1, 0)
        square = mean(weight * (1.4 * state.pressure / exact - 1) ** 2, dx(mesh))
        assert sqrt(square / mean(weight, dx(mesh))) < 0.005
    assert state.steps <= 15


def test_smooth_flow_converges_at_second_order():
    errors = []
    for size in (0.05, 0.025):
        mesh = recipe("nozzle", size, throat=0.1)
        state = flow(mesh)
        state.solve()
        entropy = 1.4 * state.pressure / state.density**1.4 - 1
        errors.append(sqrt(mean(entropy**2, dx(mesh))))
    assert errors[1] < 1e-4
    assert np.log2(errors[0] / errors[1]) > 1.9


def isentropic_mach(pressure, reference):
    return sqrt(5 * ((1 + reference**2 / 5) * pressure ** (-1 / 3.5) - 1))


@pytest.mark.two_ranks
def test_the_outlet_pressure_sets_the_speed_in_a_duct():
    mesh = recipe("nozzle", 0.08)
    state = flow(mesh, outlet_pressure=0.9)
    state.solve()
    assert mean(state.mach_number, dx(mesh)) == pytest.approx(isentropic_mach(0.9, 0.4), rel=1e-8)


def test_a_choked_nozzle_passes_the_critical_mass_flow():
    mesh = recipe("nozzle", 0.05, throat=0.1)
    state = flow(mesh, outlet_pressure=0.75)
    state.solve()
    critical = 0.4 * ((1 + 0.4**2 / 5) / 1.2) ** 3
    passed = assemble(state.density * state.velocity[0] * ds(so.tag(mesh, "inlet"), degree=2))
    assert passed == pytest.approx(critical, rel=0.01)


@pytest.mark.two_ranks
def test_the_public_naca_0012_mesh():
    state = around(so.read_mesh(shared("meshes/su2/mesh_NACA0012_inv.su2")))
    state.solve()
    assert 0.315 < state.lift.value() < 0.36
    assert 0.020 < state.drag.value() < 0.024
    assert -0.045 < state.moment.value() < -0.03
    assert state.steps <= 20


def test_subsonic_flow_has_thin_airfoil_lift_and_no_drag():
    state = around(recipe("airfoil", 0.02), 0.4, 2, reference_area=2)
    state.solve()
    # Prandtl and Glauert's rule, with Joukowski's gain for thickness.
    lift = 2 * np.pi * np.radians(2) * (1 + 0.77 * 0.12) / np.sqrt(1 - 0.4**2)
    assert 2 * state.lift.value() == pytest.approx(lift, rel=0.04)
    assert abs(state.drag.value()) < 1e-3
    assert abs(state.moment.value()) < 3e-3


@pytest.mark.parametrize(("mach", "angle"), [(0.1, 3), (0.85, 1), (1.2, 0), (3, 10)])
def test_it_converges_from_the_free_stream(mach, angle):
    state = around(coarse_airfoil(), mach, angle)
    state.solve()
    assert state.steps <= 40
    assert np.abs(assemble(state.residual).dat.data_ro).max() < 1e-9


@pytest.mark.two_ranks
def test_a_solve_starts_from_the_last_and_mends_a_bad_guess():
    mach, angle = Constant(0.7), Constant(1.0)
    state = around(coarse_airfoil(), mach, angle)
    state.solve()
    lift = state.lift.value()
    angle.assign(1.1)
    state.solve()
    assert state.steps <= 5
    assert state.lift.value() == pytest.approx(1.1 * lift, rel=0.02)
    angle.assign(1.0)
    state.solution.dat.data[::7] = -1
    state.solve()
    assert state.lift.value() == pytest.approx(lift, rel=1e-7)


@pytest.mark.two_ranks
def test_a_flow_that_is_not_found_leaves_the_last_one():
    mach = Constant(0.4)
    state = flow(recipe("nozzle", 0.2, throat=0.1), mach)
    last = state.solve().dat.data_ro.copy()
    mach.assign(1e4)
    with pytest.raises(so.SolveError, match="no steady flow"):
        state.solve()
    assert np.array_equal(state.solution.dat.data_ro, last)
    mach.assign(0.4)
    state.solve()
    assert state.steps == 0


def test_transpiration_stands_for_the_displaced_wall():
    moved, straight = recipe("nozzle", 0.05, throat=0.02), recipe("nozzle", 0.05)
    real, mimicked = flow(moved), flow(straight)
    mimicked.shape.interpolate(target(straight) / 5)
    real.solve()
    mimicked.solve()
    assert mimicked.lift.value() == pytest.approx(real.lift.value(), rel=0.05)


@pytest.mark.two_ranks
def test_the_gradients_by_the_mesh_and_by_transpiration():
    assert so.check_gradient(airfoil(), coarse_airfoil()) > 1.9

    def by_transpiration(mesh):
        state = around(mesh)
        state.shape.interpolate(0.02 * sin(pi * SpatialCoordinate(mesh)[0]))
        return so.Problem(state, state.drag + state.moment, "airfoil", control=state.shape)

    assert so.check_gradient(by_transpiration, coarse_airfoil()) > 1.9
    assert so.check_gradient(nozzle, recipe("nozzle", 0.08)) > 1.9


@pytest.mark.parametrize("transpiration", [False, True])
def test_the_gradients_in_three_dimensions(transpiration):
    mesh = BoxMesh(6, 3, 3, 2, 1, 1)
    x, y, z = mesh.coordinates.dat.data.T
    z += 0.05 * (1 - z) * np.sin(np.pi * x / 2) ** 2 * (1 + y) / 2

    def build(mesh):
        state = Euler(mesh, 1.5, 0, wall=5, farfield=[1, 2, 4, 6], symmetry=3)
        control = state.shape if transpiration else None
        return so.Problem(state, state.drag + state.lift, 5, sliding=3, control=control)

    assert so.check_gradient(build, mesh) > 1.9


def test_the_airfoil_loses_its_shock():
    result = optimize(airfoil(), recipe("airfoil", 0.02), max_iterations=20)
    first, last = result.history[0], result.history[-1]
    assert last.cost < 0.15 * first.cost
    assert last.constraints == pytest.approx(first.constraints, rel=1e-3)
    assert result.state_solves <= 40


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("design", "order", "error"), [(None, 1, 5e-4), (None, 2, 5e-4), (polygon(7), 2, 3e-3)]
)
def test_the_nozzle_is_recovered(design, order, error):
    # With order 1, a warm start after a long step finds a false flow, which must not be kept.
    result = optimize(nozzle, recipe("nozzle", 1 / 16), design=design, preconditioner=so.BPX(order))
    misfit = result.problem.control - target(result.mesh)
    assert result.converged
    assert result.state_solves <= 30
    assert sqrt(mean(misfit**2, ds(1, domain=result.mesh))) < error


def test_an_airfoil_is_meshed_from_its_coordinates(folder):
    x = (1 + np.cos(np.linspace(0, 2 * np.pi, 61))) / 2
    half = 0.6 * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1015 * x**4)
    blunt = np.column_stack([x, half * np.sign(30 - np.arange(61))])
    so.write_airfoil(200 * blunt + [30, 0], folder / "blunt.dat")
    for given in (folder / "blunt.dat", "NACA 0012"):
        mesh = so.mesh_airfoil(given, size=0.04)
        points = boundary_points(mesh, "airfoil")
        assert points.min(axis=0) == pytest.approx([0, -0.06], abs=7e-4)
        assert points[points[:, 0] > 1 - 1e-6] == pytest.approx(np.array([[1, 0]]), abs=1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [("23012", "four-digit"), ("2012", "four-digit"), (12, "as a string"), ("x.dat", "no file")],
)
def test_a_bad_airfoil_is_named(given, words):
    with pytest.raises(so.ShapeoptError, match=words):
        so.mesh_airfoil(given)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mach": 0}, "mach"),
        ({"angle": "3"}, "angle"),
        ({"wall": "wing"}, "no boundary 'wing'"),
        ({"wall": ()}, "no condition.*airfoil"),
        ({"symmetry": "airfoil"}, "more than one condition"),
        ({"farfield": (), "symmetry": "farfield"}, "no way in"),
        ({"moment_centre": (1, 2, 3)}, "2 components"),
    ],
)
def test_bad_input_is_named(changes, words):
    arguments = {"mach": 0.8, "wall": "airfoil", "farfield": "farfield"} | changes
    with pytest.raises(so.ShapeoptError, match=words):
        Euler(coarse_airfoil(), **arguments)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("method", "preconditioner"),
    [("lbfgs", so.BPX()), ("gradient", so.Additive()), (so.Multilevel(levels=3), so.BPX(0))],
)
def test_one_shot_ends_where_full_solves_do(method, preconditioner):
    mesh, options = recipe("nozzle", 1 / 16), {"design": polygon(15), "rtol": 3e-3}
    full = optimize(nozzle, mesh, **options)
    rough = optimize(
        nozzle, mesh, method=so.OneShot(method), preconditioner=preconditioner, **options
    )
    assert rough.converged
    assert rough.parameters == pytest.approx(full.parameters, abs=2e-3)
    assert rough.work < 0.75 * rough.state_solves
    rough.problem.solve()
    assert rough.problem.state.steps == 0


def test_one_shot_holds_constraints_on_a_moving_mesh():
    result = optimize(airfoil([(0.76, 1.25)]), coarse_airfoil(), method=so.OneShot(), rtol=0.2)
    first, last = result.history[0], result.history[-1]
    assert result.converged
    assert last.cost < 0.75 * first.cost
    assert last.constraints == pytest.approx(first.constraints, rel=1e-5)


def test_one_shot_resumes_with_the_same_steps(folder):
    mesh, options = recipe("nozzle", 1 / 16), {"method": so.OneShot(shots=3), "rtol": 0}
    whole = optimize(nozzle, mesh, max_iterations=3, **options)
    optimize(nozzle, mesh, max_iterations=2, output=folder, **options)
    resumed = optimize(nozzle, mesh, max_iterations=3, output=folder, resume=True, **options)
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-4)


def test_one_shot_needs_a_nonlinear_state():
    def build(mesh):
        return so.Problem(None, so.volume(mesh), "wall")

    with pytest.raises(so.ShapeoptError, match="no nonlinear state"):
        optimize(build, recipe("nozzle", 0.2), method=so.OneShot())
    with pytest.raises(so.ShapeoptError, match="shots"):
        so.OneShot(shots=0)
