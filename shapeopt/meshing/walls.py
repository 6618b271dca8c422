"""The facets that a new mesh must respect: boundaries, interfaces and tagged interior facets."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.index_rows import (
    components,
    distinct_rows,
    facets_of,
    find_rows,
    group_combinations,
    paired,
)
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.planes import Planes

OUTSIDE = -1


@dataclass(frozen=True)
class Walls:
    """Facets that divide the cells into subdomains.

    `subdomains` has the one on each facet's positive and on its negative side. A facet shares its
    `patches` number with the facets that have the same groups, subdomains and freedom.
    """

    points: Floats
    facets: Ints
    subdomains: Ints
    patches: Ints
    movable: Bools
    slides: Bools
    groups: dict[int, Bools]

    @property
    def free(self) -> Bools:
        return self.movable & ~self.slides

    def facing_one_way(self) -> Ints:
        """The facets, with those between the same two subdomains oriented alike."""
        return np.where(
            self.subdomains[:, :1] < self.subdomains[:, 1:], self.facets[:, ::-1], self.facets
        )

    def freedom(self) -> Floats:
        """For each point, the projector onto the ways in which it may move.

        A wall within one subdomain has no inside and outside to go by, so it stays.
        """
        planes = Planes(self.points, self.facets[self.slides])
        projectors = np.eye(self.points.shape[1]) - planes.across()
        projectors[
            self.facets[~self.movable | (self.subdomains[:, 0] == self.subdomains[:, 1])]
        ] = 0
        return np.where(np.abs(projectors) < 1e-14, 0, projectors)

    def remade(self, points: Floats, facets: Ints, parents: Ints) -> Self:
        """Other facets, each with the orientation and the properties of its parent."""
        return replace(
            self,
            points=points,
            facets=facets,
            subdomains=self.subdomains[parents],
            patches=self.patches[parents],
            movable=self.movable[parents],
            slides=self.slides[parents],
            groups={tag: members[parents] for tag, members in self.groups.items()},
        )

    def reoriented(self, facets: Ints) -> Self:
        """The same walls, given with some rows reversed."""
        turned = (facets != self.facets).any(axis=1, keepdims=True)
        return replace(
            self,
            facets=facets,
            subdomains=np.where(turned, self.subdomains[:, ::-1], self.subdomains),
        )

    def around(self, subdomain: int) -> tuple[Ints, Ints]:
        """The facets that have a subdomain on their positive side alone, and those inside it."""
        front, back = (self.subdomains == subdomain).T
        enclosure = [self.facets[front & ~back], self.facets[back & ~front, ::-1]]
        return np.concatenate(enclosure), self.facets[front & back]


def find_walls(data: MeshData, free: Ints, sliding: Ints) -> tuple[Walls, Ints]:
    """The walls of a mesh of simplices, and the subdomain of each cell."""
    dimension, cell_count = data.dimension, len(data.cells)
    sides = facets_of(data.cells, dimension)
    facets, facet_of_side = distinct_rows(sides)
    cell_of_side = np.repeat(np.arange(cell_count), dimension + 1)

    def among_facets(rows: Ints, what: str) -> Bools:
        found = find_rows(np.reshape(rows, (-1, dimension)).astype(np.int64), facets)
        if (found < 0).any():
            raise ShapeoptError(f"Cannot remesh: {what} has a row that is no facet of the mesh.")
        return np.bincount(found, minlength=len(facets)) > 0

    groups = {tag: among_facets(rows, f"group {tag}") for tag, rows in data.facet_groups.items()}
    is_free = among_facets(free, "the free boundary")
    slides = among_facets(sliding, "the sliding boundary") & ~is_free

    first, second = paired(facet_of_side)
    regions = group_combinations(cell_count, data.cell_groups)[0][cell_of_side]
    marked = np.any([is_free, slides, *groups.values()], axis=0)
    is_open = (regions[first] == regions[second]) & ~marked[facet_of_side[first]]
    first, second = first[is_open], second[is_open]
    subdomain_of_cell = components(cell_count, cell_of_side[first], cell_of_side[second])
    kept = np.ones(len(facets), dtype=bool)
    kept[facet_of_side[first]] = False

    on_wall = np.flatnonzero(kept[facet_of_side])
    cells, walls = cell_of_side[on_wall], facet_of_side[on_wall]
    centres = data.points[data.cells[cells]].mean(axis=1, keepdims=True)
    behind = np.linalg.det(data.points[facets[walls]] - centres) < 0
    subdomains = np.full((len(facets), 2), OUTSIDE)
    subdomains[walls, behind.astype(int)] = subdomain_of_cell[cells]

    facets, subdomains, is_free, slides = (
        facets[kept],
        subdomains[kept],
        is_free[kept],
        slides[kept],
    )
    groups = {tag: members[kept] for tag, members in groups.items()}
    planes = np.full(len(facets), -1)
    planes[slides] = Planes(data.points, facets[slides]).labels
    traits = np.column_stack([np.sort(subdomains, axis=1), is_free, planes, *groups.values()])
    patches = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    return Walls(
        data.points, facets, subdomains, patches, is_free | slides, slides, groups
    ), subdomain_of_cell
