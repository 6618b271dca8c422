"""The cells that are held at their least quality."""

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.design.shape import Shape
from shapeopt.geometry.quality import quality_gradients
from shapeopt.parallel import total

# The size on each rank of the derivatives that go through the extension together.
_MOST_NUMBERS = 4_000_000


class HeldCells:
    """A few cells of the distributed mesh, in one order that every rank knows."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._comm = shape, shape.mesh.comm
        self._ours, self._places, self.count = np.zeros(0, int), np.zeros(0, int), 0

    def worst(self, below: float, most: int) -> list[tuple[int, int]]:
        """The rank and the number of the worst cells, not yet held, whose ratio is `below`."""
        ratios = self._shape.cell_ratios
        cells = np.setdiff1d(np.flatnonzero(ratios < below), self._ours)
        cells = cells[np.argsort(ratios[cells], kind="stable")[:most]]
        own = [(float(ratios[cell]), self._comm.rank, int(cell)) for cell in cells]
        found = sorted(entry for part in self._comm.allgather(own) for entry in part)
        return [(rank, cell) for _, rank, cell in found[:most]]

    def add(self, cells: list[tuple[int, int]], points: Floats) -> tuple[Floats, Floats]:
        """Hold them. Gives their ratios at `points`, and the gradients by the free boundary."""
        shape, topology = self._shape, self._shape.roles.skeleton.topology
        places = np.array([k for k, (rank, _) in enumerate(cells) if rank == self._comm.rank], int)
        ours = np.array([cells[k][1] for k in places], int)
        self._ours = np.concatenate([self._ours, ours])
        self._places = np.concatenate([self._places, self.count + places])
        self.count += len(cells)

        vertices = topology.cyclic_cells[ours]
        qualities, slopes = quality_gradients(points[vertices])
        levels = shape.floor.levels[ours]
        ratios = self._shared(qualities / levels, places, len(cells))
        slopes = self._shared(slopes / levels[:, None, None], places, len(cells))
        # A cell's vertices may belong to other ranks.
        numbers = self._shared(topology.global_numbers[vertices], places, len(cells))
        first = topology.global_numbers[0] if topology.owned else 0
        at_once = max(_MOST_NUMBERS * self._comm.size // total(self._comm, points.size), 1)
        gradients = []
        for start in range(0, len(cells), at_once):
            rows = numbers[start : start + at_once] - first
            cell, corner = np.nonzero((rows >= 0) & (rows < topology.owned))
            derivatives = np.zeros((len(rows), *shape.first_points.shape))
            derivatives[cell, rows[cell, corner]] = slopes[start + cell, corner]
            gradients.append(shape.pull_back_rows(derivatives).reshape(len(rows), -1))
        return ratios, np.concatenate(gradients)

    def ratios(self) -> Floats:
        """Of the held cells, as the mesh stands."""
        return self._shared(self._shape.cell_ratios[self._ours], self._places, self.count)

    def _shared(self, values: np.ndarray, places: Ints, count: int) -> np.ndarray:
        whole = np.zeros((count, *values.shape[1:]), values.dtype)
        whole[places] = values
        return total(self._comm, whole)
