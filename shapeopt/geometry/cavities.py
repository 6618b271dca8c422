"""The pieces of a free boundary that could shrink to nothing: holes, inclusions and bodies."""

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.geometry.surface import Surface, range_projectors
from shapeopt.geometry.vectors import dot, norm, times

# The least volume is that of a ball of this radius, in cell sizes. Remeshing can resolve that.
_RADIUS = 0.45
# In cell sizes across. A tiny piece is all corners, and has no shape to improve. A large one cannot
# close within a step, since its cells would collapse first.
_TINY, _LARGE = 1.5, 10


class Cavity:
    """A piece of a surface, seen from `centre`: the point of its planes nearest its middle.

    Attributes:
        is_closed: Whether it encloses that volume, alone or with sliding planes.
        volume: Negative if the facets face inwards.
        ratio: The volume over the least that it may be, and `slopes` its gradient by the vertices.
    """

    def __init__(self, surface: Surface, freedom: Floats, sizes: Floats, piece: int) -> None:
        self.piece, self.vertices = piece, np.flatnonzero(surface.pieces == piece)
        points, areas = surface.points[self.vertices], surface.vertex_areas[self.vertices]
        freedom, size, dimension = (
            freedom[self.vertices],
            sizes[self.vertices].mean(),
            points.shape[1],
        )
        held, middle = np.eye(dimension) - freedom, points.mean(axis=0)
        planes, shift = held.sum(axis=0), times(held, points - middle).sum(axis=0)
        self.centre = middle + np.linalg.pinv(planes, 1e-9, hermitian=True) @ shift
        self.width = float(surface.diameters[self.vertices[0]])
        self.offsets = times(freedom, points - self.centre)
        self.volume = dot(points - self.centre, areas).sum() / dimension

        # It is open if it is attached, if no point is in all its planes, or if its area does not
        # sum to zero along them.
        net = (np.eye(dimension) - range_projectors(planes[None], 1e-9)[0]) @ areas.sum(axis=0)
        self.is_closed = bool(
            freedom.any(axis=(1, 2)).all()
            and norm(times(held, points - self.centre)).max() < 1e-3 * size
            and norm(net) < 1e-3 * norm(areas).sum()
        )
        self.is_tiny = self.width < _TINY * size
        least = (np.pi if dimension == 2 else 4 * np.pi / 3) * (_RADIUS * size) ** dimension
        self.ratio = abs(self.volume) / least
        self.slopes = times(freedom, areas) * np.sign(self.volume) / least


class Cavities:
    """The closed pieces of a surface that are small enough to close.

    Attributes:
        tiny: The vertices of those that have all but closed.
    """

    def __init__(self, surface: Surface, freedom: Floats, sizes: Floats) -> None:
        self._shape, pieces = surface.points.shape, surface.pieces
        widths = np.bincount(pieces, surface.diameters) / np.bincount(pieces, sizes)
        small = np.flatnonzero((widths > 0) & (widths < _LARGE))
        found = [Cavity(surface, freedom, sizes, piece) for piece in small.tolist()]
        self.members = [cavity for cavity in found if cavity.is_closed]
        self.tiny = np.isin(pieces, [cavity.piece for cavity in self.members if cavity.is_tiny])

    def _rows(self, vectors: list[Floats]) -> sp.csr_array:
        """A row for each member, with its vertices' vectors flattened."""
        count, dimension = self._shape
        places = [
            dimension * cavity.vertices[:, None] + np.arange(dimension) for cavity in self.members
        ]
        starts = np.cumsum([0, *(part.size for part in places)])
        layout = np.concatenate(vectors).ravel(), np.concatenate(places).ravel(), starts
        return sp.csr_array(layout, shape=(len(places), count * dimension))

    @property
    def gradients(self) -> sp.csr_array:
        """Those of the members' ratios, by the flattened positions."""
        return self._rows([cavity.slopes for cavity in self.members])

    def confining(self, projector: sp.csr_array) -> sp.csr_array:
        """A projector of flattened motions, changed so that tiny pieces only swell or shrink."""
        if not self.tiny.any():
            return projector
        swelling = self._rows(
            [c.is_tiny * c.offsets / np.linalg.norm(c.offsets) for c in self.members]
        )
        others = sp.diags_array(np.repeat(~self.tiny, self._shape[1]) * 1.0)
        return sp.csr_array(others @ projector + swelling.T @ swelling)
