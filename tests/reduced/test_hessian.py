"""Hessian products against differences of exact gradients, and Newton-CG."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from support import optimize, recipe

import shapeopt as so
from cases.bernoulli import bernoulli, exact
from shapeopt.reduced.taylor import smooth_direction
from shapeopt.run.analysis import begun

pytestmark = pytest.mark.quick


def product_error(objective, multipliers=()):
    multipliers, x = np.array(multipliers, float), objective.point.x
    direction = smooth_direction(objective)
    ahead, behind = (
        objective.cost.gradient_at(x + step * direction).lagrangian_gradient(multipliers)
        for step in (1e-5, -1e-5)
    )
    difference = (ahead - behind) / 2e-5
    error = objective.hessian_product(direction, multipliers) - difference
    return np.sqrt(objective.dot(error, error) / objective.dot(difference, difference))


def chained(mesh):
    """A nonlinear state feeds another through Dirichlet data that also depend on position."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, w, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    x, y = fd.SpatialCoordinate(mesh)
    first = so.State((inner(grad(u), grad(v)) + u**3 * v) * dx, u, fd.DirichletBC(V, x * y + 1, 2))
    second = so.State(inner(grad(w), grad(v)) * dx, w, fd.DirichletBC(V, x * u**2, (1, 2)))
    size, area = so.Integral(w**2 * dx), so.Integral(1 * dx(mesh))
    cost = (size - 1) ** 2 / area + abs(-so.exp(size))
    return so.Problem([first, second], cost, free=2, constraints=[so.Keep(so.sqrt(size) * area)])


def bent(parameters, points):
    return 0.1 * np.sin(parameters[0] * points) * parameters[1] ** 2


@pytest.mark.two_ranks
@pytest.mark.parametrize("design", [None, so.Parametric(bent, [2.0, 1.0])], ids=["free", "bent"])
def test_products_are_exact_for_chained_states_and_arithmetic(design):
    objective = begun(chained, recipe("annulus", 0.12), design)
    # The map's Jacobian is a difference itself.
    assert product_error(objective, [0.7]) < (1e-7 if design is None else 2e-5)
    solves = objective.counters.state_solves
    objective.hessian_product(smooth_direction(objective), np.array([-0.2]))
    assert objective.counters.state_solves == solves


class Hidden(so.Functional):
    """An integral that only shows its first derivatives."""

    def __init__(self, integral):
        self.integral = integral

    def value(self):
        return self.integral.value()

    def derivative(self, variable):
        return self.integral.derivative(variable)


def hidden(mesh):
    problem = bernoulli(mesh)
    return so.Problem(problem.states, Hidden(problem.cost), free="outer")


def test_a_difference_of_gradients_stands_in_and_counts_as_a_solve():
    objective = begun(hidden, recipe("annulus", 0.12))
    assert product_error(objective) < 1e-3
    assert (objective.counters.state_solves, objective.counters.hessian_products) == (4, 1)


@pytest.mark.two_ranks
@pytest.mark.parametrize("design", [None, so.BSpline(24), so.FFD((8, 8))], ids=str)
def test_newton_cg_finds_the_circle_in_few_steps(design):
    result = optimize(bernoulli, recipe("annulus", 0.06), design=design, method=so.NewtonCG())
    assert result.converged
    assert result.cost == pytest.approx(exact(2)[1], rel=1e-3)
    assert result.state_solves <= 9
    assert result.iterations <= result.hessian_products <= 30


def limited(kind):
    def build(mesh):
        problem, area = bernoulli(mesh), so.volume(mesh)
        cost = problem.cost + (1e3 * (area - 1) ** 2 if kind == "penalty" else 0)
        constraints = {
            "equality": [so.Keep(area)],
            "inequality": [so.Constraint(area, upper=0.7)],
            "penalty": [],
        }[kind]
        return so.Problem(problem.states, cost, free="outer", constraints=constraints)

    return build


@pytest.mark.parametrize("kind", ["equality", "inequality", "penalty"])
@pytest.mark.parametrize(
    ("method", "most"),
    [(so.NewtonCG(), 10), (so.Multilevel(transfer="eigenspace"), 60)],
    ids=["newton", "eigenspace"],
)
def test_second_order_methods_keep_constraints(kind, method, most):
    mesh, design = recipe("annulus", 0.12), so.BSpline(12)
    reference = optimize(limited(kind), mesh, design=design, remesh=False)
    result = optimize(limited(kind), mesh, design=design, method=method, remesh=False)
    assert result.converged
    assert result.state_solves <= most
    # Each path leaves the inner vertices elsewhere, which matters this much on so coarse a mesh.
    assert result.cost == pytest.approx(reference.cost, rel=5e-4)
    assert result.multipliers == pytest.approx(reference.multipliers, rel=1e-2)


def with_fixed_mean(mesh):
    W = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    w = fd.Function(W)
    (u, load), (v, k) = fd.split(w), fd.TestFunctions(W)
    residual = (inner(grad(u), grad(v)) - load * v + k * (u - 1)) * dx
    state = so.State(residual, w, fd.DirichletBC(W.sub(0), 0, "on_boundary"))
    return so.Problem(state, load * dx, "on_boundary", constraints=[so.Keep(so.volume(mesh))])


def eigenvalue(mesh):
    W = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    w, x = fd.Function(W), fd.SpatialCoordinate(mesh)
    w.sub(0).interpolate(1 - inner(x, x))
    w.sub(1).assign(6)
    (u, value), (v, k) = fd.split(w), fd.TestFunctions(W)
    residual = (inner(grad(u), grad(v)) - value * u * v + k * (u**2 - 1 / 3)) * dx
    state = so.State(residual, w, fd.DirichletBC(W.sub(0), 0, "on_boundary"))
    return so.Problem(state, value * dx, "on_boundary", constraints=[so.Keep(so.volume(mesh))])


def number(mesh):
    R, x = fd.FunctionSpace(mesh, "R", 0), fd.SpatialCoordinate(mesh)
    c = fd.Function(R).assign(1)
    state = so.State((c**2 - 1 - x[0] ** 2) * fd.TestFunction(R) * dx, c)
    return so.Problem(state, c * dx, "on_boundary", constraints=[so.Keep(so.volume(mesh))])


@pytest.mark.two_ranks
@pytest.mark.parametrize("build", [with_fixed_mean, eigenvalue, number])
def test_products_are_exact_with_a_real_part(build):
    assert product_error(begun(build, fd.UnitDiskMesh(2)), [0.7]) < 1e-6
    assert so.check_gradient(build, fd.UnitDiskMesh(2)) > 1.9


def test_newton_cg_with_a_real_part_finds_the_optimum_of_lbfgs():
    mesh = fd.UnitDiskMesh(3)
    mesh.coordinates.dat.data[:] *= [1.3, 1 / 1.3]
    result = optimize(with_fixed_mean, mesh, method="newton-cg")
    assert result.converged
    assert result.cost == pytest.approx(optimize(with_fixed_mean, mesh).cost, rel=1e-4)


def test_products_are_exact_with_piola_mapped_data():
    def build(mesh):
        V, (x, y) = fd.FunctionSpace(mesh, "RT", 1), fd.SpatialCoordinate(mesh)
        u, v = fd.Function(V), fd.TestFunction(V)
        inflow = fd.DirichletBC(V, fd.as_vector([x * y, 1 + x]), "on_boundary")
        state = so.State((fd.div(u) * fd.div(v) + inner(u, v)) * dx, u, inflow)
        return so.Problem(state, inner(u, u) * dx, free=4)

    assert product_error(begun(build, fd.UnitSquareMesh(3, 3))) < 1e-6
