"""Volume agglomeration of dual cells (Courty and Dervieux, section 4).

Cells fuse around an independent set of seeds, picked by pseudo-random keys that do not depend on
the partition. A cell waits while others are much smaller, so that on a graded mesh each level
has one length scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.surface import range_projectors
from shapeopt.parallel import Exchange, anywhere, offsets, smallest, total
from shapeopt.preconditioners.support import Support
from shapeopt.solvers.graph import Graph, RowMatrix

# Cells this many times the smallest one's size wait. No regular mesh has this ratio exactly.
_SIZE_SPREAD = 2.13
# Cells whose normals have a smaller cosine never fuse.
_CREASE_COSINE = 0.3
# A cell is too small to be left alone below this fraction of the size at which cells wait.
_SMALL = 0.61


@dataclass(frozen=True)
class Level:
    """The cells of one level. Fixed vertices are cells without neighbours, on level 0 alone.

    `scale` is the typical size of the cells that fusing has just made. For a displacement,
    `planes` holds the projector onto the normals of the sliding planes that each cell touches.
    """

    graph: Graph
    measures: Floats
    sizes: Floats
    size_limits: Floats
    scale: float
    area_normals: Floats | None
    beside_fixed: Bools
    planes: Floats | None
    keys: Ints


@dataclass(frozen=True)
class Transfer:
    """The smoothed prolongation Lˢ P from a level to the next finer one (eq. 12 and 16).

    `mirror` is the part of L that makes a displacement's component across a plane fade towards it.
    """

    injection: RowMatrix
    smoother: RowMatrix
    mirror: Floats | None
    sweeps: int

    def prolong(self, coarse: Floats) -> Floats:
        values = self.injection.times(coarse)
        for _ in range(self.sweeps):
            values = self.smoother.times(values) - self._mirrored(values)
        return values

    def restrict(self, dual: Floats) -> Floats:
        for _ in range(self.sweeps):
            dual = self.smoother.transpose_times(dual) - self._mirrored(dual)
        return self.injection.transpose_times(dual)

    def _mirrored(self, values: Floats) -> Floats | float:
        return 0.0 if self.mirror is None else self.mirror @ values


@dataclass(frozen=True)
class Hierarchy:
    """`transfers[k]` joins `levels[k]` to the coarser `levels[k + 1]`.

    `averages` are the same transfers without the fading at fixed ends, so they keep constants.
    """

    levels: list[Level]
    transfers: list[Transfer]
    averages: list[Transfer]
    fixed: Bools

    @cached_property
    def masses(self) -> list[Floats]:
        return self.moments(np.ones(len(self.fixed)))

    def through(self, level: int, dual: Floats) -> Floats:
        """Tₖ Mₖ⁻¹ Tₖᵀ: the gradient within the span of one level's basis functions."""
        values = (dual.T * ~self.fixed).T
        for transfer in self.transfers[:level]:
            values = transfer.restrict(values)
        values = (values.T / self.masses[level]).T
        for transfer in reversed(self.transfers[:level]):
            values = transfer.prolong(values)
        return (values.T * ~self.fixed).T

    def moments(self, densities: Floats) -> list[Floats]:
        """For each level, the integrals of vertex values against its smoothed basis functions."""
        moments: list[Floats] = [(densities.T * self.levels[0].measures).T]
        for average in self.averages:
            moments.append(average.restrict(moments[-1]))
        return moments


def agglomerate(
    support: Support,
    *,
    theta: float,
    sweeps: int,
    coarsest: float,
    creases: bool,
    planes: Floats | None = None,
    absorb: bool = False,
    by_distance: bool = False,
    choose_parents: Callable[[Level, Bools, Bools], tuple[Ints, Bools]] | None = None,
) -> Hierarchy:
    """Coarsen until cells measure `coarsest` times their piece's diameter.

    With `absorb`, no small cell is left alone between large ones, where it would block the
    smoother and leave a step in their basis functions. `choose_parents` replaces the choice of the
    cells that fuse, for analysis on regular grids.
    """
    level = _finest_level(support, coarsest, creases, planes)
    hierarchy = Hierarchy([level], [], [], support.fixed)
    absent = support.fixed
    threshold = 0.0
    while True:
        growing = ~absent & (level.sizes < level.size_limits)
        least = smallest(support.comm, level.sizes[growing])
        threshold = max(2 * threshold, _SIZE_SPREAD * least)
        active = growing & (level.sizes < threshold)
        parents, seeds = (choose_parents or _choose_parents)(level, active, absent)
        if absorb:
            small = active & (level.sizes < _SMALL * np.minimum(threshold, level.size_limits))
            parents, seeds = _absorb_lone_cells(level, parents, seeds, small)
        if not anywhere(support.comm, (~seeds & ~absent).any()):
            if anywhere(support.comm, (growing & ~active).any()):
                continue
            return hierarchy
        coarse, injection = _fuse(level, parents, seeds, active, support.dimension)
        # Cells that are still waiting are smoothed less, as diffusion for a given time would.
        strength = theta * ~absent * np.minimum(threshold / level.sizes, 1) ** 2
        weights, own = _distance_weights(level) if by_distance else _measure_weights(level)
        ghosts = support.dimension * own
        finest = not hierarchy.transfers
        smoother, share = _smoother(level, weights, strength, ghosts * level.beside_fixed, finest)
        mirror = None
        if level.planes is not None:
            mirror = np.minimum(2 * share * ghosts, 0.7)[:, None, None] * level.planes
        hierarchy.transfers.append(Transfer(injection, smoother, mirror, sweeps))
        average, _ = _smoother(level, weights, strength, 0 * ghosts, finest)
        hierarchy.averages.append(Transfer(injection, average, None, sweeps))
        hierarchy.levels.append(level := coarse)
        absent = np.zeros(level.graph.size, bool)


def _finest_level(support: Support, coarsest: float, creases: bool, planes: Floats | None) -> Level:
    whole = Graph(support.comm, len(support.measures), support.edges)
    far_fixed = whole.across(support.fixed)
    kept = ~far_fixed & ~support.fixed[whole.rows]
    edges = np.column_stack([whole.indices[whole.rows], whole.columns])[kept]
    normals = support.normals if creases else None
    return Level(
        graph=Graph(support.comm, whole.size, edges),
        measures=support.measures,
        sizes=support.measures ** (1 / support.dimension),
        # Just under the round number, which the cells of a regular mesh can hit exactly.
        size_limits=(1 - 1e-6) * coarsest * support.diameters,
        scale=0.0,
        area_normals=None if normals is None else normals * support.measures[:, None],
        beside_fixed=whole.sum(far_fixed) > 0,
        planes=planes,
        keys=_scramble(support.keys),
    )


def _scramble(keys: Ints) -> Ints:
    """Non-negative pseudo-random integers, by the SplitMix64 finaliser."""
    bits = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(2)).astype(np.int64)


def _cosines(level: Level) -> Floats:
    """For each edge, the cosine between its two cells' normals."""
    graph = level.graph
    if level.area_normals is None:
        return np.ones(len(graph.rows))
    lengths = np.linalg.norm(level.area_normals, axis=1, keepdims=True)
    normals = level.area_normals / np.maximum(lengths, np.finfo(float).tiny)
    cosines = np.einsum("ij,ij->i", normals[graph.rows], graph.across(normals))
    return np.where(graph.loops, 1.0, cosines)


def _choose_parents(level: Level, active: Bools, absent: Bools) -> tuple[Ints, Bools]:
    """Each cell's index on the next level (-1 if absent), and the cells that seed that level."""
    graph, keys = level.graph, level.keys
    joinable = active[graph.rows] & graph.across(active) & (_cosines(level) > _CREASE_COSINE)
    joinable |= graph.loops
    far_keys = graph.across(keys)
    seeds = np.zeros(graph.size, bool)
    undecided = ~absent
    while anywhere(graph.comm, undecided.any()):
        seeds |= undecided & (keys == graph.largest(far_keys, joinable & graph.across(undecided)))
        undecided &= graph.sum(joinable & graph.across(seeds)) == 0

    # Joining the seed that has the fewest neighbours to itself evens out the cells' sizes.
    to_seed = joinable & graph.across(seeds)
    sure = graph.sum(joinable & graph.across(graph.sum(to_seed) == 1)).astype(np.int64)
    appeal = graph.across(((63 - np.minimum(sure, 63)) << 56) | (keys >> 6))
    chosen = to_seed & (appeal == graph.largest(appeal, to_seed)[graph.rows])
    numbers = offsets(graph.comm, int(seeds.sum()))[graph.comm.rank] + np.cumsum(seeds) - 1
    return np.where(seeds, numbers, graph.largest(graph.across(numbers), chosen)), seeds


def _absorb_lone_cells(
    level: Level, parents: Ints, seeds: Bools, small: Bools
) -> tuple[Ints, Bools]:
    """Each small cell that nothing has joined goes to its neighbour with the fewest children."""
    graph = level.graph
    siblings = graph.sum(graph.across(parents) == parents[graph.rows]).astype(np.int64)
    lone = small & seeds & (siblings == 1)
    hosts = ~graph.across(lone) & (_cosines(level) > _CREASE_COSINE)
    appeal = graph.across(((63 - np.minimum(siblings, 63)) << 56) | (level.keys >> 6))
    chosen = hosts & (appeal == graph.largest(appeal, hosts)[graph.rows])
    adopted = graph.largest(graph.across(parents), chosen)
    moving = lone & (adopted >= 0)
    parents = np.where(moving, adopted, parents)

    remaining = seeds & ~moving
    numbers = offsets(graph.comm, int(remaining.sum()))[graph.comm.rank] + np.cumsum(remaining) - 1
    present = parents >= 0
    parents[present] = Exchange(graph.comm, int(seeds.sum()), parents[present]).fetch(
        numbers[seeds]
    )
    return parents, remaining


def _fuse(
    level: Level, parents: Ints, seeds: Bools, active: Bools, dimension: int
) -> tuple[Level, RowMatrix]:
    graph, count = level.graph, int(seeds.sum())
    children = np.flatnonzero(parents >= 0)
    exchange = Exchange(graph.comm, count, parents[children])
    injection = RowMatrix(exchange, graph.size, children, np.ones(len(children)))
    edges = np.column_stack([parents[graph.rows], graph.across(parents)])
    measures = injection.transpose_times(level.measures)
    normals, planes = level.area_normals, level.planes
    if planes is not None:
        planes = range_projectors(injection.transpose_times(planes), 1e-8)
    grown = measures[injection.transpose_times(active * 1.0) > 0]
    mean_measure = total(graph.comm, grown.sum()) / total(graph.comm, len(grown))
    coarse = Level(
        graph=Graph(graph.comm, count, edges[edges[:, 0] < edges[:, 1]]),
        measures=measures,
        sizes=measures ** (1 / dimension),
        size_limits=level.size_limits[seeds],
        scale=max(level.scale, mean_measure ** (1 / dimension)),
        planes=planes,
        area_normals=None if normals is None else injection.transpose_times(normals),
        beside_fixed=injection.transpose_times(level.beside_fixed * 1.0) > 0,
        keys=_scramble(level.keys[seeds]),
    )
    return coarse, injection


def _measure_weights(level: Level) -> tuple[Floats, Floats]:
    """By edge, those of eq. 14 with the crease weights of eq. 22; and each cell's own."""
    return level.graph.across(level.measures) * np.maximum(_cosines(level), 0), level.measures


def _distance_weights(level: Level) -> tuple[Floats, Floats]:
    """These keep linear functions on uneven cells. Measures do not, and their errors compound from
    level to level into a rough strain."""
    graph = level.graph
    distances = (level.sizes[graph.rows] + graph.across(level.sizes)) / 2
    cosines = _cosines(level)
    # The thin cell on a crease follows both sides, and must not carry one's values to the other.
    smaller = np.minimum(graph.across(level.measures) / level.measures[graph.rows], 1)
    shares = np.where(cosines > _CREASE_COSINE, 1, smaller)
    return shares * np.maximum(cosines, 0) / distances, 1 / level.sizes


def _smoother(
    level: Level, weights: Floats, theta: Floats, ghosts: Floats, finest: bool
) -> tuple[RowMatrix, Floats]:
    """The averaging L of eq. 14 and 21.

    Beside a fixed end it counts in ghost cells: zero on the finest level, where they are the fixed
    vertices, and mirror images on the others. Basis functions then fall linearly to the end.
    """
    graph = level.graph
    share = theta / (graph.sum(weights) + ghosts)
    diagonal = 1 - theta - (0 if finest else share * ghosts)
    return graph.matrix(share[graph.rows] * weights + graph.loops * diagonal[graph.rows]), share
