"""P1 fields as controls, on a boundary or on the whole mesh."""

import firedrake as fd
import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.control import Control
from shapeopt.geometry.surface import Surface
from shapeopt.mesh.roles import Roles
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import Boundary
from shapeopt.mesh.topology import set_vertex_rows, vertex_rows
from shapeopt.preconditioners.mesh_supports import VolumeSupport, boundary_support
from shapeopt.preconditioners.support import SurfaceSupport


class BoundaryField(Control):
    """Every rank holds all the values. Those at the rim of a fixed boundary stay."""

    support: SurfaceSupport

    def __init__(self, function: fd.Function, roles: Roles) -> None:
        self.variable, self.support = function, boundary_support(roles)
        self.rows = roles.skeleton.rows(roles.skeleton.surface(roles.free)[1])
        self.start = self.rows.gather(vertex_rows(function))

    @property
    def surface(self) -> Surface:
        return self.support.surface

    def place(self, values: Floats) -> None:
        rows = vertex_rows(self.variable).copy()
        self.rows.scatter(self.start + self.admissible(values), rows)
        set_vertex_rows(self.variable, rows)

    def pull_back(self, derivative: fd.Cofunction) -> Floats:
        return self.admissible(self.rows.gather(vertex_rows(derivative)))

    def push_forward(self, direction: Floats) -> fd.Function:
        rows = np.zeros_like(vertex_rows(self.variable))
        self.rows.scatter(self.admissible(direction), rows)
        return set_vertex_rows(fd.Function(self.variable.function_space()), rows)


class VolumeField(Control):
    """Each rank holds the values at the vertices that it owns."""

    def __init__(self, function: fd.Function, skeleton: Skeleton, fixed: Boundary) -> None:
        self.variable, self.start = function, vertex_rows(function).copy()
        self.support = VolumeSupport(skeleton, fixed)

    def place(self, values: Floats) -> None:
        set_vertex_rows(self.variable, self.start + self.admissible(values))

    def pull_back(self, derivative: fd.Cofunction) -> Floats:
        return self.admissible(vertex_rows(derivative))

    def push_forward(self, direction: Floats) -> fd.Function:
        change = fd.Function(self.variable.function_space())
        return set_vertex_rows(change, self.admissible(direction))
