"""Multilevel cycles and the additive method, against their papers."""

import firedrake as fd
import numpy as np
import pytest
from support import optimize, recipe

import shapeopt as so
from cases import additive_multilevel as additive
from cases import best_approximation as approximation
from cases.bernoulli import bernoulli, exact
from shapeopt.design.bases import Bernstein
from shapeopt.optimizers import transfers


@pytest.mark.parametrize("name", approximation.SCHEMES)
def test_two_level_rates(name):
    assert approximation.rate(name, 127) == pytest.approx(approximation.SCHEMES[name][1], rel=0.06)


def test_the_bernstein_condition_number():
    assert 5e8 < approximation.condition_number(Bernstein(17)) < 5e9


def test_only_the_spectral_transfers_help_at_degree_24():
    methods, mesh = approximation.bezier_methods(["sawtooth"]), fd.UnitIntervalMesh(100)
    one, y, z, omega = (
        approximation.errors(approximation.build, methods[name], mesh, 24, 150)[1][-1]
        for name in ("one level", "Y, sawtooth", "Z, sawtooth", "Ω, sawtooth")
    )
    assert y > one / 3
    assert max(z, omega) < one / 100


def test_the_order_of_visits():
    assert so.Multilevel("v").visits(3) == ([], [0, 1, 2, 1, 0])
    assert so.Multilevel("sawtooth").visits(3) == ([], [0, 1, 2])
    assert so.Multilevel("nested").visits(3) == ([2, 1], [0])
    assert so.Multilevel("full").visits(3) == ([2, 1, 2, 1], [0, 1, 2, 1, 0])


@pytest.mark.parametrize("inverted", [False, True])
def test_coarse_spaces_keep_linear_equalities(inverted):
    random = np.random.default_rng(0)
    factor, rows, space = (random.normal(size=shape) for shape in ((9, 9), (2, 9), (9, 5)))
    hessian = factor @ factor.T
    modes = transfers.softest_first(np.linalg.inv(hessian) if inverted else hessian, rows, inverted)
    projected = modes.T @ hessian @ modes
    assert projected == pytest.approx(np.diag(np.sort(projected.diagonal())), abs=1e-9)
    for transfer in (transfers.permuted, transfers.eigenspaces):
        assert rows @ transfer([space], modes)[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"cycle": "v"}, 30),
        ({"cycle": "sawtooth", "transfer": "permutation"}, 30),
        ({"cycle": "nested"}, 30),
        ({"cycle": "full", "transfer": "eigenspace"}, 50),
        ({"transfer": "eigenspace", "hessian": "quasi-newton"}, 40),
        ({"transfer": "eigenspace", "relaxation": "jacobi", "ideal": True}, 40),
    ],
    ids=str,
)
def test_cycles_on_bernoulli(options, most):
    method = so.Multilevel(**options)
    result = optimize(bernoulli, recipe("annulus", 0.06), design=so.BSpline(16), method=method)
    assert result.converged
    assert result.cost == pytest.approx(exact(2)[1], rel=1e-3)
    assert result.state_solves <= most
    uses_products = method.transfer != "embedded" and method.hessian == "products"
    assert result.hessian_products in ((16, 32, 48) if uses_products else (0,))


@pytest.mark.parametrize("method", [so.Multilevel(transfer="permutation"), so.NewtonCG()], ids=str)
def test_a_resumed_run_takes_the_same_steps(method, folder):
    mesh, options = recipe("annulus", 0.12), {"design": so.BSpline(12), "method": method}
    whole = optimize(bernoulli, mesh, **options)
    optimize(bernoulli, mesh, **options, output=folder, callback=lambda r: r.iteration == 3)
    resumed = optimize(bernoulli, mesh, **options, output=folder, resume=True)
    assert resumed.iterations == whole.iterations
    assert resumed.parameters == pytest.approx(whole.parameters, abs=1e-8)


def test_two_grid_stability_limits():
    assert additive.stability_limit(smoothing=False) == pytest.approx(2, abs=0.05)
    assert additive.stability_limit(smoothing=True) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize(("method", "most"), [("gradient", 40), ("CG", 18)])
def test_the_additive_rate_hardly_depends_on_the_mesh(method, most):
    results = [
        additive.solve_with(method, so.Additive(), fd.UnitSquareMesh(n, n)) for n in (40, 96)
    ]
    assert all(result.converged and result.iterations <= most for result in results)
    assert additive.rate(results[1]) == pytest.approx(additive.rate(results[0]), abs=0.07)
    # Half the torsion constant of the unit square.
    assert results[1].cost == pytest.approx(-0.0175721, rel=1e-3)


def test_the_additive_method_beats_the_v_cycle_in_space_too():
    for mesh in (fd.UnitSquareMesh(20, 20), fd.UnitCubeMesh(8, 8, 8)):
        together, in_turn = (
            additive.solve_with(m, so.Additive(), mesh) for m in ("gradient", "V-cycle")
        )
        assert together.converged and in_turn.converged
        assert in_turn.iterations > 1.3 * together.iterations


@pytest.mark.two_ranks
def test_the_v_cycle_and_the_additive_method_agree():
    mesh = fd.UnitSquareMesh(8, 8)
    costs = [
        additive.solve_with(method, so.Additive(), mesh, 1e-2).cost for method in ("CG", "V-cycle")
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: {"method": so.Multilevel("w")}, "Choose from"),
        (lambda: {"method": so.Multilevel(ideal=True, hessian="quasi-newton")}, "true Hessian"),
        (lambda: {"method": so.Multilevel(transfer="eigenspace")}, "parametric design"),
        (lambda: {"method": so.Multilevel(), "preconditioner": so.LaplaceBeltrami()}, "no levels"),
        (lambda: {"method": so.NewtonCG(forcing=0)}, "forcing"),
        (lambda: {"preconditioner": so.Additive(growth=0.5)}, "growth"),
    ],
)
def test_bad_options(make, words):
    with pytest.raises(so.ShapeoptError, match=words):
        optimize(bernoulli, recipe("annulus", 0.12), **make())
