"""Preconditioners made from symbols, and the measurement of a Hessian's symbol."""

import numpy as np
import pytest
from firedrake import *
from support import optimize, recipe

import shapeopt as so
from cases.bernoulli import bernoulli
from cases.bfgs_1d import energy
from cases.pressure_matching import pressure_matching
from shapeopt.preconditioners.mesh_supports import support_of
from shapeopt.run.analysis import begun


def solves(build, mesh, preconditioner, drop=1e-2, **options):
    """The state solves that lower the cost by `drop`."""
    costs = []

    def enough(record):
        costs.append(record.cost)
        return record.cost <= drop * costs[0]

    result = optimize(
        build, mesh, preconditioner=preconditioner, rtol=0, callback=enough, **options
    )
    assert result.cost <= drop * costs[0]
    return result.state_solves


def symbol_of(preconditioner, support, wave):
    dual = support.measures * wave
    return dual @ preconditioner.build(support)(dual) / (dual @ wave)


@pytest.mark.parametrize(
    ("preconditioner", "symbol"),
    [
        (so.Sobolev(mu=30, c=2), lambda k: 1 / (30 + 2 * k**2)),
        (so.NeumannToDirichlet(mu=3), lambda k: 1 / (3 + k)),
        (so.DirichletToNeumann(mu=3), lambda k: 3 + k),
        (so.HessianSymbol(2.0, mu=5), lambda k: 1 / (5 + k**2 / 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_symbols_on_a_circle(preconditioner, symbol):
    support = support_of(UnitDiskMesh(4), "on_boundary")
    angles = np.arctan2(*support.points.T)
    for k in (1, 2, 4):
        found = symbol_of(preconditioner, support, np.cos(k * angles))
        assert found == pytest.approx(symbol(k), rel=0.03)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("preconditioner", "name"),
    [
        (so.LaplaceBeltrami(), "panel"),
        (so.Sobolev(c=3), "panel"),
        (so.NeumannToDirichlet(), "panel"),
        (so.DirichletToNeumann(), "panel"),
        (so.HessianSymbol(0.5), "panel_3d"),
        (so.HessianSymbol(2.0), "panel_3d"),
    ],
    ids=repr,
)
def test_operators_are_symmetric_positive_definite_and_hold_the_rim(preconditioner, name):
    support = support_of(recipe(name, 0.15), "wall")
    operator, movable = preconditioner.build(support), ~support.fixed
    matrix = operator(np.eye(len(movable)))
    assert not matrix[support.fixed].any() and not matrix[:, support.fixed].any()
    assert np.abs(matrix - matrix.T).max() < 1e-9 * matrix.max()
    assert np.linalg.eigvalsh(matrix[movable][:, movable]).min() > 0
    assert repr(operator) == repr(preconditioner)
    if preconditioner != so.HessianSymbol(2.0):
        assert np.allclose(operator.inverse(matrix), np.diag(movable), atol=1e-7)


@pytest.mark.parametrize("mach", [0.5, 2.0])
def test_pressure_matching_takes_the_same_few_solves_on_any_mesh(mach):
    build, meshes = pressure_matching(mach), [recipe("panel", size) for size in (0.08, 0.04, 0.02)]
    counts = [solves(build, mesh, so.HessianSymbol(mach)) for mesh in meshes]
    plain = [solves(build, mesh, so.BPX(0)) for mesh in meshes]
    assert max(counts) <= 5 and max(counts) - min(counts) <= 2
    assert plain[0] < plain[1] < plain[2] and plain[2] > 4 * counts[2]


@pytest.mark.two_ranks
@pytest.mark.parametrize("mach", [0.5, 2.0])
def test_pressure_matching_in_3d(mach):
    assert (
        solves(pressure_matching(mach), recipe("panel_3d", 0.07), so.HessianSymbol(mach), 1e-4)
        <= 15
    )


@pytest.mark.parametrize(
    ("preconditioner", "most"),
    [(so.HessianSymbol(2.0), 5), (so.NeumannToDirichlet(), 15)],
    ids=repr,
)
def test_restriction_to_a_basis(preconditioner, most):
    build, mesh = pressure_matching(2.0), recipe("panel", 0.02)
    assert solves(build, mesh, preconditioner, design=so.BSpline(24)) <= most


@pytest.mark.two_ranks
def test_neumann_to_dirichlet_moves_a_shape():
    result = optimize(bernoulli, recipe("annulus", 0.05), preconditioner=so.NeumannToDirichlet())
    assert result.converged and result.state_solves <= 20


@pytest.mark.parametrize("mach", [0.5, 2.0])
def test_the_measured_symbol_in_2d(mach, folder):
    path = folder / "symbol.png"
    symbol = so.measure_symbol(
        pressure_matching(mach), recipe("panel", 0.02), wavenumbers=[12, 18, 26], plot=path
    )
    assert symbol.responses == pytest.approx(symbol.wavenumbers**2 / abs(1 - mach**2), rel=0.1)
    assert symbol.order == pytest.approx(2, abs=0.15)
    assert path.stat().st_size > 5000 and "order" in str(symbol)


@pytest.mark.parametrize(("mach", "angle"), [(0.5, 45), (2.0, 35)])
def test_the_measured_symbol_in_3d(mach, angle):
    direction = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0])
    mesh = recipe("panel_3d", 0.045, reach=0.3)
    symbol = so.measure_symbol(
        pressure_matching(mach), mesh, wavenumbers=[12, 14], direction=direction
    )
    k1, k2, _ = np.outer(direction, symbol.wavenumbers)
    assert symbol.responses == pytest.approx(k1**4 / abs((1 - mach**2) * k1**2 + k2**2), rel=0.25)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("build", "mesh", "design", "order"),
    [
        (bernoulli, lambda: recipe("annulus", 0.05), None, 1),
        (pressure_matching(2.0), lambda: recipe("panel", 0.02), None, 2),
        (pressure_matching(0.5), lambda: recipe("panel", 0.02), so.Bezier(4), 2),
        (energy, lambda: UnitSquareMesh(24, 24), None, 2),
    ],
)
def test_the_estimated_order(build, mesh, design, order):
    assert begun(build, mesh(), design).hessian_order() == pytest.approx(order, abs=0.25)


def test_the_order_is_that_of_the_lagrangian():
    def largest_area(mesh):
        length = so.Keep(so.perimeter(mesh, "on_boundary"))
        return so.Problem(None, -so.volume(mesh), free="on_boundary", constraints=length)

    assert begun(largest_area, UnitDiskMesh(5), None).hessian_order() == pytest.approx(2, abs=0.25)


def test_a_cost_without_curvature_gets_the_default_order():
    def linear(mesh):
        u = Function(FunctionSpace(mesh, "CG", 1))
        return so.Problem(None, u * dx, free=None, control=u)

    assert begun(linear, UnitSquareMesh(8, 8), None).hessian_order() == 1


@pytest.mark.parametrize(
    ("build", "name", "size"),
    [(bernoulli, "annulus", 0.05), (pressure_matching(2.0), "panel", 0.02)],
)
def test_the_automatic_order_is_about_as_good_as_the_best(build, name, size):
    runs = [optimize(build, recipe(name, size), preconditioner=so.BPX(a)) for a in ("auto", 1, 2)]
    probe = runs[0].history[0].state_solves - 1
    assert runs[0].converged and probe == 2
    assert runs[0].state_solves - probe <= 1.5 * min(run.state_solves for run in runs[1:])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: so.HessianSymbol(1.0), "too near 1"),
        (lambda: so.HessianSymbol(2.0, mu=0), "mu"),
        (lambda: so.Sobolev(c=-1), "Sobolev's c"),
        (lambda: so.NeumannToDirichlet(mu="small"), "mu"),
        (lambda: so.HessianSymbol(2.0).on(UnitSquareMesh(2, 2)), "works on a boundary"),
        (lambda: so.DirichletToNeumann().on(UnitSquareMesh(2, 2)), "works on a boundary"),
    ],
)
def test_bad_options_are_explained(mistake, words):
    with pytest.raises(so.ShapeoptError, match=words):
        mistake()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wavenumbers": [5]}, "two or more"),
        ({"wavenumbers": [5, -1]}, "above 0"),
        ({"wavenumbers": [5, 500]}, "finer mesh"),
        ({"direction": (0, 1)}, "along the free boundary"),
        ({"direction": (1, 0, 0)}, "2 numbers"),
    ],
)
def test_bad_waves_are_explained(options, words):
    with pytest.raises(so.ShapeoptError, match=words):
        so.measure_symbol(pressure_matching(2.0), recipe("panel", 0.08), **options)
