"""A mesh as regions, with the empty space round it as one more, and the walls between them."""

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.index_rows import group_combinations
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.trees import search_tree
from shapeopt.meshing.walls import OUTSIDE, find_walls

_CANDIDATES = 40


class Regions:
    """A region is the cells that are in the same groups, or else `OUTSIDE`.

    Attributes:
        of_cells: Each cell's region, and `tags` the groups of each region.
        sides: For each of the `walls`' facets, the regions behind it and before it.
    """

    def __init__(self, data: MeshData, free: Ints, sliding: Ints) -> None:
        self.data = data
        self.of_cells, self.tags = group_combinations(len(data.cells), data.cell_groups)
        self.walls, subdomains = find_walls(data, free, sliding)
        of_subdomains = np.full(subdomains.max() + 2, OUTSIDE)
        of_subdomains[subdomains] = self.of_cells
        self.sides = of_subdomains[self.walls.subdomains]
        self.facet_centres = data.points[self.walls.facets].mean(axis=1)

    def at(self, points: Floats) -> Ints:
        corners = self.data.points[self.data.cells]
        count = min(_CANDIDATES, len(corners))
        cells = search_tree(corners.mean(axis=1)).query(points, k=range(1, count + 1))[1]
        spans = (corners[cells, 1:] - corners[cells, :1]).swapaxes(2, 3)
        weights = np.linalg.solve(spans, (points[:, None] - corners[cells, 0])[..., None])[..., 0]
        inside = (weights >= -1e-9).all(axis=2) & (weights.sum(axis=2) <= 1 + 1e-9)
        found = self.of_cells[cells[np.arange(len(points)), inside.argmax(axis=1)]]
        return np.where(inside.any(axis=1), found, OUTSIDE)

    def borders(self, region: int) -> Bools:
        """The free facets between this region and another."""
        return self.walls.free & ((self.sides == region).sum(axis=1) == 1)

    def across(self, region: int, point: Floats) -> int | None:
        """The region beyond the free boundary of this one that is nearest the point, if any."""
        if not len(facets := np.flatnonzero(self.borders(region))):
            return None
        nearest = facets[search_tree(self.facet_centres[facets]).query(point)[1]]
        return int(self.sides[nearest].sum() - region)
