"""Cutting off the corners that the cost wants gone, as part of a step.

Under an even pressure the sides of a corner of angle θ move in by δ, and its tip should retreat by
δ / sin(θ/2). A smooth step cannot do that, so the tip would lag and sharpen into a spike.
"""

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.design.shape import Shape
from shapeopt.geometry.corners import LEAST_PRESSURE, SPIKE, Corners, Push
from shapeopt.geometry.vectors import dot
from shapeopt.preconditioners.support import SparseInverse

# A vertex counts more and more as a corner as its facets' turn grows between these angles.
_TURNS = np.radians([20, 40])
# A smooth shape on a coarse mesh turns that much everywhere, so a corner must also exceed the
# median turn by this factor.
_STANDING_OUT = 3
# From this share of the usual pressure on, a corner is cut in full.
_FULL_PRESSURE = 0.5
# The cut's radius, in steps, and at least in cells.
_STRIDES, _CELLS = 0.5, 1.5


def corner_cut(shape: Shape, push: Push, stride: float) -> Floats:
    """A displacement that lowers the cost: one implicit step of smoothing at the corners."""
    corners, forces = _corners(shape, push), push.forces
    coarseness = max(1.0, _STANDING_OUT * float(np.median(corners.turns)) / _TURNS[0])
    surface, sharpness = corners.surface, np.interp(corners.turns, coarseness * _TURNS, [0, 1])
    if not sharpness.any():
        return np.zeros_like(forces)
    degrees = surface.links.sum(axis=1)
    pulls = corners.normals * (degrees * dot(corners.normals, corners.pulls))[:, None]
    cells = np.maximum(_STRIDES * stride / surface.measures ** (1 / surface.dimension), _CELLS)
    screening = degrees / (2 * surface.dimension * cells**2)
    smooth = SparseInverse(sp.diags_array(degrees + screening) - surface.links, ~corners.movable)

    # What each corner's cut alone would gain, over the volume that it would sweep.
    gains, volumes = dot(smooth(forces), pulls), np.abs(dot(smooth(corners.areas), pulls))
    pressures = gains / np.maximum(volumes, 1e-200)
    shares = sharpness * np.interp(pressures, [LEAST_PRESSURE, _FULL_PRESSURE], [0, 1])
    return corners.admissible(smooth(shares[:, None] * pulls))


def has_spike(shape: Shape, push: Push) -> bool:
    """Whether the cost wants a corner gone that only a repair can remove."""
    corners = _corners(shape, push)
    if not (sharp := corners.turns > SPIKE).any():
        return False
    pushed = corners.unwanted(corners.pressures(push.forces), _FULL_PRESSURE)
    return bool((pushed | corners.jagged)[sharp].any())


def _corners(shape: Shape, push: Push) -> Corners:
    return Corners(shape.surface, shape.freedom * ~push.pinned[:, None, None])
