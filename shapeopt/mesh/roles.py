"""Which facets of a skeleton are free, sliding or fixed, and how each vertex may move."""

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.periodicity import on_sides
from shapeopt.geometry.planes import Planes
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import WHOLE_BOUNDARY, Boundary, as_list, names_of


class Roles:
    """Matched sides are fixed, and so is every facet that is neither free nor sliding."""

    def __init__(
        self, skeleton: Skeleton, free: Boundary, sliding: Boundary, fixed: Boundary
    ) -> None:
        self.skeleton = skeleton
        held = skeleton.select(fixed)
        self.sliding = skeleton.select(sliding) & ~held
        self.free = self._free_facets(free) & ~held & ~self.sliding
        self._matched = on_sides(skeleton.facets, skeleton.matched)
        self._overruled = (self.free | self.sliding) & self._matched
        self.free, self.sliding = self.free & ~self._matched, self.sliding & ~self._matched
        self.fixed = ~self.free & ~self.sliding
        if self._overruled.any() and not self.free.any():
            raise ShapeoptError(
                f"The free boundary {free!r} has nothing but periodic sides, which stay fixed so "
                "that they match. Free a hole or an interface, or mesh without periodicity."
            )
        if not (skeleton.vertices_of(self.free) & ~skeleton.vertices_of(self.fixed)).any():
            raise ShapeoptError(
                f"No vertex of the free boundary {free!r} can move: each is also on a fixed or "
                "sliding boundary. Free more of the boundary, or use a finer mesh."
            )

    @property
    def seam(self) -> Bools:
        """The sides across which a periodic cell goes on."""
        return self._matched & names_of(self.skeleton.mesh).joined

    def is_at_seam(self, place: Floats, distance: float) -> bool:
        corners = self.skeleton.points[self.skeleton.facets[self.seam]]
        reach = distance + np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        return bool((np.linalg.norm(corners.mean(axis=1) - place, axis=1) < reach).any())

    @property
    def notices(self) -> list[str]:
        """What keeping matched sides fixed takes from the design."""
        skeleton, notices = self.skeleton, []
        if not all(len(side.originals) for side in skeleton.matched):
            notices.append(
                "The mesh has been moved since it was read, so its periodic sides are not known "
                "any more, and may not stay matched."
            )
        if self._overruled.any() and not self.seam.any():
            notices.append("The periodic sides stay fixed, so that they match. They do not slide.")
        if (ends := skeleton.vertices_of(self.free) & skeleton.vertices_of(self._matched)).any():
            notices.append(
                f"The free boundary meets a periodic side, as at "
                f"{np.round(skeleton.points[ends][0], 6).tolist()}, and is pinned there. If it is "
                "a hole, choose a cell that has the whole hole inside."
            )
        return notices

    def _free_facets(self, free: Boundary) -> Bools:
        """A facet that is also in another group is fixed, unless one group just sums up others."""
        skeleton = self.skeleton
        parts = as_list(free)
        named = skeleton.select(parts)
        if WHOLE_BOUNDARY in parts:
            return named
        selections = [facets for facets in map(skeleton.select, parts) if facets.any()]
        others = np.zeros_like(named)
        for group in skeleton.groups.values():
            if all((selection & ~group).any() for selection in selections):
                others |= group
        result = named & ~others
        for selection in selections:
            if not (selection & result).any():
                result |= selection
        return result

    @property
    def free_patches(self) -> Ints:
        """For each free facet, a number that it shares with those in the same groups."""
        skeleton = self.skeleton
        membership = np.column_stack([skeleton.exterior, *skeleton.groups.values()])[self.free]
        return np.unique(membership, axis=0, return_inverse=True)[1].ravel()

    def freedom(self) -> Floats:
        """For each skeleton vertex, the projector onto the directions in which it may move."""
        skeleton = self.skeleton
        count, dimension = skeleton.points.shape
        projectors = np.tile(np.eye(dimension), (count, 1, 1))
        if self.sliding.any():
            planes = Planes(skeleton.points, skeleton.facets[self.sliding])
            self._require_flat(planes)
            projectors -= planes.across()
        projectors[skeleton.vertices_of(self.fixed)] = 0
        return np.where(np.abs(projectors) < 1e-14, 0, projectors)

    def _require_flat(self, planes: Planes) -> None:
        skeleton = self.skeleton
        tags = np.column_stack([skeleton.exterior, *skeleton.groups.values()])[self.sliding]
        if len(bent := skeleton.facets[self.sliding][planes.curved(tags)]):
            place = skeleton.points[bent[0]].mean(axis=0)
            raise ShapeoptError(
                f"A sliding boundary is curved near {np.round(place, 6).tolist()}. Only flat "
                "boundaries can slide; leave this one fixed, or make it free. If it consists of "
                "planes, give each its own tag, and save the mesh with more digits."
            )
