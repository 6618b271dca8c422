"""What stands in the way of a step from one shape, as constraints on that step alone."""

import math
from itertools import compress
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats
from shapeopt.design.contacts import Contact, Contacts
from shapeopt.design.held_cells import HeldCells
from shapeopt.design.held_facets import HeldFacets
from shapeopt.design.shape import Shape
from shapeopt.design.widths import HeldWidths
from shapeopt.errors import place_in_words
from shapeopt.geometry.cavities import Cavities, Cavity
from shapeopt.geometry.clearance import ROUND
from shapeopt.geometry.vectors import norm
from shapeopt.optimizers.objective import Obstacles
from shapeopt.reduced.counters import Counters

# Each obstacle has a ratio, which a linearised step keeps at 1 or above. Within this band of 1 it
# counts as reached, and below the band a trial is corrected for what linearising has missed.
_BAND = 0.1
# Each held cell costs a solve with the extension. If this many do not do, the step is too long.
_CELLS_AT_ONCE, _MOST_CELLS, _MOST_PAIRS = 24, 96, 48
_CONTACT, _HOLE, _CELL, _FACET, _WIDTH, _KINK = range(6)
# The user's own limits are aimed at exactly, and are met from this ratio on. They count as reached
# as far above 1. Their violation counts in units of which a thousand make another such margin.
_MET, _TOLERANCE = 0.99, 1e-5
# In cell sizes: how far a step need move the vertices of one that is broken.
_PUSH = 0.7
# A penalty is exact if it exceeds the multipliers.
_SETBACK = 2.0
# In cell sizes.
_NARROW = 1.5


class Pinch(NamedTuple):
    """A stretch of wall or gap, as the middles and the lengths of lines across it.

    Attributes:
        force: What the Lagrangian would gain if it had no width, to first order.
        is_required: Whether a constraint holds it open, and not the size of the cells.
    """

    middles: Floats
    widths: Floats
    force: float
    is_required: bool = False


class Required(Protocol):
    """Obstacles that stand for a constraint of the problem. Each row has a ratio and a place.

    A step mends a broken row by moving its vertices as far as `push`, or else by part of a cell.
    """

    name: str
    ratios: Floats
    places: Floats
    push: float

    def gradients(self) -> sp.csr_array: ...
    def ratios_now(self) -> Floats: ...
    def in_words(self, row: int) -> str: ...


class ShapeObstacles(Obstacles):
    """The contacts near the shape as it stands, and its holes; then what trials run into.

    `jacobian` takes design vectors to the free boundary's displacement.
    """

    def __init__(
        self,
        shape: Shape,
        contacts: Contacts,
        required: list[Required],
        jacobian: sp.csr_array | Floats,
        counters: Counters,
    ) -> None:
        self._shape, self._contacts, self._jacobian = shape, contacts, jacobian
        self._counters = counters
        self._points = shape.mesh.coordinates.dat.data_ro_with_halos.copy()
        self._cells, self._facets = HeldCells(shape), HeldFacets(shape, shape.skeleton_points())
        self._kinds, self._ratios = np.zeros(0, int), np.zeros(0)
        self.gradients = sp.csr_array((0, jacobian.shape[1]))
        self._near, ratios = contacts.near()
        if len(ratios):
            self._add(_CONTACT, ratios, contacts.gradients(self._near, ratios))
        self.cavities = Cavities(shape.surface, shape.freedom, shape.free_sizes)
        if holes := self.cavities.members:
            self._add(_HOLE, np.array([hole.ratio for hole in holes]), self.cavities.gradients)
        self.required = [rows for rows in required if len(rows.ratios)]
        self._required_rows: list[slice] = []
        for rows in self.required:
            start, gradients = len(self._ratios), rows.gradients()
            self._required_rows.append(slice(start, start + len(rows.ratios)))
            moves = np.maximum(_PUSH * shape.free_sizes, rows.push).repeat(shape.start.shape[1])
            within_reach = np.sqrt((gradients * gradients) @ moves**2)
            kind = _WIDTH if isinstance(rows, HeldWidths) else _KINK
            self._add(kind, np.maximum(rows.ratios, 1 - within_reach), gradients)

    def _add(self, kind: int, ratios: Floats, gradients: sp.csr_array | Floats) -> None:
        self._kinds = np.append(self._kinds, np.full(len(ratios), kind))
        self._ratios = np.append(self._ratios, ratios)
        rows = sp.csr_array(gradients @ self._jacobian)
        self.gradients = sp.vstack([self.gradients, rows], format="csr")

    @property
    def slack(self) -> Floats:
        return np.where(self.is_required, self._ratios - 1, np.maximum(self._ratios - 1, 0))

    @property
    def reached(self) -> Bools:
        return self._ratios < np.where(self.is_required, 2 - _MET, 1 + _BAND)

    @property
    def is_required(self) -> Bools:
        return self._kinds >= _WIDTH

    @property
    def is_kink(self) -> Bools:
        return self._kinds == _KINK

    def violation(self, at_trial: bool = False) -> float:
        ratios = [rows.ratios_now() if at_trial else rows.ratios for rows in self.required]
        shortfalls = np.maximum(_MET - np.concatenate([[], *ratios]), 0)
        return float(np.linalg.norm(shortfalls)) / _TOLERANCE

    @property
    def wavers(self) -> bool:
        """Whether some widths are at their least, and on the whole only a little below it."""
        return 1 - _BAND < self._mean_width < np.inf

    @property
    def is_far_too_thin(self) -> bool:
        return self._mean_width <= 1 - _BAND

    @property
    def _mean_width(self) -> float:
        """The mean ratio of the widths that are near their least or below it."""
        ratios = [rows.ratios for rows in self.required if isinstance(rows, HeldWidths)]
        near = np.concatenate([[], *(part[part < 1 + _BAND] for part in ratios)])
        return float(near.mean()) if len(near) else np.inf

    def setback(self, forces: Floats, step: Floats) -> float:
        result, shape = 0.0, self._shape
        for held, rows in zip(self.required, self._required_rows, strict=True):
            if (load := np.abs(forces[rows]).sum()) and isinstance(held, HeldWidths):
                changes = self.gradients[rows] @ step
                ratios = held.ratios, held.ratios + changes, held.ratios_now()
                before, expected, after = (np.linalg.norm(np.minimum(r - 1, 0)) for r in ratios)
                count = max(1, *((r < 1 + _BAND).sum() for r in ratios))
                # What curvature causes is of second order. The rest is rows that come and go, which
                # no shorter step would avoid.
                move = norm((self._jacobian @ step).reshape(shape.start.shape)).max()
                most = move**2 / (held.least * np.median(shape.free_sizes))
                lost = (after - max(before, expected)) / math.sqrt(count)
                result += _SETBACK * load * float(np.clip(lost, 0, most))
        return result

    def unmet(self) -> list[str]:
        size = self._shape.free_sizes.min()
        worst = [(rows, int(rows.ratios.argmin())) for rows in self.required]
        return [
            f"{rows.in_words(k)} near {place_in_words(rows.places[k].tolist(), size)}"
            for rows, k in worst
            if rows.ratios[k] < _MET - _TOLERANCE
        ]

    @property
    def holds_cells(self) -> bool:
        return self._cells.count > 0

    def widen(self) -> bool:
        if rows := self._facets.add(self._shape.crossings, _MOST_PAIRS):
            self._add(_FACET, *rows)
        elif cells := self._cells.worst(
            1 - _BAND, min(_CELLS_AT_ONCE, _MOST_CELLS - self._cells.count)
        ):
            with self._counters.timing("moving the mesh"):
                rows = self._cells.add(cells, self._points)
            self._add(_CELL, *rows)
        else:
            return False
        return True

    def margins(self) -> Floats:
        ratios, kinds, shape = np.full(len(self._ratios), np.inf), self._kinds, self._shape
        if _CONTACT in kinds:
            found, values = self._contacts.near(self._near.probes)
            ratios[np.searchsorted(self._near.probes, found.probes)] = values
        ratios[kinds == _HOLE] = [
            Cavity(shape.surface, shape.freedom, shape.free_sizes, hole.piece).ratio
            for hole in self.cavities.members
        ]
        if _CELL in kinds:
            ratios[kinds == _CELL] = self._cells.ratios()
        if _FACET in kinds:
            ratios[kinds == _FACET] = self._facets.ratios(self._shape.skeleton_points())
        # What a step misses of the required rows is left to the next one.
        return ratios - np.minimum(self._ratios, 1 - _BAND)

    def touches(self, vertices: Bools) -> bool:
        """Whether any of these free vertices is in a wall or a gap that is as thin as may be."""
        held = self._contacts.free_ends(self._near, self.reached[self._kinds == _CONTACT])
        return bool((vertices & (held | self._shape.frozen)).any())

    def necks(self, forces: Floats) -> Bools:
        """The free vertices of the rods and tunnels that the shape presses on."""
        shape = self._shape
        pressed = (forces[self._kinds == _CONTACT] != 0) & (self._near.roundness > ROUND)
        if not pressed.any():
            return shape.frozen
        # One cell from its axis takes in the whole section of a thin rod.
        zone = shape.free_near(self._contacts.middles(self._near)[pressed], 1)
        return shape.surface.bridges(zone | shape.frozen)

    def pinches(self, forces: Floats) -> list[Pinch]:
        """The walls, gaps and holes that the shape presses on, and would be rid of."""
        shape, near, found = self._shape, self._near, []
        cell = float(np.median(shape.free_sizes))
        # A step that failed may have added rows since.
        loads = np.pad(np.abs(forces), (0, len(self._kinds) - len(forces)))
        for hole, load in zip(self.cavities.members, loads[self._kinds == _HOLE], strict=True):
            if load:
                found.append(Pinch(hole.centre[None], np.array([hole.width + cell]), load))
        frozen = np.isin(self._contacts.starts(near), shape.vertices[shape.frozen])
        ours = loads[self._kinds == _CONTACT]
        if ours.any() or frozen.any():
            thin, labels = self._contacts.thin_spans(near)
            middles = self._contacts.middles(near)
            for label in np.unique(labels[thin & ((ours > 0) | frozen)]):
                rows = thin & (labels == label)
                found.append(Pinch(middles[rows], near.distances[rows], ours[rows].sum()))
        for held, own in zip(self.required, self._required_rows, strict=True):
            ours = loads[own]
            if isinstance(held, HeldWidths):
                for rows in held.stretches(ours > 0):
                    spans = held.spans
                    found.append(
                        Pinch(spans.middles[rows], spans.lengths[rows], ours[rows].sum(), True)
                    )
        return found

    def narrows(self) -> list[Pinch]:
        """The walls and gaps that are nearly as thin as may be. Their `force` only ranks them."""
        near, middles = self._near, self._contacts.middles(self._near)
        thin, labels = self._contacts.thin_spans(near, _NARROW)
        stretches = [thin & (labels == label) for label in np.unique(labels[thin])]
        return [
            Pinch(middles[rows], near.distances[rows], -near.distances[rows].min())
            for rows in stretches
        ]

    def contacts(self, forces: Floats) -> list[Contact]:
        """The places where the shape presses on a wall, a gap or a hole."""
        pressed, near = forces != 0, self._kinds == _CONTACT
        holes = compress(self.cavities.members, pressed[self._kinds == _HOLE])
        found = list(map(self._contacts.of_hole, holes))
        if pressed[near].any() or self._shape.frozen.any():
            places = self._contacts.places(self._near, pressed[near], self.reached[near])
            found += [place for place in places if not any(_is_across(h, place) for h in found)]
        return found


def _is_across(hole: Contact, place: Contact) -> bool:
    """The sides of a held hole may be held apart too, which is no second place."""
    return place.kind == "gap" and math.dist(hole.position, place.position) < hole.width / 2
