"""What a mesh stands for: itself, or the body that it sweeps out around an axis."""

from functools import cached_property
from typing import Literal, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from shapeopt.arrays import Bools
from shapeopt.errors import ShapeoptError, SolveError
from shapeopt.mesh.tags import WHOLE_BOUNDARY, Boundary, require_mesh
from shapeopt.mesh.topology import Topology, vertex_rows
from shapeopt.parallel import anywhere, largest, smallest
from shapeopt.problem.measures import boundary_tags

# The axis of revolution, if there is one.
Axis: TypeAlias = Literal["x", "y"] | None
# A vertex this near to the axis, relative to the largest radius, is on it.
_ON_AXIS = 1e-9


class Frame:
    """Cartesian coordinates.

    Attributes:
        weight: The factor that turns dx and ds into volume and area.
        radial: Which coordinate is the radius, if any.
        axis_tags: The boundaries that lie on the axis.
    """

    weight: Expr | int = 1
    radial: int | None = None

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh

    @property
    def axis_tags(self) -> tuple[int, ...]:
        return ()

    def grad(self, vector: Expr, *, on_axis: bool = False) -> Expr:
        """A vector's gradient. With `on_axis` it can be evaluated there too."""
        return fd.grad(vector)

    def div(self, vector: Expr) -> Expr:
        return fd.div(vector)

    def in_plane(self, tensor: Expr) -> Expr:
        """The part that acts on the mesh's vectors."""
        axes = range(self.mesh.geometric_dimension)
        return fd.as_matrix([[tensor[i, j] for j in axes] for i in axes])

    def tags(self, boundary: Boundary) -> Literal["on_boundary"] | tuple[int, ...]:
        """What `DirichletBC` takes for a boundary of the body."""
        return boundary_tags(self.mesh, boundary)

    def require_valid(self) -> None:
        """Raise a `SolveError` if the present shape stands for no body."""


class Revolved(Frame):
    """Cylindrical coordinates without swirl. A tensor's third index is the hoop direction."""

    radial: int

    def __init__(self, mesh: fd.MeshGeometry, radial: int) -> None:
        super().__init__(mesh)
        self.radial, self._radius = radial, fd.SpatialCoordinate(mesh)[radial]
        self.weight = 2 * np.pi * self._radius
        self._near = _ON_AXIS * largest(mesh.comm, np.abs(vertex_rows(mesh.coordinates)[:, radial]))
        self.require_valid()

    def require_valid(self) -> None:
        if (
            smallest(self.mesh.comm, vertex_rows(self.mesh.coordinates)[:, self.radial])
            < -self._near
        ):
            raise SolveError(
                f"the mesh crosses the axis of revolution. Keep it where {'xy'[self.radial]} ≥ 0, "
                "or name the other axis"
            )

    @cached_property
    def _facets(self) -> tuple[Bools, dict[int, Bools]]:
        """Which outer facets are on the axis, and which are in each boundary."""
        mesh, topology = self.mesh, Topology(self.mesh)
        every = np.ones(len(topology.facet_cells("exterior")), bool)
        radii = mesh.coordinates.dat.data_ro_with_halos[:, self.radial]
        on_axis = (radii[topology.facet_vertices("exterior", every)[0]] <= self._near).all(axis=1)
        groups = {
            int(t): topology.tagged("exterior", t) for t in mesh.exterior_facets.unique_markers
        }
        return on_axis, {t: g for t, g in sorted(groups.items()) if anywhere(mesh.comm, g.any())}

    def _tags_within(self, facets: Bools) -> tuple[int, ...]:
        groups, comm = self._facets[1], self.mesh.comm
        return tuple(
            t for t, group in groups.items() if not anywhere(comm, (group & ~facets).any())
        )

    @property
    def axis_tags(self) -> tuple[int, ...]:
        return self._tags_within(self._facets[0])

    def tags(self, boundary: Boundary) -> Literal["on_boundary"] | tuple[int, ...]:
        """The axis is inside the body, so it is no part of the whole boundary."""
        if (tags := super().tags(boundary)) != WHOLE_BOUNDARY:
            return tags
        on_axis, groups = self._facets
        if not anywhere(self.mesh.comm, on_axis.any()):
            return tags
        surface = self._tags_within(~on_axis)
        covered = np.any([on_axis, *(groups[tag] for tag in surface)], axis=0)
        if anywhere(self.mesh.comm, not covered.all()):
            raise ShapeoptError(
                'No tags tell the surface of this body from its axis, so "on_boundary" would '
                "include the axis. Tag the surface, as with add_tag, and name it."
            )
        return surface

    def grad(self, vector: Expr, *, on_axis: bool = False) -> Expr:
        plane, hoop = fd.grad(vector), vector[self.radial] / self._radius
        if on_axis:
            away = ufl.gt(self._radius, fd.Constant(self._near))
            divisor = fd.conditional(away, self._radius, 1)
            limit = plane[self.radial, self.radial]
            hoop = fd.conditional(away, vector[self.radial] / divisor, limit)
        return bordered(plane, hoop)

    def div(self, vector: Expr) -> Expr:
        return fd.div(vector) + vector[self.radial] / self._radius


def bordered(plane: Expr, across: Expr | float) -> Expr:
    """A 3×3 tensor from a 2×2 one and its entry across the plane."""
    return fd.as_matrix([[*plane[0, :], 0], [*plane[1, :], 0], [0, 0, across]])


def frame_of(mesh: fd.MeshGeometry, axisymmetric: Axis) -> Frame:
    require_mesh(mesh)
    if axisymmetric is None or axisymmetric is False:
        return Frame(mesh)
    if axisymmetric not in ("x", "y"):
        raise ShapeoptError(
            f'`axisymmetric` is {axisymmetric!r}. Name the axis of revolution, "x" or "y".'
        )
    if mesh.geometric_dimension != 2:
        raise ShapeoptError(
            "`axisymmetric` needs a 2D mesh of half the body's section. Leave it out for this mesh."
        )
    return Revolved(mesh, "yx".index(axisymmetric))
