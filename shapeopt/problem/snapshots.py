"""Keeping a long tape's fields at a few steps only, and computing the others again when needed."""

from bisect import bisect_right
from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np
from checkpoint_schedules import EndReverse, Forward, Move, MultistageCheckpointSchedule, Reverse
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from shapeopt.arrays import Floats
from shapeopt.internals.garbage import collect
from shapeopt.internals.tapes import computed_fields, detach_value
from shapeopt.parallel import total

# How well a field that is computed again has to agree with the first.
_SAME = 1e-6
# Fields are freed only by a collection, which is worth its time for this many bytes on a rank.
_GARBAGE = 2e7

# Computes some outputs of a step's blocks again.
Replay = Callable[[list[Block], list[BlockVariable]], None]


class NotRepeatable(Exception):
    """A step gave another field the second time."""


class Snapshots:
    """A tape's steps, and the fields from which it can restart at no more than `most` of them.

    The number of steps is not known while they are recorded, so evenly spaced snapshots are thinned
    out as it grows. Between two of them, the way back is Griewank and Walther's binomial schedule.
    """

    def __init__(self, most: int | None) -> None:
        self.steps: list[list[Block]] = []
        self._most, self._stride, self._garbage = most, 1, 0.0
        # The steps that make and last use each field, and what its values were once forgotten.
        self._spans: dict[BlockVariable, list[int]] = {}
        self._digests: dict[BlockVariable, Floats] = {}
        # In a dict, so that all ranks go through them in one order.
        self._held: dict[BlockVariable, None] = {}

    @property
    def is_thinned(self) -> bool:
        return self._stride > 1

    @property
    def _lasting(self) -> list[int]:
        return list(range(0, len(self.steps), self._stride))

    def add(self, blocks: list[Block]) -> None:
        """A step that has been recorded."""
        step = len(self.steps)
        self.steps.append(blocks)
        if self._most is None:
            return
        for block in blocks:
            for field in filter(self._spans.__contains__, block.get_dependencies()):
                self._spans[field][1] = step
            for field in filter(detach_value, computed_fields(block)):
                self._spans[field], self._held[field] = [step, step], None
        # Half are left for the way back.
        while step >= self._most and len(self._lasting) > self._most // 2:
            self._stride *= 2
        if self.is_thinned:
            self._forget(self._lasting, recording=True)

    def _forget(self, restarts: list[int], *, recording: bool = False) -> None:
        """Keep what is made before one of these steps, and used in it or later."""
        restarts = sorted(restarts)
        for field in list(self._held):
            made, used = self._spans[field]
            if bisect_right(restarts, made) < bisect_right(restarts, used):
                continue
            # The program may yet use a function's latest value.
            if recording and field.output.block_variable is field:
                continue
            del self._held[field]
            if (value := field.checkpoint) is not None:
                if field not in self._digests:
                    self._digests[field] = _digest(value)
                field.checkpoint, comm = None, value.function_space().comm
                self._garbage += 8 * value.function_space().dim() / comm.size
                if self._garbage > _GARBAGE:
                    self._garbage = 0.0
                    collect(comm)

    def _is_forgotten(self, field: BlockVariable) -> bool:
        return field in self._digests and field not in self._held

    def _restore(self, step: int, replay: Replay) -> None:
        blocks = self.steps[step]
        missing = [f for block in blocks for f in block.get_outputs() if self._is_forgotten(f)]
        if missing:
            replay(blocks, missing)
        for field in missing:
            self._held[field] = None
            (size, first), (_, second) = self._digests[field], _digest(field.checkpoint)
            if not abs(second - first) <= _SAME * size:
                raise NotRepeatable(f"step {step + 1} gives {field.output.name()!r} other values")

    def forwards(self, replay: Replay) -> Iterator[int]:
        """The steps' numbers, each while its fields are there."""
        for step in range(len(self.steps)):
            self._restore(step, replay)
            yield step
            if self.is_thinned:
                self._forget([*self._lasting, step + 1])

    def backwards(self, replay: Replay) -> Iterator[int]:
        """The same, from the last to the first."""
        if not self.is_thinned:
            yield from reversed(range(len(self.steps)))
            return
        assert self._most is not None
        lasting = self._lasting
        for first in reversed(lasting):
            count, passing = min(self._stride, len(self.steps) - first), set[int]()
            room = max(min(self._most - len(lasting) + 1, count - 1), 1)
            for action in MultistageCheckpointSchedule(count, room, 0):
                if isinstance(action, Forward):
                    if action.write_ics:
                        passing.add(first + action.n0)
                    for step in range(first + action.n0, first + action.n1):
                        self._restore(step, replay)
                        if not action.write_adj_deps:
                            self._forget([*lasting, *passing, step + 1])
                elif isinstance(action, Reverse):
                    yield from (first + step for step in action)
                    self._forget([*lasting, *passing])
                elif isinstance(action, Move):
                    passing.remove(first + action.n)
                elif isinstance(action, EndReverse):
                    break


def _digest(field: fd.Function | fd.Cofunction) -> Floats:
    """The size of the values, and a sum that changes with any of them."""
    values = np.concatenate([part.data_ro.ravel() for part in field.dat])
    weights = 2 + np.sin(np.arange(len(values), dtype=float))
    return total(field.function_space().comm, np.array([np.abs(values).sum(), weights @ values]))
