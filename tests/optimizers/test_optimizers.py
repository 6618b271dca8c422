"""The methods on plain functions, without Firedrake."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der
from support import run_python

import shapeopt as so
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import Limits, Objective, Point, Rejected
from shapeopt.optimizers.stationarity import stationarity

pytestmark = pytest.mark.quick

METHODS = [so.LBFGS(), so.BFGS(), so.CG(), so.CG("dai-yuan"), so.CG("hestenes-stiefel")]


class Plain(Objective):
    def __init__(self, cost, gradient, rows=None, jacobian=None, bounds=((), ()), geometric=False):
        self.cost, self.gradient, self.solves = cost, gradient, 0
        self.rows = rows or (lambda x: np.zeros(0))
        self.jacobian = jacobian or (lambda x: np.zeros((0, len(x))))
        lower, upper = np.array(bounds, float)
        ones = np.ones(len(lower))
        self.limits = Limits(lower, upper, 1e-9 * ones, 0 * ones, np.full(len(ones), geometric))

    def evaluate(self, x):
        self.solves += 1
        return Point(x, self.cost(x), self.rows(x))

    def geometric_values(self, x):
        return self.rows(x)

    def accept(self, point):
        point.gradient, point.jacobian = (
            self.gradient(point.x),
            sp.csr_array(self.jacobian(point.x)),
        )


def minimise(objective, method, start, tolerance=1e-6, most=400):
    point, memory = objective.evaluate(np.array(start, float)), Memory()
    objective.accept(point)
    for _ in range(most):
        norm, multipliers = stationarity(objective, point, objective.precondition)[:2]
        if norm < tolerance and objective.limits.violations(point.values).max(initial=0) <= 1:
            return point.x, multipliers
        point = method.step(objective, point, memory)
    raise AssertionError(f"not converged: {point}")


def quadratic(curvatures):
    return Plain(lambda x: curvatures @ (x - 1) ** 2 / 2, lambda x: curvatures * (x - 1))


@pytest.mark.parametrize("method", [*METHODS, so.CG("fletcher-reeves")], ids=repr)
def test_quadratic_takes_about_as_many_solves_as_linear_cg(method):
    objective = quadratic(np.linspace(1, 25, 300))
    x, _ = minimise(objective, method, np.zeros(300))
    assert x == pytest.approx(1, abs=1e-6)
    # Linear CG's bound: the error falls by (√κ − 1)/(√κ + 1) in each step.
    assert objective.solves < 1.25 * np.log(1e-6 / 250) / np.log(4 / 6)


def test_gradient_method():
    objective = quadratic(np.linspace(1, 5, 50))
    assert minimise(objective, so.Gradient(), np.zeros(50))[0] == pytest.approx(1, abs=1e-6)
    assert objective.solves < 30


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_rosenbrock(method):
    objective = Plain(rosen, rosen_der)
    assert minimise(objective, method, [-1.2, 1])[0] == pytest.approx(1, abs=1e-4)
    assert objective.solves < (250 if isinstance(method, so.CG) else 80)


@pytest.mark.parametrize("geometric", [False, True])
@pytest.mark.parametrize("method", [so.LBFGS(), so.CG()], ids=repr)
def test_hock_schittkowski_71(method, geometric):
    def gradient(x):
        inner = x[:3].sum()
        return np.array([x[3] * (inner + x[0]), x[0] * x[3], x[0] * x[3] + 1, x[0] * inner])

    objective = Plain(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        gradient,
        lambda x: np.array([x.prod(), x @ x, *x]),
        lambda x: np.vstack([x.prod() / x, 2 * x, np.eye(4)]),
        ([25, 40, 1, 1, 1, 1], [np.inf, 40, 5, 5, 5, 5]),
        geometric,
    )
    x, multipliers = minimise(objective, method, [1, 5, 5, 1])
    assert x == pytest.approx([1, 4.743, 3.82115, 1.379408], abs=1e-4)
    assert multipliers[:2] == pytest.approx([-0.552294, 0.161469], abs=1e-4)
    assert objective.solves < 25


def test_repeated_constraints_are_harmless():
    objective = Plain(
        lambda x: x @ x,
        lambda x: 2 * x,
        lambda x: np.array([x.sum(), 2 * x.sum()]),
        lambda x: np.outer([1, 2], np.ones(3)),
        ([3, 6], [3, 6]),
    )
    assert minimise(objective, so.LBFGS(), [4, 0, 1])[0] == pytest.approx(1)


def test_rejected_trials_shorten_the_step():
    def cost(x):
        if x[0] > 1.01:
            raise Rejected("too far")
        return 100 + (x[0] - 1) ** 2

    x, _ = minimise(Plain(cost, lambda x: 2 * (x - 1)), so.LBFGS(), [0])
    assert x == pytest.approx(1)


def test_optimizers_import_no_firedrake():
    script = "import sys, shapeopt as so; so.LBFGS, so.CG; assert 'firedrake' not in sys.modules"
    run = run_python("-c", script)
    assert run.returncode == 0, run.stderr
