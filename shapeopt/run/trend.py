"""Whether a run's last steps still gain anything that the mesh can tell."""

from dataclasses import dataclass
from itertools import pairwise, takewhile
from statistics import linear_regression, median, stdev

# The state solves over which a gain is measured: enough for BFGS to get over a flat stretch.
_WINDOW = 10
# Constraints get steps of their own when this many others bring them less than 1% closer.
_PATIENCE = 12
# Enough for either of those, and for three new meshes that follow each other closely.
_KEPT = 60
# In resolutions. A new mesh commonly takes back a few.
_SETBACK = 20
# Steps creep along an obstacle if they gain this share of what earlier ones would there.
_CREEP = 0.05


@dataclass(frozen=True)
class Sample:
    """One history row, with the numbers of its `Optimality`.

    Attributes:
        fresh: Whether it is the first on a remade mesh.
        obstacle: What cut the step that led here short and is still in the way, or "".
        wavering: Whether the shape presses on a least width, and is only a little off it.
    """

    solves: int
    lagrangian: float
    gradient_norm: float
    resolution: float
    violation: float
    fresh: bool
    obstacle: str
    wavering: bool = False


@dataclass(frozen=True)
class Stall:
    """The last steps gained less than `resolution`. With an `obstacle`, that is why."""

    resolution: float
    obstacle: str


class Trend:
    """The latest rows on the present level of refinement."""

    def __init__(self, samples: list[Sample] | None = None) -> None:
        self.samples = samples or []

    def add(self, sample: Sample) -> None:
        self.samples = [*self.samples, sample][-_KEPT:]

    def is_set_back_by(self, sample: Sample) -> bool:
        """Whether a new mesh has lost so much that the earlier rows no longer tell what is left."""
        if not (sample.fresh and self.samples):
            return False
        before = self.samples[-1]
        return sample.lagrangian - before.lagrangian > _SETBACK * before.resolution > 0

    @property
    def constraints_lag(self) -> bool:
        """Whether they have been clearly broken for long, and come no closer."""
        violations = [sample.violation for sample in self.samples[-1 - _PATIENCE :]]
        return len(violations) > _PATIENCE and min(violations) > 0.99 * violations[0] > 1e3

    @property
    def stall(self) -> Stall | None:
        """None while the run gains, or if it is unclear whether an obstacle keeps it from that."""
        samples = self.samples
        start = sum(sample.solves <= samples[-1].solves - _WINDOW for sample in samples) - 1
        if start < 0:
            return None
        if resolution := self._wavers():
            return Stall(resolution, "")
        # While the gradient falls, `rtol` is within reach.
        earlier, latest = (
            min(s.gradient_norm for s in p) for p in (samples[: start + 1], samples[-3:])
        )
        if latest < earlier / 2:
            return None
        if not (resolution := self._unresolved(start) or self._creep(start)):
            return None
        if not any(sample.obstacle for sample in samples[start + 1 :]):
            return Stall(resolution, "")
        return (
            Stall(resolution, samples[-1].obstacle)
            if all(s.obstacle for s in samples[-3:])
            else None
        )

    def _wavers(self) -> float:
        """How far the Lagrangian scatters, if that is all that it does; else 0.

        Each step mends some widths and breaks others, so it never comes to rest.
        """
        samples = list(takewhile(lambda sample: sample.wavering, reversed(self.samples)))
        recent = [s.lagrangian for s in samples if s.solves > samples[0].solves - _WINDOW]
        earlier = [s.lagrangian for s in samples[len(recent) : 2 * len(recent)]]
        if not 3 <= len(recent) == len(earlier):
            return 0.0
        resolution = min(sample.resolution for sample in samples[: len(recent)])
        return max(resolution, stdev(recent)) * (median(earlier) - median(recent) <= resolution)

    def _creep(self, start: int) -> float:
        """A bound on the gain since `start`, if an obstacle has kept it that small; else 0."""
        samples, count = self.samples, len(self.samples) - 1 - start
        if not all(sample.obstacle and not sample.fresh for sample in samples[start + 1 :]):
            return 0.0
        norm = min(sample.gradient_norm for sample in samples[start:])
        least = _CREEP * max(
            (a.lagrangian - b.lagrangian) * (norm / (max(a.gradient_norm, norm) or 1)) ** 2
            for a, b in zip(samples, samples[count:], strict=False)
        )
        return least if abs(samples[start].lagrangian - samples[-1].lagrangian) < least else 0.0

    def _unresolved(self, start: int) -> float:
        """What the mesh can tell, if the Lagrangian has changed by less since `start`; else 0."""
        samples, last = self.samples, self.samples[-1]
        # The least, since a passing peak of stress would pass for a large error.
        resolution = min(sample.resolution for sample in samples[start:])
        values = [sample.lagrangian for sample in samples[start:]]
        # With a constraint on the state the values scatter, so the gain is that of a fitted line.
        solves = [sample.solves for sample in samples[start:]]
        gain = abs(linear_regression(solves, values).slope) * _WINDOW
        if gain <= resolution and max(values) - min(values) <= 2 * resolution:
            return resolution
        # Steps also fit the shape to its cells' errors, which each new mesh takes back. So new
        # meshes are compared with each other, and what they take back is the size of those errors.
        fresh = [k for k, sample in enumerate(samples) if sample.fresh][:-2]
        if not (last.fresh and (before := [k for k in fresh if k <= start])):
            return 0.0
        window = samples[before[-1] :]
        jumps = sorted(b.lagrangian - a.lagrangian for a, b in pairwise(window) if b.fresh)
        resolution = max(resolution, jumps[(len(jumps) - 1) // 2])
        return resolution if abs(window[0].lagrangian - last.lagrangian) <= resolution else 0.0
