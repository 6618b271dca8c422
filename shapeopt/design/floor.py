"""The least quality that each cell of a moving mesh may have."""

import numpy as np
from mpi4py import MPI

from shapeopt.arrays import Floats, Ints
from shapeopt.parallel import anywhere, total

# Mean ratios by dimension, at which finite elements are still accurate. New meshes are mostly three
# times as good, so one lasts for several steps.
_FLOOR = {2: 0.2, 3: 0.12}
# Steps hold cells this far above the floor, which leaves room for what linearising misses.
_HELD_AT = 1.25
# With no new mesh to turn to, a cell may go down to this share of its first quality.
_LAST_SHARE = 0.04
# A mesh with more than this share of cells below this quality has a boundary layer.
_STRETCHED_SHARE, _STRETCHED = 0.01, 0.15


class QualityFloor:
    """`first` holds the signed qualities that the owned `cells` were made with.

    Attributes:
        layered: Whether the mesh has a boundary layer, which a new one would lose.
        renewable: Whether a new mesh will release the cells that reach their floor.
        levels: The signed quality at which each cell is held.
    """

    def __init__(
        self, comm: MPI.Comm, first: Floats, cells: Ints, dimension: int, remesh: bool
    ) -> None:
        self._comm, qualities = comm, np.abs(first)
        self.least = floor = _FLOOR[dimension]
        stretched, count = total(comm, np.array([(qualities < _STRETCHED).sum(), len(first)]))
        simplices = cells.shape[1] == dimension + 1
        self.layered = bool(stretched > _STRETCHED_SHARE * count)
        self.renewable = remesh and simplices and not self.layered
        # A cell that starts below the floor must still be able to move.
        floors = np.where(qualities >= floor, floor, qualities / 2)
        floors = floors if self.renewable else _LAST_SHARE * qualities
        self.levels = _HELD_AT * np.copysign(floors, first)

    def is_broken(self, ratios: Floats) -> bool:
        """`ratios` are the cells' qualities over their levels."""
        return anywhere(self._comm, not (_HELD_AT * ratios >= 1).all())

    def admit(self, ratios: Floats) -> None:
        """Lower the floor of cells that are below it, as in a run saved with other settings."""
        self.levels = self.levels * np.where(_HELD_AT * ratios < 1, ratios / 2, 1)
