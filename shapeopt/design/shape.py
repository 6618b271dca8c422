"""The displacement of the free boundary, and the mesh motion that follows it."""

from typing import Any

import firedrake as fd
import numpy as np

from shapeopt.arrays import Bools, Floats
from shapeopt.design.control import Control
from shapeopt.design.support import SurfaceSupport
from shapeopt.mesh.crossing import crosses
from shapeopt.mesh.extension import Extension
from shapeopt.mesh.quality import signed_quality
from shapeopt.mesh.roles import Roles
from shapeopt.mesh.surface import Surface, area_normals, range_projectors
from shapeopt.optimizers.objective import Rejected
from shapeopt.parallel import anywhere, smallest, total
from shapeopt.preconditioners.base import Operator, Preconditioner

# No cell may fall below these fractions of its quality when the extension was built, and at first.
_FLOOR_SINCE_BUILT, _FLOOR = 0.25, 0.02
_SPENT_QUALITY, _SPENT_STRETCH = 0.15, 3.0
# Facets that meet at more than about 30° form a corner, which has more than one normal.
_CORNER = np.tan(np.radians(16)) ** 2


class Shape(Control):
    def __init__(self, roles: Roles) -> None:
        self.roles, skeleton = roles, roles.skeleton
        self.mesh, self._topology = skeleton.mesh, skeleton.topology
        self.variable = self.mesh.coordinates
        self.first_surface, self.vertices = skeleton.surface(roles.free)
        self.start = self.first_surface.points
        self.rows = skeleton.rows(self.vertices)
        self._skeleton_rows = skeleton.rows(np.arange(len(skeleton.points)))
        extension_freedom = roles.freedom()
        self.freedom = extension_freedom[self.vertices]
        extension_freedom[self.vertices] = 0
        self.values = np.zeros_like(self.start)

        self.first_points = self.variable.dat.data_ro.copy()
        self._cells = np.asfortranarray(self._topology.cyclic_cells)
        self._first_quality = signed_quality(self.variable.dat.data_ro_with_halos, self._cells)
        self._quality = np.ones(len(self._cells))
        self._extension = Extension(skeleton, extension_freedom, np.ones(len(self._cells)))
        self._take_as_base()

    @property
    def surface(self) -> Surface:
        return self.first_surface.at(self.start + self.values)

    @property
    def quality(self) -> float:
        """The least fraction of its first quality that any cell has kept."""
        return smallest(self.mesh.comm, self._quality)

    @property
    def worst_cell(self) -> float:
        """The least mean ratio of any cell."""
        return smallest(self.mesh.comm, self._quality * np.abs(self._first_quality))

    @property
    def wear(self) -> float:
        """How far the mesh is from the shape that the operators were built on: 1 is due."""
        kept = smallest(self.mesh.comm, self._quality / self._built_quality)
        now, built = self.surface, self.support.surface
        stretch = np.abs(np.log(now.areas / built.areas)).max()
        sharpening = (now.turns - built.turns).max()
        return max(np.log(kept) / np.log(0.6), stretch / np.log(2), sharpening / np.radians(15))

    @property
    def spent(self) -> bool:
        """Whether moving has distorted the cells, or stretched the boundary, enough to remesh.

        A new mesh would lose the stretched cells of a boundary layer, so those are never spent.
        """
        comm, first = self.mesh.comm, np.abs(self._first_quality)
        if total(comm, int((first < 0.15).sum())) > 0.01 * total(comm, len(first)):
            return False
        stretch = (self.surface.areas / self.first_surface.areas).max() ** (
            1 / self.support.dimension
        )
        return bool(self.quality < _SPENT_QUALITY or stretch > _SPENT_STRETCH)

    def collapsing_vertices(self) -> Bools:
        """The free vertices of cells that have lost most of their quality."""
        numbers = self._topology.global_numbers[self._cells[self._quality < 2 * _SPENT_QUALITY]]
        ours = np.isin(self.roles.skeleton.numbers[self.vertices], numbers)
        return total(self.mesh.comm, ours * 1) > 0

    @property
    def thickness(self) -> float:
        """Twice the domain's volume over its boundary's area: a channel's width."""
        skeleton = self.roles.skeleton
        corners = skeleton.points[skeleton.facets[skeleton.exterior]]
        normals, centres = area_normals(corners), corners.mean(axis=1)
        volume = ((centres - centres[0]) * normals).sum() / normals.shape[1]
        return float(2 * volume / np.linalg.norm(normals, axis=1).sum())

    def rebuild(self) -> None:
        """Start the extension and the support anew from the current shape."""
        self._extension.rebuild(1 / np.minimum(self._quality, 1))
        self._take_as_base()

    def _take_as_base(self) -> None:
        self.base_points, self.base_values = self.variable.dat.data_ro.copy(), self.values
        self._built_quality = self._quality
        fixed = np.abs(self.freedom).sum(axis=(1, 2)) == 0
        self.support: SurfaceSupport = SurfaceSupport(self.surface, fixed, self)
        self.size = self.support.diameter / 2

    def place(self, values: Floats) -> None:
        self.move_to(self.base_points + self._extend(values - self.base_values), values)
        floor = np.maximum(_FLOOR_SINCE_BUILT * self._built_quality, _FLOOR)
        if anywhere(self.mesh.comm, not (self._quality >= floor).all()):
            raise Rejected("a cell would collapse")

    def move_to(self, points: Floats, values: Floats) -> None:
        self.variable.dat.data_wo[:] = points
        self.values = values
        quality = signed_quality(self.variable.dat.data_ro_with_halos, self._cells)
        self._quality = quality / self._first_quality

    def skeleton_points(self) -> Floats:
        return self._skeleton_rows.gather(self.variable.dat.data_ro)

    def verify(self) -> None:
        skeleton, comm, points = self.roles.skeleton, self.mesh.comm, self.skeleton_points()
        # An interface cannot cross anything while the cells on both its sides are valid.
        outer = skeleton.facets[skeleton.exterior]
        moving = np.flatnonzero(~self.roles.fixed[skeleton.exterior])
        ours = np.array_split(moving, comm.size)[comm.rank]
        if anywhere(comm, len(ours) and crosses(points, outer, ours)):
            raise Rejected("the boundary would cross itself")

    def _extend(self, values: Floats) -> Floats:
        given = np.zeros_like(self.roles.skeleton.points)
        given[self.vertices] = self.admissible(values)
        return self._extension.extend(given)

    def push_forward(self, direction: Floats) -> Any:
        function = fd.Function(self.variable.function_space())
        function.dat.data_wo[:] = self._extend(direction)
        return function

    def pull_back(self, derivative: Any) -> Floats:
        return self.admissible(self._extension.pull_back(derivative.dat.data_ro)[self.vertices])

    def admissible(self, values: Floats) -> Floats:
        return np.einsum("ijk,...ik->...ij", self.freedom, values)

    def normal_projectors(self) -> Floats:
        """Projectors onto the motions that change the shape, and do not just slide along it."""
        tensors = self.freedom @ self.surface.normal_tensors() @ self.freedom
        return range_projectors(tensors, _CORNER)

    def operator(self, preconditioner: Preconditioner) -> Operator:
        return preconditioner.build_for_displacements(self.support, self.freedom)
