"""What the process is at work on, for a display that can show it, and notices on the way."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI


class Listener:
    """Outside a run, notices go to the error stream, and nothing else is shown."""

    def __init__(self) -> None:
        self.activities: list[str] = []
        self.detail = ""

    def notice(self, text: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(f"shapeopt: {text}", file=sys.stderr, flush=True)

    def expect_silence(self) -> None:
        """What comes next is long, and keeps Python's other threads from running."""


_OUTSIDE_A_RUN = Listener()
_listener = ContextVar("listener", default=_OUTSIDE_A_RUN)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def doing(activity: str, *, blocking: bool = False) -> Iterator[None]:
    """`blocking` marks one long call into a library, which has to be announced beforehand."""
    listener = _listener.get()
    listener.activities.append(activity)
    if blocking:
        listener.expect_silence()
    try:
        yield
    finally:
        listener.activities.pop()
        listener.detail = ""


def detail(text: str) -> None:
    """How far the present activity has come."""
    _listener.get().detail = text


def notice(text: str) -> None:
    _listener.get().notice(text)
