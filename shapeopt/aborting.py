"""Ending an MPI job in which some ranks have failed, and the others wait for them elsewhere."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from shapeopt.errors import ShapeoptError, require_number
from shapeopt.parallel import collective_errors

_VARIABLE, _SECONDS = "SHAPEOPT_ERROR_WAIT", "20"
# The last but one tag that every MPI has, which a script is unlikely to use.
_TAG = 32766


@contextmanager
def user_code(comm: MPI.Comm) -> Iterator[None]:
    """`collective_errors` for a block that may communicate.

    If the other ranks never reach the end of the block, a rank that has failed ends the job.
    """
    if comm.size == 1:
        yield
        return
    # On a communicator of its own, the meeting cannot be taken for one of the block's operations.
    patience, private = _patience(), comm.Dup()
    try:
        with collective_errors(private):
            try:
                yield
            except BaseException as error:
                _wait_or_abort(private.Ibarrier().Test, error, patience)
                raise
            private.Ibarrier().Wait()
    finally:
        private.Free()


def report_last_error(error: ShapeoptError) -> None:
    """Print the error that ends this rank, once if it ends all of them, and else abort."""
    comm, messages = MPI.COMM_WORLD, [str(error)]
    try:
        patience = _patience()
    except ShapeoptError as other:
        patience = float(_SECONDS)
        messages.append(str(other))
    # No collective operation will do: the other ranks may be in one.
    if comm.rank > 0:
        sent = comm.isend(messages, 0, _TAG)
        _wait_or_abort(lambda: comm.iprobe(0, _TAG), error, patience)
        sent.wait()
        comm.recv(source=0, tag=_TAG)
        return
    others = range(1, comm.size)
    _wait_or_abort(lambda: all(comm.iprobe(rank, _TAG) for rank in others), error, patience)
    for rank in others:
        messages += comm.recv(source=rank, tag=_TAG)
    for message in dict.fromkeys(messages):
        print(f"shapeopt: {message}", file=sys.stderr, flush=True)
    for rank in others:
        comm.send(None, rank, _TAG)


def _patience() -> float:
    text = os.environ.get(_VARIABLE) or _SECONDS
    try:
        seconds = float(text)
    except ValueError as error:
        raise ShapeoptError(f"{_VARIABLE} is {text!r}. Give a number of seconds.") from error
    require_number(_VARIABLE, seconds, above=0)
    return seconds


def _wait_or_abort(arrived: Callable[[], bool], error: BaseException, patience: float) -> None:
    deadline = time.monotonic() + patience
    while not arrived():
        if time.monotonic() > deadline:
            print(
                f"{''.join(traceback.format_exception(error))}shapeopt: rank "
                f"{MPI.COMM_WORLD.rank} failed with the error above, and other ranks went on "
                f"without it for {patience:g} s, so the job is aborted. Raise errors on every rank "
                f"or on none. If the others were only slow, set {_VARIABLE} to more seconds.",
                file=sys.stderr,
                flush=True,
            )
            MPI.COMM_WORLD.Abort(1)
        time.sleep(1e-3)
