"""Collective helpers: every rank sees the same result, or the same error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ChildKilled, ShapeoptError, SolveError

Value = TypeVar("Value")
Scalar = TypeVar("Scalar", bound=np.generic)


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    try:
        yield
    except BaseException as error:
        kinds = (SolveError, ChildKilled)
        kind = next((kind for kind in kinds if isinstance(error, kind)), ShapeoptError)
        text = str(error) if type(error) is kind else f"rank {comm.rank} failed with {error!r}"
        gravest = _gravest(comm.allgather((kind, text)))
        if kind is SolveError and gravest is not None and not isinstance(gravest, SolveError):
            raise gravest from error
        raise
    if (gravest := _gravest(comm.allgather(None))) is not None:
        raise gravest


def _gravest(failures: list[tuple[type[ShapeoptError], str] | None]) -> ShapeoptError | None:
    """A run goes on after a `SolveError`, which it must not if another rank has a worse one."""
    errors = [kind(text) for kind, text in filter(None, failures)]
    return min(errors, key=lambda error: isinstance(error, SolveError), default=None)


def on_root(comm: MPI.Comm, task: Callable[[], Value]) -> Value | None:
    """Run `task` on rank 0 alone; the other ranks get None."""
    with collective_errors(comm):
        result = task() if comm.rank == 0 else None
    return result


def from_root(comm: MPI.Comm, task: Callable[[], Value]) -> Value:
    """Run `task` on rank 0 and give its result to every rank."""
    result = cast(Value, on_root(comm, task))
    return result if comm.size == 1 else comm.bcast(result)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    return comm.allreduce(bool(condition), MPI.LOR)


def smallest(comm: MPI.Comm, values: Floats) -> float:
    return comm.allreduce(float(np.min(values, initial=np.inf)), MPI.MIN)


def largest(comm: MPI.Comm, values: Floats) -> float:
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def total(comm: MPI.Comm, values: Value) -> Value:
    """The elementwise sum over ranks."""
    return values if comm.size == 1 else comm.allreduce(values)


def offsets(comm: MPI.Comm, size: int) -> Ints:
    """Where each rank's entries start in the global numbering, and where the last one's end."""
    return np.concatenate([[0], np.cumsum(comm.allgather(size))])


class Exchange:
    """Access by global index to an array whose rows are spread over the ranks."""

    def __init__(self, comm: MPI.Comm, size: int, indices: Ints) -> None:
        self._comm, self._size = comm, size
        starts = offsets(comm, size)
        wanted, self._copies = np.unique(indices, return_inverse=True)
        self._cuts = np.searchsorted(wanted, starts[1:-1])
        self._count = len(wanted)
        self._is_whole = comm.size == 1 and self._count == size
        self._served = [ids - starts[comm.rank] for ids in self._swap(np.split(wanted, self._cuts))]

    def _swap(self, parts: list[NDArray[Scalar]]) -> list[NDArray[Scalar]]:
        return parts if self._comm.size == 1 else self._comm.alltoall(parts)

    def fetch_distinct(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """The rows at the distinct indices, in rising order."""
        if self._is_whole:
            return values
        return np.concatenate(self._swap([values[ids] for ids in self._served]))

    def add_distinct(self, values: Floats) -> Floats:
        """The transpose of `fetch_distinct`."""
        if self._is_whole:
            return values
        result = np.zeros((self._size, *values.shape[1:]))
        for ids, part in zip(self._served, self._swap(np.split(values, self._cuts)), strict=True):
            result[ids] += part
        return result

    def fetch(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """The rows at the indices."""
        return self.fetch_distinct(values)[self._copies]

    @property
    def columns(self) -> tuple[Ints, int]:
        """Each index's place among the distinct ones, and how many of those there are."""
        return self._copies, self._count
