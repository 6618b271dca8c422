"""Where a free boundary has corners, and which way the cost pushes them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Bools, Floats
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.vectors import angle_between, dot, norm, times, unit

# A corner stays unless the cost presses on it with this share of its usual pressure. At a tip that
# the cost wants, the pressure points outwards, or is mere discretisation error once it has formed.
LEAST_PRESSURE = 0.1
# The turn at a corner of under 70°, which has too few cells to get blunt by moving them.
SPIKE = np.radians(110)
# The share of the forces round a tip that must push one way.
_UNANIMOUS = 0.85


class Push(NamedTuple):
    """What the cost asks of each vertex.

    Attributes:
        forces: The negative gradient, over the usual pressure on the boundary.
        pinned: The vertices that no repair may move, since something else holds them.
        wall, gap: The least widths that the constraints allow.
    """

    forces: Floats
    pinned: Bools
    wall: float = 0.0
    gap: float = 0.0


class Corners:
    """A sliding plane acts as a mirror, so a boundary that meets it aslant has a corner there.

    `freedom` holds each vertex's projector onto the directions in which it may move.

    Attributes:
        turns: The angle between each vertex's facets, or 0 if it cannot move.
    """

    def __init__(self, surface: Surface, freedom: Floats) -> None:
        self.surface, self._freedom = surface, freedom
        self.movable = freedom.any(axis=(1, 2)) & (surface.measures > 0)
        means = self.admissible(surface.mean_normals)
        self.normals = unit(means)
        self.turns = self.movable * 2 * np.arccos(np.minimum(norm(means), 1))

    def admissible(self, vectors: Floats) -> Floats:
        return times(self._freedom, vectors)

    @cached_property
    def areas(self) -> Floats:
        return self.admissible(self.surface.vertex_areas)

    @cached_property
    def pulls(self) -> Floats:
        """From each vertex to the middle of its neighbours."""
        links, points = self.surface.links, self.surface.points
        middles = links @ points / np.maximum(links.sum(axis=1), 1)[:, None]
        return self.admissible(middles - points)

    @property
    def bends(self) -> Floats:
        """1 where smoothing would move a vertex along its normal, and −1 where against it."""
        return np.sign(dot(self.pulls, self.normals))

    def _over_two_rings(self, values: Floats) -> Floats:
        """The force on one vertex is rough, so forces are summed over its neighbours."""
        for _ in range(2):
            values = values + self.surface.links @ values
        return values

    def doubtful_tips(self, forces: Floats) -> Bools:
        """The sharp tips that point into the mesh, unless all forces there push them back.

        The state is singular there, as at a trailing edge, so the gradient may ask for thinner
        flanks while the tip itself is wanted. The normals must point out of the mesh.
        """
        if not (tips := self.turns > SPIKE).any():
            return tips
        net, whole = self._over_two_rings(
            np.column_stack([dot(forces, self.normals), norm(forces)])
        ).T
        return tips & (self.bends > 0) & (net < _UNANIMOUS * whole)

    def pressures(self, forces: Floats) -> Floats:
        """Along the normals."""
        sums = self._over_two_rings(np.column_stack([dot(forces, self.normals), norm(self.areas)]))
        return sums[:, 0] / np.maximum(sums[:, 1], 1e-200)

    @cached_property
    def _sharp(self) -> Floats:
        return self.bends * (self.turns > FEATURE_ANGLE)

    @cached_property
    def _defects(self) -> Floats:
        """In 3D, the Gaussian curvature at each vertex: what its angles lack of a full turn."""
        surface = self.surface
        corners = surface.points[surface.facets]
        ahead, behind = (unit(np.roll(corners, shift, axis=1) - corners) for shift in (-1, 1))
        angles = np.bincount(
            surface.facets.ravel(), angle_between(ahead, behind).ravel(), len(self.turns)
        )
        inner = np.diff(surface.incidence.indptr) == np.diff(surface.links.indptr)
        return (2 * np.pi - angles) * (inner & (angles > 0))

    def unwanted(self, pressures: Floats, least: float = LEAST_PRESSURE) -> Bools:
        """The corners that these pressures push in."""
        return self._sharp * pressures > least

    @cached_property
    def jagged(self) -> Bools:
        """The corners that their neighbours undo. No cost asks for those, but its errors do."""
        links, sharp = self.surface.links, self._sharp
        if self.surface.dimension == 1:
            return (sharp != 0) & (np.abs(links @ sharp + sharp) < links @ np.abs(sharp) + 1)
        defects = self._defects
        undone = links @ np.minimum(defects, 0) < -defects * 0.5
        return (sharp != 0) & (defects > FEATURE_ANGLE) & undone
