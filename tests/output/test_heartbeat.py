"""A run that has printed nothing for a while says what it is doing."""

import threading

import pytest
from firedrake import *

import shapeopt as so
from shapeopt import status
from shapeopt.output import heartbeat

pytestmark = pytest.mark.quick


@pytest.fixture
def shown(monkeypatch):
    """Call it to wait for the next status line."""
    monkeypatch.setattr(heartbeat, "FIRST", 0)
    monkeypatch.setattr(heartbeat, "IN_LOG", 0)
    monkeypatch.setattr(heartbeat, "ON_TERMINAL", 0.01)
    lines, show = threading.Semaphore(0), heartbeat.Heartbeat._show
    monkeypatch.setattr(heartbeat.Heartbeat, "_show", lambda self: (show(self), lines.release()))

    def wait():
        while lines.acquire(blocking=False):
            pass
        assert lines.acquire(timeout=60) and lines.acquire(timeout=60)

    return wait


@pytest.mark.two_ranks
def test_a_slow_solve_and_a_compilation_are_named_once_for_all_ranks(shown, capfd):
    def slow(equation):
        if COMM_WORLD.rank == 0:
            shown()
            exec("shown()", {"__name__": "tsfc.driver", "shown": shown})

    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u = Function(V, name="heat")
        return so.Problem(
            so.State(u * TestFunction(V) * dx, u, nonlinear_solver=slow), so.volume(mesh), 4
        )

    threads = threading.active_count()
    so.optimize(build, UnitSquareMesh(3, 3), max_iterations=0)
    out, err = capfd.readouterr()
    assert "..." not in out and threading.active_count() == threads
    for text in ("solving for 'heat'\n", "solving for 'heat': compiling forms\n"):
        assert (text in err) == (COMM_WORLD.rank == 0)


def test_a_quiet_run_stays_quiet(shown, capfd):
    def build(mesh):
        status.notice("a word")
        with status.doing("factorising", blocking=True):
            return so.Problem(None, so.volume(mesh), 4)

    so.optimize(build, UnitSquareMesh(3, 3), max_iterations=1, quiet=True)
    assert capfd.readouterr() == ("", "")


def test_a_terminal_gets_one_line_that_is_wiped_before_the_runs_own(capsys):
    beat = heartbeat.Heartbeat(terminal=True, say=print)
    with status.listening(beat), status.doing("factorising \x1b[2J", blocking=True):
        assert capsys.readouterr().err == "  ... 0 s, factorising [2J"
        with beat.speaking():
            assert capsys.readouterr().err == "\r\x1b[K"
