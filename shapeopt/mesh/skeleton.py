"""A mesh's boundary, tagged interior facets and region interfaces, whole on every rank."""

from functools import cached_property

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.periodicity import Sides, matched_sides, on_sides
from shapeopt.geometry.surface import Surface, oriented
from shapeopt.geometry.vectors import area_normals
from shapeopt.mesh.tags import (
    WHOLE_BOUNDARY,
    Boundary,
    Interface,
    cell_tag,
    cell_tags,
    facet_tag,
    facet_tags,
    names_of,
)
from shapeopt.mesh.topology import Topology, is_periodic
from shapeopt.parallel import total


def position_order(points: Floats) -> Ints:
    """An order of points that depends neither on their numbering nor on the unit of length."""
    low = points.min(axis=0)
    grid = np.floor((points - low) * (2**30 / np.ptp(points, axis=0).max()) + 0.37)
    return np.lexsort(grid.T[::-1])


class Skeleton:
    """Vertices and facets are sorted by position, so the partition does not show in them.

    Attributes:
        points, facets: The geometry when this was made. Exterior facets face outward.
        numbers: Each vertex's global number in the mesh.
        exterior: Which facets are on the outer boundary.
        groups: For each facet tag, which facets have it.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology, self.mesh = topology, topology.mesh
        if is_periodic(self.mesh):
            raise ShapeoptError(
                "This needs the whole boundary of a mesh, and does not work on a periodic one. Use "
                "a mesh whose sides are not joined."
            )
        tags, self._regions = facet_tags(self.mesh), cell_tags(self.mesh)
        local = [self._local_part(kind, tags) for kind in ("exterior", "interior")]
        parts = [part for pair in topology.comm.allgather(local) for part in pair]
        numbers, corners, exterior, tagged, sides = map(np.concatenate, zip(*parts, strict=True))

        numbers, first, facets = np.unique(numbers, return_index=True, return_inverse=True)
        points = corners.reshape(-1, corners.shape[2])[first]
        order = position_order(points)
        self.points, self.numbers = points[order], numbers[order]
        facets = np.argsort(order)[facets].reshape(corners.shape[:2])
        facets[~exterior] = np.sort(facets[~exterior], axis=1)
        order = np.lexsort(np.sort(facets, axis=1).T[::-1])
        self.facets, self.exterior, self._sides = facets[order], exterior[order], sides[order]
        self.groups = {tag: tagged[order, k] for k, tag in enumerate(tags)}

    def _local_part(self, kind: str, tags: list[int]) -> tuple[Ints, Floats, Bools, Bools, Bools]:
        topology = self.topology
        cells = topology.facet_cells(kind)
        tagged = np.zeros((len(cells), len(tags)), bool)
        for k, tag in enumerate(tags):
            tagged[:, k] = topology.tagged(kind, tag)
        sides = np.zeros((len(cells), 2, len(self._regions)), bool)
        for k, region in enumerate(self._regions):
            sides[:, :, k] = topology.in_region(region)[cells]
        chosen = (
            tagged.any(axis=1) | (sides[:, 0] != sides[:, 1]).any(axis=1) | (kind == "exterior")
        )

        vertices, cell_vertices = topology.facet_vertices(kind, chosen)
        points = self.mesh.coordinates.dat.data_ro_with_halos
        points = points.reshape(-1, self.mesh.geometric_dimension)
        if points.shape[1] > 1:
            outward = points[vertices].mean(axis=1) - points[cell_vertices].mean(axis=1)
            turned = np.einsum("ij,ij->i", area_normals(points[vertices]), outward) < 0
            vertices[turned] = vertices[turned, ::-1]
        exterior = np.full(len(vertices), kind == "exterior")
        numbers = topology.global_numbers[vertices]
        return numbers, points[vertices], exterior, tagged[chosen], sides[chosen]

    @cached_property
    def matched(self) -> list[Sides]:
        """The sides that are copies of each other."""
        return matched_sides(self.points, self.facets[self.exterior], names_of(self.mesh).matches)

    def select(self, boundary: Boundary) -> Bools:
        """The facets of a name, a number, an `Interface`, "on_boundary" or a list of those."""
        if isinstance(boundary, list | tuple | set):
            return np.any([np.zeros(len(self.facets), bool), *map(self.select, boundary)], axis=0)
        if isinstance(boundary, Interface):
            return self._between(boundary)
        if isinstance(boundary, str) and boundary == WHOLE_BOUNDARY:
            if names_of(self.mesh).joined:
                return self.exterior & ~on_sides(self.facets, self.matched)
            return self.exterior
        return self.groups.get(facet_tag(self.mesh, boundary), np.zeros(len(self.facets), bool))

    def _between(self, interface: Interface) -> Bools:
        first, second = (
            self._sides[:, :, self._regions.index(cell_tag(self.mesh, region))]
            for region in (interface.first, interface.second)
        )
        between = (first & second[:, ::-1]).any(axis=1) & ~(first & second).all(axis=1)
        if not (between & ~self.exterior).any():
            raise ShapeoptError(
                f"The regions {interface.first!r} and {interface.second!r} share no facet. Name "
                "two regions that touch, and mesh them with common vertices."
            )
        return between & ~self.exterior

    def vertices_of(self, facets: Bools) -> Bools:
        chosen = np.zeros(len(self.points), bool)
        chosen[self.facets[facets]] = True
        return chosen

    def surface(self, facets: Bools) -> tuple[Surface, Ints]:
        """The chosen facets alone, and where their vertices are in the skeleton."""
        rows = self.facets[facets]
        inner = ~self.exterior[facets]
        if inner.any():
            rows[inner] = oriented(rows[inner])
        vertices, renumbered = np.unique(rows, return_inverse=True)
        return Surface(self.points[vertices], renumbered.reshape(rows.shape)), vertices

    def local_vertices(self) -> tuple[Ints, Ints]:
        """The skeleton's vertices on this rank, halo included, and their places in the skeleton."""
        numbers, order = self.topology.global_numbers, np.argsort(self.numbers)
        local = np.flatnonzero(np.isin(numbers, self.numbers))
        return local, order[np.searchsorted(self.numbers, numbers[local], sorter=order)]

    def rows(self, vertices: Ints) -> "SharedRows":
        return SharedRows(self.topology, self.numbers[vertices])


class SharedRows:
    """Some vertices of the mesh, of which every rank holds a list and owns a part."""

    def __init__(self, topology: Topology, numbers: Ints) -> None:
        self._comm, self._count = topology.comm, len(numbers)
        start = sum(self._comm.allgather(topology.owned)[: self._comm.rank])
        self.places = np.flatnonzero((numbers >= start) & (numbers < start + topology.owned))
        self.local = numbers[self.places] - start

    def gather(self, owned_values: Floats) -> Floats:
        values = np.zeros((self._count, *owned_values.shape[1:]))
        values[self.places] = owned_values[self.local]
        return total(self._comm, values)

    def scatter(self, values: np.ndarray, owned_values: np.ndarray) -> None:
        owned_values[self.local] = values[self.places]
