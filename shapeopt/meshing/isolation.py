"""Running a mesher in a child process, where its crashes, hangs, leaks and global state stay."""

import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import TypeVar

from shapeopt.errors import ChildKilled, ShapeoptError

T = TypeVar("T")

# A process brings these on itself. Any other signal comes from outside.
_CRASHES = {
    signal.SIGSEGV,
    signal.SIGABRT,
    signal.SIGBUS,
    signal.SIGFPE,
    signal.SIGILL,
    signal.SIGTRAP,
}
_ATTEMPTS = 2
_WAIT = 0.1

# The package is registered by its folder, so that the child runs this very copy of it.
_CHILD = """
import os, pickle, sys, threading, time, types
parent, package, answer, sys.path[:] = pickle.load(sys.stdin.buffer)
def end_with_parent():
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
threading.Thread(target=end_with_parent, daemon=True).start()
sys.modules["shapeopt"] = types.ModuleType("shapeopt")
sys.modules["shapeopt"].__path__ = [package]
from shapeopt.errors import ShapeoptError
function, arguments = pickle.load(sys.stdin.buffer)
try:
    result = function(*arguments)
except ShapeoptError as error:
    result = error
with open(answer, "wb") as file:
    pickle.dump(result, file)
"""


def run_isolated(
    function: Callable[..., T], *arguments: object, task: str, timeout: float | None = None
) -> T:
    """Call a module-level function that needs no Firedrake. `task` starts the error messages."""
    with tempfile.TemporaryDirectory(prefix="shapeopt-") as folder:
        question, answer, log = (Path(folder) / name for name in ("question", "answer", "log"))
        setup = (os.getpid(), str(Path(__file__).parents[1]), str(answer), sys.path)
        question.write_bytes(pickle.dumps(setup) + pickle.dumps((function, arguments)))
        for attempt in count(1):
            status = _run_child(question, log, timeout)
            if status is None or status >= 0 or -status in _CRASHES:
                break
            if attempt == _ATTEMPTS:
                raise ChildKilled(
                    f"{task} was killed from outside {attempt} times, last by signal {-status} "
                    f"({signal.strsignal(-status)}). Check the job's limits on memory and time. A "
                    "run with `output` goes on with resume=True (--resume)."
                )
        if status is None:
            raise ShapeoptError(
                f"{task} did not finish in {timeout:.0f} s. Check that the boundary does not "
                "cross itself, and that the mesh sizes are sensible."
            )
        if status or not answer.exists():
            output = log.read_text(errors="replace").strip()[-1500:]
            raise ShapeoptError(
                f"{task} ended early with status {status}. Check that the boundary does "
                f"not cross itself, and that no script calls Exit.\n{output}".strip()
            )
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, ShapeoptError):
        raise result
    return result


def _run_child(question: Path, log: Path, timeout: float | None) -> int | None:
    """The child's exit status, or None if its time ran out."""
    with ExitStack() as stack:
        source, errors = (
            stack.enter_context(question.open("rb")),
            stack.enter_context(log.open("wb")),
        )
        # Terminals and schedulers send these to every process of a job, but the parent is to decide
        # when to stop. The child inherits the mask, so it is deaf to them from its first moment.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            command = [sys.executable, "-P", "-c", _CHILD]
            child = subprocess.Popen(
                command, stdin=source, stdout=subprocess.DEVNULL, stderr=errors
            )
            stack.enter_context(child)
            stack.callback(child.kill)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        # Counted in short waits, so that the time for which a job is suspended does not count.
        for _ in count() if timeout is None else range(math.ceil(timeout / _WAIT)):
            with suppress(subprocess.TimeoutExpired):
                return child.wait(_WAIT)
    return None
