"""Rounding off the kinks of a free boundary that have grown too fine for its cells."""

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats
from shapeopt.mesh.surface import Surface

_KINK = np.radians(50)
_MOST_SWEEPS = 30
# How many cells away from a collapsing one a kink may be.
_REACH = 2


def rounded(surface: Surface, freedom: Floats, collapsing: Bools) -> Floats:
    """The points after smoothing around the kinks that lie near `collapsing` vertices.

    A spike of a cell or two barely changes the cost, so no gradient removes it, and yet it blocks
    every step. Corners whose cells are sound are left alone.
    """
    count = len(surface.points)
    links = sp.coo_array((np.ones(len(surface.edges)), tuple(surface.edges.T)), (count, count))
    links = (links + links.T).tocsr()

    def widened(vertices: Bools) -> Bools:
        return vertices | (links @ vertices > 0)

    suspects = collapsing
    for _ in range(_REACH):
        suspects = widened(suspects)
    movable = freedom.any(axis=(1, 2))
    for _ in range(_MOST_SWEEPS):
        kinks = suspects & movable & (surface.turns > _KINK)
        if not kinks.any():
            break
        pull = links @ surface.points / links.sum(axis=1)[:, None] - surface.points
        moves = 0.5 * np.einsum("ijk,ik->ij", freedom, pull) * widened(kinks)[:, None]
        surface = surface.at(surface.points + moves)
        suspects = suspects | widened(kinks) if surface.dimension == 1 else suspects
    return surface.points
