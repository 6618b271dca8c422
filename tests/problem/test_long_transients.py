"""Taped programs that keep their fields at a few steps only."""

import gc

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import get_working_tape
from problem.test_gradients import scalar, wave

import shapeopt as so
from shapeopt.problem import recording
from shapeopt.status import Listener, listening

pytestmark = pytest.mark.quick


class Log(Listener):
    def __init__(self):
        self.details, self.notices = [], []
        super().__init__()

    detail = property(fset=lambda self, text: self.details.append(text))

    def notice(self, text):
        self.notices.append(text)


def ripples(mesh, steps=6):
    """A kept matrix, a source, boundary values and a sensor that all change from step to step."""
    V, _, v = scalar(mesh)
    u, last, older, source = (Function(V, name="ours") for _ in range(4))
    w, t, (x, y) = TrialFunction(V), Constant(0), SpatialCoordinate(mesh)
    matrix = (w * v + 0.01 * inner(grad(w), grad(v))) * dx
    load, bc = (2 * last - older + 0.01 * source) * v * dx, DirichletBC(V, t * y + 0.1 * last, 1)
    problem = LinearVariationalProblem(matrix, load, u, bc, constant_jacobian=True)
    solver, sensor = LinearVariationalSolver(problem), so.PointValue(u, (0.41, 0.33))

    def program():
        last.zero()
        older.zero()
        total = 0
        for step in range(steps):
            t.assign(step / steps)
            source.interpolate(t * x + sin(last))
            solver.solve()
            older.assign(last)
            last.assign(u)
            total += sensor.value() ** 2
        return total

    return program


def in_parts(mesh):
    """Parts of a mixed function, updates in place, and a schedule of the program's own."""
    V, old, _ = scalar(mesh)
    w, (v, q), x = Function(V * V), TestFunctions(V * V), SpatialCoordinate(mesh)
    u, p = split(w)
    residual = ((u - old + p - x[0]) * v + (p + p**3 - u) * q) * dx

    def program():
        nonlocal old
        tape = get_working_tape()
        tape.enable_checkpointing(Revolve(4, 2))
        w.zero()
        for _ in tape.timestepper(iter(range(4))):
            old.assign(w.sub(0))
            old *= 0.9
            old.interpolate(sin(old))
            solve(residual == 0, w, solver_parameters={"snes_rtol": 1e-13})
            w.sub(1).assign(0.5 * w.sub(1))
        return assemble(u * p * dx)

    return program


def problem(make, snapshots):
    return lambda mesh: so.Problem(None, so.Taped(make(mesh), snapshots=snapshots), "on_boundary")


def slope(make, snapshots, mode="reverse"):
    mesh = UnitSquareMesh(4, 4)
    return so.directional_derivative(problem(make, snapshots), mesh, wave, mode=mode)


@pytest.mark.two_ranks
@pytest.mark.parametrize("make", [ripples, in_parts])
def test_snapshots_leave_the_gradient_as_it_was(make):
    with listening(log := Log()):
        expected = slope(make, None)
        assert slope(make, 2) == pytest.approx(expected, rel=1e-11)
        assert slope(make, 3, "forward") == pytest.approx(expected, rel=1e-9)
    assert not log.notices


@pytest.mark.two_ranks
def test_gradient():
    assert so.check_gradient(problem(in_parts, 2), UnitSquareMesh(4, 4)) > 1.95


def test_fields_and_repeats_are_bounded_and_progress_is_shown(monkeypatch):
    mesh, steps, held, repeats = UnitSquareMesh(4, 4), 40, [], []
    cost = so.Taped(ripples(mesh, steps), snapshots=8)
    cost.prepare([mesh.coordinates])
    compute_again = recording.compute_again

    def counting(block):
        repeats.append(hasattr(block, "bcs"))
        outputs = [v for b in cost._tape.get_blocks() for v in b.get_outputs()]
        held.append(sum(isinstance(v.checkpoint, Function) for v in outputs))
        compute_again(block)

    monkeypatch.setattr(recording, "compute_again", counting)
    with listening(log := Log()):
        cost.value()
        cost.value()
        gc.collect()
        alive = [f for f in gc.get_objects() if type(f) is Function]
        alive = [f for f in alive if f.function_space().mesh() is mesh]
        ours = [f for f in alive if f.name() == "ours"]
        last = [f.dat.data_ro.copy() for f in ours]
        cost.derivative(mesh.coordinates)
    # A step makes four fields.
    assert max(held) <= 4 * (8 + 1)
    assert 4 <= len(ours) < len(alive) < 2 * steps
    assert 0 < sum(repeats) <= 4 * steps
    assert {"step 20 of 41", "back at step 20 of 41"} <= set(log.details)
    assert all(np.array_equal(f.dat.data_ro, data) for f, data in zip(ours, last, strict=True))


@pytest.mark.two_ranks
def test_a_program_that_cannot_be_repeated_keeps_every_step():
    def make(mesh):
        V, u, v = scalar(mesh)
        last, bc = Function(V), DirichletBC(V, 0, 1)

        def program():
            u.zero()
            for step in range(5):
                last.assign(u)
                bc.set_value(step)
                solve(((u - last) * v + inner(grad(u), grad(v))) * dx == 0, u, bc)
            return assemble(u**2 * dx)

        return program

    with listening(log := Log()):
        assert slope(make, 2) == pytest.approx(slope(make, None), rel=1e-12)
    assert len(log.notices) == 1
    assert "cannot be repeated" in log.notices[0]


def test_too_few_snapshots_are_refused():
    with pytest.raises(so.ShapeoptError, match="snapshots is 1"):
        so.Taped(float, snapshots=1)
