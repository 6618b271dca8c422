"""Values at points that stay where they are while the mesh moves."""

import numpy as np
import pytest
from firedrake import *
from problem.test_gradients import assert_exact, heated, scalar, wave
from support import optimize, recipe

import shapeopt as so

pytestmark = pytest.mark.quick

POINT, SENSORS = (0.43, 0.71), [(0.13, 0.21), (0.83, 0.9), (0.56, 0.31)]


@pytest.mark.two_ranks
@pytest.mark.parametrize("taped", [False, True])
def test_a_wanted_value_is_reached_at_the_fixed_point(taped):
    def build(mesh):
        state = heated(mesh)
        if taped:
            cost = so.Taped(lambda: (so.PointValue(state.solution, POINT).value() - 0.08) ** 2)
        else:
            cost = (so.PointValue(state.solution, POINT) - 0.08) ** 2
        return so.Problem(state, cost, free=4)

    result = optimize(build, UnitSquareMesh(8, 8))
    assert result.converged
    assert result.state_solves <= 12
    found = PointEvaluator(result.mesh, [POINT]).evaluate(result.problem.solutions[0])
    assert found == pytest.approx(0.08, abs=1e-5)


@pytest.mark.two_ranks
def test_sensors_of_an_expression_with_gradients_and_position():
    def build(mesh):
        state, (x, y) = heated(mesh), SpatialCoordinate(mesh)
        u = state.solution
        sensors = so.PointValue(exp(u) * x + y * u.dx(0) ** 2, SENSORS)
        cost = sum((s - d) ** 2 for s, d in zip(sensors, (1, 2, 3), strict=True))
        return so.Problem(state, cost, "on_boundary")

    assert_exact(build, UnitSquareMesh(5, 5))


@pytest.mark.two_ranks
def test_values_follow_the_mesh_and_keep_their_order():
    mesh = UnitSquareMesh(5, 5)
    V, f, _ = scalar(mesh)
    x, y = SpatialCoordinate(mesh)
    points = np.array([*SENSORS, (1, 1), SENSORS[0], (0.4, 0.4)])
    sensors = so.PointValue(f.interpolate(x + 2 * y), points, name="probe")
    assert [s.value() for s in sensors] == pytest.approx(points @ [1, 2])
    mesh.coordinates.dat.data[:] *= 2
    assert [s.value() for s in sensors] == pytest.approx(points @ [0.5, 1])
    assert sensors[-1].name == "probe 5"
    mesh.coordinates.dat.data[:] *= 0.499
    with pytest.raises(so.SolveError, match=r"\(1, 1\) is outside"):
        sensors[3].value()


@pytest.mark.two_ranks
def test_functionals_are_read_at_each_step_of_a_taped_program():
    def build(mesh):
        V, u, v = scalar(mesh)
        last, t = Function(V), Constant(0)
        residual = ((u - last) * v + inner(grad(u), grad(v)) - t * v) * dx
        bc = DirichletBC(V, 0, "on_boundary")
        first, second, _ = so.PointValue(t * u**2, SENSORS)
        ratio = second / so.Integral(u * dx)

        def program():
            u.zero()
            total = 0
            for step in (1.0, 2.0, 3.0):
                t.assign(step)
                last.assign(u)
                solve(residual == 0, u, bc)
                total += first.value() + ratio.value()
            return total

        return so.Problem(None, so.Taped(program), "on_boundary")

    assert_exact(build, UnitSquareMesh(5, 5), wave)


def test_the_boundary_does_not_pass_over_the_point():
    def build(mesh):
        state = heated(mesh)
        return so.Problem(state, so.PointValue(state.solution, POINT), free=4)

    result = optimize(build, UnitSquareMesh(8, 8), max_iterations=8)
    assert 0 <= result.cost < 0.1 * result.history[0].cost


def test_a_point_on_a_curved_wall_is_found():
    mesh = recipe("disc", 0.2)
    x = SpatialCoordinate(mesh)
    assert so.PointValue(x[0], (np.cos(1), np.sin(1))).value() == pytest.approx(np.cos(1))


def test_bad_input_is_named():
    mesh = UnitSquareMesh(2, 2)
    x = SpatialCoordinate(mesh)
    for message, expression, point in [
        ("Take a component", x, POINT),
        ("without a measure", x[0] * dx, POINT),
        ("on 0 meshes", Constant(1), POINT),
        ("FacetNormal belongs", FacetNormal(mesh)[0], POINT),
        ("Give 2 numbers", x[0], (1, 2, 3)),
        ("Give 2 numbers", x[0], "tip"),
        ("Index it", x[0], SENSORS),
        ("outside the mesh", x[0], (1.2, 0.5)),
        ("outside the mesh", x[0], (7, 0.5)),
    ]:
        with pytest.raises(so.ShapeoptError, match=message):
            so.PointValue(expression, point).value()
    with pytest.raises(so.ShapeoptError, match=r"Call value\(\)"):
        so.Taped(lambda: so.PointValue(x[0], POINT) ** 2).value()
