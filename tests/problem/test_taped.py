import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    annotate_tape,
    continue_annotation,
    get_working_tape,
    set_working_tape,
    stop_annotating,
)
from problem.test_gradients import assert_exact, heated, scalar, wave
from support import optimize, recipe

import shapeopt as so
from cases.heat import heat

pytestmark = pytest.mark.quick


def convected(mesh):
    V, u, v = scalar(mesh)
    x, y = SpatialCoordinate(mesh)
    residual = ((1 + u**2) * inner(grad(u), grad(v)) + (u.dx(0) - exp(x)) * v) * dx
    bcs = [DirichletBC(V, sin(x) * y, "on_boundary"), DirichletBC(V, x * y**2, 2)]
    return residual, u, bcs


@pytest.mark.two_ranks
def test_tape_and_direct_adjoint_agree_with_dirichlet_data_that_depend_on_position():
    def direct(mesh):
        state = so.State(*convected(mesh))
        return so.Problem(state, state.solution**3 * dx, "on_boundary")

    def taped(mesh):
        residual, u, bcs = convected(mesh)

        def program():
            solve(residual == 0, u, bcs, solver_parameters={"snes_rtol": 1e-13, "snes_atol": 1e-13})
            return assemble(u**3 * dx)

        return so.Problem(None, so.Taped(program), "on_boundary")

    mesh = UnitSquareMesh(5, 5)
    expected = so.directional_derivative(direct, mesh, wave)
    for mode in ("forward", "reverse"):
        found = so.directional_derivative(taped, mesh, wave, mode=mode)
        assert found == pytest.approx(expected, rel=1e-8)


def test_a_later_condition_overrides_one_component():
    def build(mesh):
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, v, x = Function(V), TestFunction(V), SpatialCoordinate(mesh)
        bcs = [DirichletBC(V, x * exp(x[0]), "on_boundary"), DirichletBC(V.sub(1), 2, 2)]

        def program():
            solve(inner(grad(u), grad(v)) * dx == 0, u, bcs)
            return assemble(u**2 * dx)

        return so.Problem(None, so.Taped(program), "on_boundary")

    assert_exact(build, UnitSquareMesh(3, 3))


def test_interpolated_positions_follow_the_mesh():
    def build(mesh):
        V, f, _ = scalar(mesh)
        x, y = SpatialCoordinate(mesh)

        def program():
            f.interpolate(sin(x) * y)
            return assemble(Function(V).interpolate(f * x + y) ** 2 * dx)

        return so.Problem(None, so.Taped(program), "on_boundary")

    assert_exact(build, UnitSquareMesh(5, 5))


def test_time_stepping_with_a_constant_that_changes():
    assert_exact(heat(steps=3), recipe("disc", 0.2))


def test_tape_that_uses_a_state_in_arithmetic_and_as_a_constraint():
    def build(mesh):
        state = heated(mesh)
        taped = so.Taped(lambda: assemble(state.solution * dx) ** 2)
        direct = so.Integral(state.solution * dx)
        cost = so.perimeter(mesh) + taped / direct**2
        return so.Problem(state, cost, "on_boundary", constraints=[so.Keep(taped, name="heat")])

    mesh = recipe("rectangle", 0.15, width=1.3)
    assert_exact(build, mesh, lambda points: points**2)
    result = optimize(build, mesh, rtol=1e-2)
    assert result.converged
    first, last = (result.history[k].constraints["heat"] for k in (0, -1))
    assert last == pytest.approx(first, rel=1e-6)
    assert result.cost < result.history[0].cost - 0.5


def test_users_tape_is_left_alone():
    V, f, _ = scalar(UnitSquareMesh(5, 5))
    with set_working_tape(Tape()) as tape, stop_annotating():
        continue_annotation()
        control = Control(f.assign(2.0))
        first = assemble(f**2 * dx)
        blocks = len(tape.get_blocks())

        def build(mesh):
            cost = so.Taped(lambda: assemble(f**2 * dx) * (assemble(1 * dx(mesh)) - 3) ** 2)
            return so.Problem(None, cost, "on_boundary")

        optimize(build, recipe("disc", 0.2), max_iterations=2)
        assert get_working_tape() is tape
        assert annotate_tape()
        assert len(tape.get_blocks()) == blocks
        functional = ReducedFunctional(first + assemble(f**2 * dx), control)
        with stop_annotating():
            assert np.sum(functional.derivative().dat.data_ro) == pytest.approx(8)


def test_a_plain_number_is_refused():
    def build(mesh):
        return so.Problem(None, so.Taped(lambda: float(assemble(1 * dx(mesh)))), "on_boundary")

    with pytest.raises(so.ShapeoptError, match="without calling float"):
        so.evaluate(build, recipe("disc", 0.2))


def stepped(load=lambda form: form, level=lambda constant, step, total: constant.assign(step)):
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, v, constant = TrialFunction(V), TestFunction(V), Constant(0)

        def program():
            w = Function(V)
            for step in (1, 2):
                source = w + level(constant, step, assemble((1 + w) * dx))
                solve(
                    (u * v + inner(grad(u), grad(v))) * dx == load(source * v * dx),
                    new := Function(V),
                    DirichletBC(V, 0, 1),
                )
                w.assign(new)
            return assemble(w**2 * dx)

        return so.Problem(None, so.Taped(program), 2)

    return build


@pytest.mark.two_ranks
def test_assembled_load_has_the_derivative_of_its_form():
    mesh = UnitSquareMesh(4, 4)
    assert so.check_gradient(stepped(assemble), mesh) == pytest.approx(2, abs=0.05)
    wanted = so.directional_derivative(stepped(), mesh, lambda x: x)
    for mode in ("forward", "reverse"):
        found = so.directional_derivative(stepped(assemble), mesh, lambda x: x, mode=mode)
        assert found == pytest.approx(wanted, rel=1e-9)


def test_constants_take_in_a_program_what_they_take_outside():
    def build(mesh):
        time, wind = Constant(5.0), Constant((0.0, 0.0))

        def program():
            time.assign(0)
            time.assign(time + 0.5)
            wind.assign((1, 3))
            return assemble(time * dot(wind, SpatialCoordinate(mesh)) * dx)

        return so.Problem([], so.Taped(program), "on_boundary")

    # The integral of (x + 3y) / 2 is 1, and grows with the cube of the square's side.
    slope = so.directional_derivative(build, UnitSquareMesh(2, 2), lambda x: x)
    assert slope == pytest.approx(3)


@pytest.mark.two_ranks
def test_assembled_number_is_followed_in_a_function_but_not_in_a_constant(capsys):
    mesh = UnitSquareMesh(4, 4)
    fixed = stepped(level=lambda constant, _, total: constant.assign(total))
    so.directional_derivative(fixed, mesh, lambda x: x)
    assert mesh.comm.bcast(capsys.readouterr().err).count("into a Constant") == 1

    def build(mesh):
        R = FunctionSpace(mesh, "R", 0)
        return stepped(level=lambda _, __, total: Function(R).assign(total))(mesh)

    assert so.check_gradient(build, mesh) == pytest.approx(2, abs=0.05)
