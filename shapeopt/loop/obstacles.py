"""What stands in the way of a step from one shape, as constraints on that step alone."""

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats
from shapeopt.design.contacts import Contact, Contacts
from shapeopt.design.held_cells import HeldCells
from shapeopt.design.shape import Shape
from shapeopt.optimizers.objective import Holds

# Each obstacle has a ratio, which a linearised step keeps at 1 or above. Within this band of 1 it
# counts as reached, and below the band a trial is corrected for what linearising has missed.
_BAND = 0.1
# Each held cell costs a solve with the extension. If this many do not do, the step is too long.
_CELLS_AT_ONCE, _MOST_CELLS = 24, 96


class Obstacles(Holds):
    """The contacts near the shape as it stands, its holes, then the cells that trials would spoil.

    `jacobian` takes design vectors to the free boundary's displacement.
    """

    def __init__(self, shape: Shape, contacts: Contacts, jacobian: sp.csr_array | Floats) -> None:
        self._shape, self._contacts, self._jacobian = shape, contacts, jacobian
        self._points = shape.variable.dat.data_ro_with_halos.copy()
        self._near, ratios = contacts.near()
        self.cavities, self._cells = shape.cavities(), HeldCells(shape)
        self._holes = np.flatnonzero(np.isfinite(self.cavities.ratios))
        rows = [contacts.gradients(self._near, ratios), self.cavities.gradients[self._holes]]
        self.gradients = sp.csr_array(sp.vstack(rows, format="csr") @ jacobian)
        self._ratios = np.append(ratios, self.cavities.ratios[self._holes])

    @property
    def slack(self) -> Floats:
        return np.maximum(self._ratios - 1, 0)

    @property
    def reached(self) -> Bools:
        return self._ratios < 1 + _BAND

    @property
    def holds_cells(self) -> bool:
        return self._cells.count > 0

    def widen(self) -> bool:
        most = min(_CELLS_AT_ONCE, _MOST_CELLS - self._cells.count)
        if not (cells := self._cells.worst(1 - _BAND, most)):
            return False
        ratios, gradients = self._cells.add(cells, self._points)
        self._ratios = np.append(self._ratios, ratios)
        rows = sp.csr_array(gradients @ self._jacobian)
        self.gradients = sp.vstack([self.gradients, rows], format="csr")
        return True

    def margins(self) -> Floats:
        ratios = np.full(len(self._near.probes), np.inf)
        if len(ratios):
            found, values = self._contacts.near(self._near.probes)
            ratios[np.searchsorted(self._near.probes, found.probes)] = values
        holes = self._shape.cavities().ratios[self._holes] if len(self._holes) else np.zeros(0)
        ratios = np.concatenate([ratios, holes, self._cells.ratios()])
        return ratios - np.minimum(self._ratios, 1 - _BAND)

    def contacts(self, forces: Floats) -> list[Contact]:
        """The places where the shape presses on a wall, a gap or a hole."""
        count, surface, found = len(self._near.probes), self._shape.surface, []
        if forces[:count].any():
            found = self._contacts.places(self._near, forces[:count] != 0, self.reached[:count])
        for piece in self._holes[forces[count:][: len(self._holes)] != 0]:
            centre, width = self.cavities.centres[piece], surface.diameters[surface.pieces == piece]
            # A closed piece encloses the mesh itself if it faces away from its centre.
            outward = ((surface.points - centre) * surface.vertex_areas)[surface.pieces == piece]
            body = (
                outward.sum() > 0
                or not self._shape.roles.skeleton.exterior[self._shape.roles.free].any()
            )
            found.append(
                Contact("wall" if body else "gap", tuple(centre.tolist()), float(width[0]))
            )
        return found
