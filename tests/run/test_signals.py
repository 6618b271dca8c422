"""Signals that come while the mesher's child process is at work."""

import os
import signal
import subprocess
from functools import cache

import pytest
from run.test_checkpoints import assert_same_run
from run.test_remeshing_runs import remeshings, travel
from support import child_environment, optimize, python_command, recipe

import shapeopt as so
from shapeopt.meshing import isolation


def run(**options):
    return optimize(travel, recipe("obstacle", 0.15), rtol=0.03, **options)


@cache
def undisturbed():
    assert remeshings(result := run()) > 0
    return result


def disturb(patch, action, times):
    """Call `action` with the process that forks each of the next meshers."""
    start, left = isolation._run_child, list(range(times))

    def started(*arguments):
        if left:
            left.pop()
            action(isolation._server())
        return start(*arguments)

    patch.setattr(isolation, "_run_child", started)


@pytest.mark.two_ranks
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_parent_and_child_stops_the_run_after_the_remeshing(
    number, folder, monkeypatch
):
    whole, children = undisturbed(), []

    def signal_both(child):
        children.append(child)
        child.send_signal(number)
        signal.raise_signal(number)

    disturb(monkeypatch, signal_both, 1)
    stopped = run(output=folder)
    assert number.name in stopped.reason
    assert stopped.history[-1].event == "remeshed"
    assert not any(child.returncode for child in children)
    assert_same_run(run(output=folder, resume=True), whole)


@pytest.mark.two_ranks
def test_a_killed_mesher_changes_nothing(folder, monkeypatch):
    whole = undisturbed()
    disturb(monkeypatch, lambda child: child.kill(), 3)
    with pytest.raises(so.ShapeoptError, match="killed from outside") as raised:
        run(output=folder)
    assert "boundary" not in str(raised.value)
    # The third kill hits the resumed run, which tries again.
    assert_same_run(run(output=folder, resume=True), whole)


def test_a_child_that_is_killed_twice_is_told_from_a_crash():
    with pytest.raises(so.ShapeoptError, match="killed from outside 2 times"):
        isolation.run_isolated(exec, "import os; os.kill(os.getpid(), 9)", task="Waiting")


def test_one_task_leaves_nothing_to_the_next():
    isolation.run_isolated(exec, "import sys; sys.left = 1", task="Leaving")
    assert not isolation.run_isolated(eval, "hasattr(__import__('sys'), 'left')", task="Looking")


def test_a_crash_is_still_the_meshers_own_failure():
    with pytest.raises(so.ShapeoptError, match="ended early with status -6"):
        isolation.run_isolated(os.abort, task="Crashing")


WAITING = """
from shapeopt.meshing.isolation import run_isolated
run_isolated(exec, "import time; pipe = open('pipe', 'w'); time.sleep(600)", task="Waiting")
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_child_does_not_outlive_a_parent_that_a_signal_ends(number, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    environment = child_environment() | {"TMPDIR": str(tmp_path)}
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = python_command("-c", restore + WAITING)
    with (
        subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True) as parent,
        # Opening waits until the child is at work, and reading until it has ended.
        (tmp_path / "pipe").open() as pipe,
    ):
        os.killpg(parent.pid, number)
        assert pipe.read() == ""
    assert parent.returncode == -number
