import sys

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh
from scipy.special import jn_zeros
from support import optimize, recipe

import shapeopt as so
from cases.drum import drum
from cases.tuned_bracket import FREQUENCY, tuned_bracket
from shapeopt.problem.ranked import soft_rank

DISC = np.pi * jn_zeros(0, 1)[0] ** 2, np.pi * jn_zeros(1, 1)[0] ** 2


def forms(mesh):
    space = FunctionSpace(mesh, "CG", 2)
    u, v = TrialFunction(space), TestFunction(space)
    return inner(grad(u), grad(v)) * dx, u * v * dx, DirichletBC(space, 0, "on_boundary")


def spectrum(problem):
    problem.solve()
    return [value.value() for value in problem.values]


def at_unit_area(cost, count, held=True):
    def build(mesh):
        stiffness, mass, rim = forms(mesh)
        tones = so.Eigenproblem(stiffness, mass, rim if held else (), count)
        area = so.Constraint(so.volume(mesh), 1, 1)
        return so.Problem(tones, cost(tones), "on_boundary", constraints=area)

    return build


def ellipse(stretch=1.15, size=0.12):
    mesh = so.generate_mesh("disc", size=size)
    mesh.coordinates.dat.data[:] *= np.array([stretch, 1 / stretch]) / np.sqrt(np.pi)
    return mesh


@pytest.mark.quick
@given(st.lists(st.floats(-3, 3, allow_subnormal=False), min_size=1, max_size=7), st.integers(0, 6))
def test_the_blend_is_near_the_ranked_number_and_has_its_weights_as_gradient(numbers, index):
    numbers, index, width = np.sort(numbers), index % len(numbers), 0.3
    excess, weights = soft_rank(numbers, index, width)
    assert abs(excess) <= width * np.log(len(numbers)) + 1e-12
    assert weights.sum() == pytest.approx(1) and weights.min() > -1e-12
    change = 1e-6 * np.cos(np.arange(len(numbers)))
    moved = np.sort(numbers + change)
    rise = moved[index] + soft_rank(moved, index, width)[0] - numbers[index] - excess
    assert rise == pytest.approx(weights @ change, abs=1e-10)


@pytest.mark.quick
@pytest.mark.two_ranks
def test_a_square_has_its_exact_eigenvalues_with_the_double_and_the_zero_ones():
    stiffness, mass, rim = forms(UnitSquareMesh(10, 10, diagonal="crossed"))
    held = so.Eigenproblem(stiffness, mass, rim, count=6)
    assert spectrum(held) == pytest.approx(np.pi**2 * np.array([2, 5, 5, 8, 10, 10]), rel=1e-3)
    products = [[assemble(u * v * dx) for u in held.modes] for v in held.modes]
    assert np.allclose(products, np.eye(6), atol=1e-9)
    free = spectrum(so.Eigenproblem(stiffness, mass, count=4))
    assert free == pytest.approx(np.pi**2 * np.array([0, 1, 1, 2]), rel=1e-4, abs=1e-9)


@pytest.mark.two_ranks
def test_eigenvalues_may_be_negative_and_the_mass_may_be_on_the_boundary():
    stiffness, mass, rim = forms(recipe("disc", 0.12))
    plain = np.array(spectrum(so.Eigenproblem(stiffness, mass, rim, 3)))
    assert spectrum(so.Eigenproblem(stiffness - 100 * mass, mass, rim, 3)) == pytest.approx(
        plain - 100, rel=1e-9
    )
    v, u = mass.arguments()
    steklov = so.Eigenproblem(stiffness, u * v * ds, count=5)
    assert spectrum(steklov) == pytest.approx([0, 1, 1, 2, 2], abs=3e-3)


def test_a_mesh_with_few_unknowns_gives_all_that_it_has():
    stiffness, mass, rim = forms(UnitSquareMesh(1, 1, diagonal="crossed"))
    inner_nodes = np.setdiff1d(np.arange(13), rim.nodes)
    blocks = [
        assemble(f).petscmat[:, :][np.ix_(inner_nodes, inner_nodes)] for f in (stiffness, mass)
    ]
    assert spectrum(so.Eigenproblem(stiffness, mass, rim, 5)) == pytest.approx(eigh(*blocks)[0])
    with pytest.raises(so.ShapeoptError, match="count is 6, but only 5"):
        so.Eigenproblem(stiffness, mass, rim, 6).solve()


@pytest.mark.two_ranks
def test_gradients_are_exact_at_a_double_eigenvalue_and_through_the_modes():
    def pair(tones):
        x = SpatialCoordinate(tones.modes[0].function_space().mesh())
        return so.Integral(x[0] ** 3 * (tones.modes[1] ** 2 + tones.modes[2] ** 2) * dx)

    mesh = UnitSquareMesh(4, 4, diagonal="crossed")
    for cost in (lambda t: t.values[1] / t.values[0], lambda t: t.values[2], pair):
        assert so.check_gradient(at_unit_area(cost, 3), mesh) > 1.9


@pytest.mark.two_ranks
def test_forward_and_reverse_derivatives_are_those_of_the_true_value():
    build = at_unit_area(lambda t: t.values[1] * so.Integral(t.modes[0] * dx), 2)
    mesh = RectangleMesh(4, 4, 1, 1.01)
    slopes = [
        so.directional_derivative(build, mesh, lambda x: x * [1, 0], mode=mode)
        for mode in ("forward", "reverse")
    ]
    ends = [so.evaluate(build, RectangleMesh(4, 4, 1 + step, 1.01)) for step in (1e-5, -1e-5)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-8)
    assert slopes[0] == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=0.01)


def test_the_gradient_passes_through_a_control_and_an_earlier_state():
    def build(mesh):
        stiffness, mass, rim = forms(mesh)
        (v, u), load = mass.arguments(), Function(FunctionSpace(mesh, "CG", 1)).assign(9)
        heat = so.State(stiffness - load * v * dx, Function(v.function_space()), rim)
        tones = so.Eigenproblem(stiffness + 50 * heat.solution**2 * u * v * dx, mass, rim)
        return so.Problem([heat, tones], tones.values[0], None, control=load)

    assert so.check_gradient(build, UnitSquareMesh(4, 4)) > 1.9


@pytest.mark.two_ranks
def test_the_drum_of_lowest_tone_is_the_disc(folder):
    result = optimize(drum, recipe("ell", 0.06), output=folder)
    assert result.converged and result.state_solves <= 25
    assert result.cost == pytest.approx(DISC[0], rel=1e-3)
    resumed = optimize(drum, recipe("ell", 0.06), output=folder, resume=True)
    assert resumed.converged and resumed.cost == pytest.approx(result.cost, rel=1e-9)
    if COMM_WORLD.rank == 0:
        assert any(b"mode_2" in path.read_bytes() for path in folder.rglob("*.vtu"))


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (at_unit_area(lambda t: t.values[2], 3), DISC[1]),
        (at_unit_area(lambda t: -t.values[1] / t.values[0], 2), -DISC[1] / DISC[0]),
        (at_unit_area(lambda t: -t.values[1], 2, held=False), -np.pi * 1.841184**2),
    ],
    ids=["third", "ratio", "first after a zero mode"],
)
def test_runs_converge_where_the_eigenvalue_is_double(build, exact):
    result = optimize(build, ellipse())
    assert result.converged and result.state_solves <= 30
    assert result.cost == pytest.approx(exact, rel=1e-3)
    assert result.cost == pytest.approx(so.evaluate(build, result.mesh), rel=1e-9)


def test_a_crossing_with_unequal_multipliers_is_found():
    """For sides a and b of a free rectangle, the first tone is π² / max(a, b)²."""

    def build(mesh):
        stiffness, mass, _ = forms(mesh)
        tones, (a, b) = (
            so.Eigenproblem(stiffness, mass, count=2),
            map(so.perimeter, [mesh] * 2, (3, 1)),
        )
        limit = so.Constraint(tones.values[1], lower=np.pi**2)
        return so.Problem(tones, -a - 4 * b, "on_boundary", constraints=limit)

    sides = so.Parametric(lambda p, x: x * p, [0.0, 0.0])
    result = optimize(build, RectangleMesh(4, 4, 0.9, 0.6), design=sides)
    assert result.converged and result.state_solves <= 60
    assert result.cost == pytest.approx(-5, rel=1e-3)
    assert result.problem.state.values[1].value() >= np.pi**2 * (1 - 1e-6)


@pytest.mark.two_ranks
def test_a_beam_has_the_frequencies_of_beam_theory_whether_clamped_or_free():
    mesh, steel = RectangleMesh(40, 1, 2, 0.02), {"young": 2e11, "density": 7800}
    unit = 0.02 / 2**2 * np.sqrt(2e11 / 7800 / 12) / (2 * np.pi)
    for clamped, roots in ((1, [1.8751, 4.6941]), ((), [0, 0, 0, 4.7300])):
        vibration = so.models.Elasticity(mesh, clamped, **steel).vibration(len(roots))
        vibration.solve()
        found = [frequency.value() for frequency in vibration.frequencies]
        assert found == pytest.approx(unit * np.square(roots), rel=5e-3, abs=0.01)
    with pytest.raises(so.ShapeoptError, match="Give it a `density`"):
        so.models.Elasticity(mesh, 1).vibration()


def test_the_bracket_meets_its_frequency_limit():
    mesh = recipe("bracket", 0.06)
    assert so.check_gradient(tuned_bracket, mesh) > 1.9
    result = optimize(tuned_bracket, mesh)
    assert result.converged and result.state_solves <= 70
    assert result.history[-1].constraints["frequency"] == pytest.approx(FREQUENCY, rel=1e-4)
    assert result.multipliers["frequency"] < 0


@pytest.mark.two_ranks
def test_bad_input_is_named(monkeypatch):
    stiffness, mass, rim = forms(UnitSquareMesh(3, 3))
    v, u = mass.arguments()
    for message, attempt in {
        "mass must be a form in a TrialFunction": lambda: so.Eigenproblem(stiffness, v * dx),
        "count is 0": lambda: so.Eigenproblem(stiffness, mass, count=0),
        "different spaces": lambda: so.Eigenproblem(stiffness, forms(UnitSquareMesh(2, 2))[1]),
        "stiffness is not symmetric": so.Eigenproblem(u.dx(0) * v * dx, mass, rim).solve,
        "Check its sign": so.Eigenproblem(stiffness, -mass, rim).solve,
        "has not been solved": so.Eigenproblem(stiffness, mass).values[0].value,
    }.items():
        with pytest.raises(so.ShapeoptError, match=message):
            attempt()
    monkeypatch.setitem(sys.modules, "slepc4py.SLEPc", None)
    with pytest.raises(so.ShapeoptError, match="needs SLEPc.*Install slepc4py"):
        so.Eigenproblem(stiffness, mass)
