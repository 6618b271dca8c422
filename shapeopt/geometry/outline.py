"""A polyline as CAD programs want it: straight lines and smooth splines that meet at corners."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.crossing import crossing_facets
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE, FLAT_ANGLE
from shapeopt.geometry.spline_fit import arc_shares, fit_spline
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.vectors import angle_between, norm, unit

# A smaller turn than the feature angle is a corner too if it is this many times its neighbours'.
_KINK, _KINK_RATIO = np.radians(10), 5
# Of a side's length: a side this near its chord is straight, and no default tolerance is smaller.
_STRAIGHT = 1e-5
# Of the outline's extent: the finest tolerance.
_FINEST = 1e-9
_MOST_TIGHTENINGS = 12


@dataclass(frozen=True)
class Side:
    """From one corner to the next, or right round a smooth loop.

    Attributes:
        vertices: The mesh's points along it.
        curve: On [0, 1], of degree 1 if the side is straight, and otherwise of degree 3.
        deviation: A bound on the distance between the curve and the mesh's edges.
        bulge: About how far a smooth curve through the vertices is from the edges.
    """

    vertices: Floats
    patch: int
    periodic: bool
    curve: BSpline
    deviation: float
    bulge: float

    @property
    def straight(self) -> bool:
        return self.curve.k == 1


@dataclass(frozen=True)
class Chain:
    sides: list[Side]
    closed: bool

    @property
    def vertices(self) -> Floats:
        return np.concatenate([self.sides[0].vertices[:1], *(s.vertices[1:] for s in self.sides)])


def chains_of(surface: Surface) -> list[tuple[Ints, Ints]]:
    """The vertices and facets along each piece. A closed piece ends with its first vertex."""
    onward = defaultdict(list)
    for facet, (start, end) in enumerate(surface.facets.tolist()):
        onward[start].append((end, facet))
    leaving, arriving = (np.bincount(v, minlength=len(surface.points)) for v in surface.facets.T)
    chains = []
    for start in [*np.flatnonzero(leaving > arriving).tolist(), *sorted(onward)]:
        while onward[start]:
            steps = [onward[start].pop()]
            while onward[steps[-1][0]]:
                steps.append(onward[steps[-1][0]].pop())
            ends, facets = np.transpose(steps)
            chains.append((np.concatenate([[start], ends]), facets))
    return chains


def fit_outline(surface: Surface, patches: Ints, tolerance: float | None) -> list[Chain]:
    """Sides also end where the facets' `patches` change. The default tolerance is their bulge."""
    finest = _FINEST * np.ptp(surface.points, axis=0).max()
    if tolerance is not None and tolerance < finest:
        raise ShapeoptError(
            f"The tolerance {tolerance:g} is lost in rounding. Give at least {1.1 * finest:.2g}."
        )
    branches = np.bincount(surface.facets.ravel()) > 2
    chains = []
    for vertices, facets in chains_of(surface):
        closed = bool(vertices[0] == vertices[-1])
        corners = _corners(surface.points[vertices], patches[facets], closed)
        corners |= branches[vertices[:-1]]
        if closed:
            first = corners.argmax()
            facets, corners = np.roll(facets, -first), np.roll(corners, -first)
            vertices = np.append(np.roll(vertices[:-1], -first), vertices[first])
        cuts, periodic = [0, *np.flatnonzero(corners[1:]) + 1, len(facets)], not corners.any()
        sides = [
            _side(surface.points[vertices[a : b + 1]], int(patches[facets[a]]), periodic, tolerance)
            for a, b in pairwise(cuts)
        ]
        chains.append(Chain(sides, closed))
    _part_crossing_sides(chains, finest)
    return chains


def _turns(points: Floats) -> Floats:
    """At the start of each segment, as if the last one led to the first."""
    directions = unit(np.diff(points, axis=0))
    return angle_between(np.roll(directions, 1, axis=0), directions)


def _corners(points: Floats, patches: Ints, closed: bool) -> Bools:
    """Whether a side starts with each segment."""
    turns = _turns(points)
    if not closed:
        turns[0] = np.pi
    gentle = np.where(turns > FEATURE_ANGLE, 0, turns)
    beside = np.maximum(np.roll(gentle, 1), np.roll(gentle, -1))
    corners = (turns > FEATURE_ANGLE) | (turns > np.maximum(_KINK, _KINK_RATIO * beside))
    in_line = turns < FLAT_ANGLE
    corners |= ~in_line & (np.roll(in_line, 1) | np.roll(in_line, -1))
    return corners | (patches != np.roll(patches, 1))


def _side(points: Floats, patch: int, periodic: bool, tolerance: float | None) -> Side:
    lengths, chord = norm(np.diff(points, axis=0)), points[-1] - points[0]
    # The sagitta of each edge, on the circle through it and the next vertex.
    longer = np.maximum(lengths[1:], lengths[:-1])
    sagittas = _turns(points)[1:] * longer**2 / (4 * (lengths[1:] + lengths[:-1]))
    bulge, least = float(sagittas.max(initial=0)), _STRAIGHT * lengths.sum()
    tolerance = max(bulge, least) if tolerance is None else tolerance
    off_chord = float(norm(points - points[0] - arc_shares(points)[:, None] * chord).max())
    if off_chord <= min(tolerance, least):
        return Side(points, patch, False, BSpline([0, 0, 1, 1], points[[0, -1]], 1), off_chord, 0)
    return Side(points, patch, periodic, *fit_spline(points, tolerance, periodic), bulge)


def _part_crossing_sides(chains: list[Chain], finest: float) -> None:
    """At a sharp tip or a thin wall, two splines can cross though each is within the tolerance."""
    places = [(chain.sides, k) for chain in chains for k in range(len(chain.sides))]
    for _ in range(_MOST_TIGHTENINGS):
        samples = [_samples(sides[k]) for sides, k in places]
        owners = np.repeat(np.arange(len(places)), [len(points) for points in samples])
        starts = np.flatnonzero(owners[1:] == owners[:-1])
        segments = np.column_stack([starts, starts + 1])
        pairs = crossing_facets(np.concatenate(samples), segments, np.arange(len(segments)))
        crossing = [places[owner] for owner in np.unique(owners[starts[pairs]])]
        if not crossing:
            return
        for sides, k in crossing:
            old = sides[k]
            sides[k] = _side(old.vertices, old.patch, old.periodic, max(old.deviation / 2, finest))
    near = np.concatenate(samples)[starts[pairs[0, 0]]]
    raise ShapeoptError(
        f"The outline crosses itself near {np.round(near, 6).tolist()}. Give a smaller tolerance, "
        "or write the sides of a slit to separate files."
    )


def _samples(side: Side) -> Floats:
    grid = np.union1d(arc_shares(side.vertices).round(12), side.curve.t.round(12))
    shares = (grid[:-1, None] + np.diff(grid)[:, None] * np.arange(4) / 4).ravel()
    # Two curves that leave a tip the wrong way round cross very near it.
    tips = 0.5 ** np.arange(3, 9)
    return side.curve(np.unique([*shares, *(grid[1] * tips), *(1 - (1 - grid[-2]) * tips), 1]))
