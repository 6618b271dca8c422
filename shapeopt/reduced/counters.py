"""What a run has spent."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from shapeopt.status import doing


@dataclass
class Counters:
    """`weighted_solves` sums the vertex counts of all state solves; `seconds` is by activity."""

    state_solves: int = 0
    weighted_solves: float = 0.0
    hessian_products: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @contextmanager
    def solving(self, vertices: int) -> Iterator[None]:
        """Counts the block as one solve of the states, on meshes with that many vertices."""
        self.state_solves += 1
        self.weighted_solves += vertices
        with self.timing("states"):
            yield

    @contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        """Charges the block's time to `activity`, less what inner blocks charge to others."""
        started, charged = time.perf_counter(), sum(self.seconds.values())
        try:
            with doing(activity):
                yield
        finally:
            spent = time.perf_counter() - started - (sum(self.seconds.values()) - charged)
            self.seconds[activity] = self.seconds.get(activity, 0.0) + spent
