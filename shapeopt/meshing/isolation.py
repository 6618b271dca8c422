"""Running a mesher in a child process, where its crashes, hangs, leaks and global state stay.

Importing the meshers takes longer than most meshes do. So one idle process has them imported, and
forks a child for each task. This process cannot fork, since it has started MPI.
"""

import atexit
import math
import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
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


def run_isolated(
    function: Callable[..., T], *arguments: object, task: str, timeout: float | None = None
) -> T:
    """Call a module-level function that needs no Firedrake. `task` starts the error messages."""
    with tempfile.TemporaryDirectory(prefix="shapeopt-") as name:
        folder = Path(name)
        (folder / "question").write_bytes(pickle.dumps((function, arguments)))
        (folder / "log").touch()
        for attempt in count(1):
            status = _run_child(folder, function.__module__, timeout)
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
        if status or not (folder / "answer").exists():
            output = (folder / "log").read_text(errors="replace").strip()[-1500:]
            raise ShapeoptError(
                f"{task} ended early with status {status}. Check that the boundary does "
                f"not cross itself, and that no script calls Exit.\n{output}".strip()
            )
        result = pickle.loads((folder / "answer").read_bytes())
    if isinstance(result, ShapeoptError):
        raise result
    return result


@cache
def _server() -> subprocess.Popen[bytes]:
    # Terminals and schedulers send these to every process of a job, but the parent is to decide
    # when to stop. The server inherits the mask, so it is deaf to them from its first moment.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        command = [sys.executable, "-P", str(Path(__file__).with_name("fork_server.py"))]
        pipe = subprocess.PIPE
        return subprocess.Popen(command, 0, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@atexit.register
def stop_server() -> None:
    """End the idle process, with any child of it. Only then is their time counted as ours."""
    if _server.cache_info().currsize:
        # It ends when its input is closed.
        with _server():
            _server.cache_clear()


def _run_child(folder: Path, module: str, timeout: float | None) -> int | None:
    """The child's exit status, or None if its time ran out."""
    server, reply = _server(), b""
    assert server.stdin is not None and server.stdout is not None
    try:
        # A server that has died is found out by its silence.
        with suppress(BrokenPipeError):
            request = str(folder), module, sys.path, os.getcwd(), dict(os.environ)
            (folder / "request").write_bytes(pickle.dumps(request))
            server.stdin.write(os.fsencode(folder / "request") + b"\0")
        replies = select.poll()
        replies.register(server.stdout)
        # Counted in short waits, so that the time for which a job is suspended does not count.
        for _ in count() if timeout is None else range(math.ceil(timeout / _WAIT)):
            if replies.poll(1000 * _WAIT):
                reply = server.stdout.readline()
                return int(reply) if reply else server.wait()
        return None
    finally:
        if not reply:
            stop_server()
