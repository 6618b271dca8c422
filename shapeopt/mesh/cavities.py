"""The pieces of a free boundary that could shrink to nothing: holes, inclusions and bodies."""

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.mesh.surface import Surface, range_projectors
from shapeopt.mesh.vectors import dot, norm, sum_by, times

# The least volume is that of a ball of this radius, in cell sizes. Remeshing can resolve that.
_RADIUS = 0.45
# A piece that is fewer cells across than this is all corners, and has no shape to improve.
_TINY = 1.5


class Cavities:
    """The volume within each piece of `surface` that is closed, or closed off by sliding planes.

    Attributes:
        volumes: Negative where the facets face inwards.
        ratios: Each volume over the least that it may be; infinite for the other pieces.
        centres: The point of each piece's planes that is nearest its middle.
        tiny: The vertices of the pieces that have all but closed.
    """

    def __init__(self, surface: Surface, freedom: Floats, sizes: Floats) -> None:
        self._pieces = pieces = surface.pieces
        counts, dimension = np.bincount(pieces), surface.points.shape[1]

        def summed(values: Floats) -> Floats:
            return sum_by(pieces, values.reshape(len(pieces), -1), len(counts))

        held = np.eye(dimension) - freedom
        middles = summed(surface.points) / counts[:, None]
        planes = summed(held).reshape(-1, dimension, dimension)
        shifts = summed(times(held, surface.points - middles[pieces]))
        self.centres = middles + times(np.linalg.pinv(planes, 1e-9, hermitian=True), shifts)
        offsets, areas = surface.points - self.centres[pieces], surface.vertex_areas
        self._offsets = times(freedom, offsets)
        self.volumes = volumes = np.bincount(pieces, dot(offsets, areas)) / dimension

        # A piece is open if it is attached, if no point is in all its planes, or if its area does
        # not sum to zero along them.
        astray = ~freedom.any(axis=(1, 2)) | (norm(times(held, offsets)) > 1e-3 * sizes)
        net = times(np.eye(dimension) - range_projectors(planes, 1e-9), summed(areas))
        closed = np.bincount(pieces, astray) == 0
        closed &= norm(net) < 1e-6 * np.bincount(pieces, surface.measures)
        radii = _RADIUS * np.bincount(pieces, sizes) / counts
        least = (np.pi if dimension == 2 else 4 * np.pi / 3) * radii**dimension
        self.ratios = np.where(closed, np.abs(volumes) / least, np.inf)
        self.tiny = closed[pieces] & (surface.diameters < _TINY * radii[pieces] / _RADIUS)
        self._slopes = times(freedom, areas) * (np.sign(volumes) / least)[pieces, None]

    @property
    def gradients(self) -> sp.csr_array:
        """Those of the ratios, by the flattened positions."""
        rows = np.repeat(self._pieces, self._slopes.shape[1])
        return sp.csr_array((self._slopes.ravel(), (rows, np.arange(len(rows)))))

    def confining(self, projector: sp.csr_array) -> sp.csr_array:
        """A projector of flattened motions, changed so that tiny pieces only swell or shrink."""
        tiny = np.repeat(self.tiny, self._offsets.shape[1])
        if not tiny.any():
            return projector
        pieces, offsets = np.repeat(self._pieces, self._offsets.shape[1]), self._offsets.ravel()
        radial = offsets / np.sqrt(np.bincount(pieces, offsets**2))[pieces]
        swelling = sp.csr_array(
            (radial[tiny], (np.flatnonzero(tiny), pieces[tiny])), (len(tiny), len(self.ratios))
        )
        return sp.csr_array(sp.diags_array(~tiny * 1.0) @ projector + swelling @ swelling.T)
