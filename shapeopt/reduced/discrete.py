"""The user's problem, built on one mesh."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np

from shapeopt.aborting import user_code
from shapeopt.arrays import Floats
from shapeopt.design.control import Control
from shapeopt.design.fields import BoundaryField, VolumeField
from shapeopt.design.shape import Shape
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.quality import signed_quality
from shapeopt.internals.compiler import identify_compiler_once
from shapeopt.internals.garbage import prevent_hang_at_exit
from shapeopt.mesh.convert import independent_copy
from shapeopt.mesh.periodic import Twins, twins_of
from shapeopt.mesh.roles import Roles
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import as_list, names_of
from shapeopt.mesh.topology import Topology, is_periodic, require_plain_mesh, vertex_count
from shapeopt.parallel import smallest
from shapeopt.problem.functionals import Functional, Integral, leaves, prepare, values_of
from shapeopt.problem.problem import Problem
from shapeopt.problem.ranked import with_stand_ins
from shapeopt.reduced.constraints import constraint_rows

# What `build` gets: one mesh, or a list of them for overlapping subdomains.
Meshes: TypeAlias = fd.MeshGeometry | list[fd.MeshGeometry]
GivenMeshes: TypeAlias = fd.MeshGeometry | Sequence[fd.MeshGeometry]
Build = Callable[[fd.MeshGeometry], Problem] | Callable[[list[fd.MeshGeometry]], Problem]


def private_copies(mesh: GivenMeshes) -> Meshes:
    """A copy of the caller's mesh, or of each in a list, for a run to move."""
    several = isinstance(mesh, list | tuple) and len(mesh) > 0
    for part in mesh if several else [mesh]:
        require_plain_mesh(part)
    return [independent_copy(part) for part in mesh] if several else independent_copy(mesh)


class DiscreteProblem:
    """`given` is what `build` gets: a mesh, or a list of them. The design is on `mesh`.

    For a periodic cell, either of its `twins` may be passed. Then `given` is the periodic mesh,
    and `mesh` and `meshes` hold the plain one.
    """

    def __init__(self, build: Build, given: Meshes) -> None:
        self.twins = _twins(given)
        if self.twins:
            given = [self.twins.periodic] if isinstance(given, list) else self.twins.periodic
        self.build, self.given = build, given
        self.meshes = [self.twins.plain] if self.twins else as_list(given)
        identify_compiler_once(self.meshes[0].comm)
        prevent_hang_at_exit(self.meshes[0].comm)
        self.problem = _checked(build, given)
        self.mesh = self.twins.plain if self.twins else _design_mesh(self.problem, self.meshes)
        self.vertices = sum(map(vertex_count, self.meshes))
        self.skeleton = Skeleton(Topology(self.mesh))

    @property
    def solved_mesh(self) -> fd.MeshGeometry:
        """The design's mesh as the problem's forms and functions have it."""
        return self.twins.periodic if self.twins else self.mesh

    @cached_property
    def quality(self) -> float:
        """The worst cell's mean ratio, for a mesh that does not move."""
        points = self.mesh.coordinates.dat.data_ro_with_halos
        points = points.reshape(-1, self.mesh.geometric_dimension)
        cells = self.skeleton.topology.cyclic_cells
        return smallest(self.mesh.comm, abs(signed_quality(points, cells)))

    def solved_values(self) -> Floats:
        """Solve the states, and give the cost and the constraints."""
        problem = self.problem
        roots = [problem.cost, *(row.functional for row in constraint_rows(problem))]
        variable = self.solved_mesh.coordinates if problem.control is None else problem.control
        prepare(roots, [*problem.solutions, variable])
        with user_code(self.mesh.comm):
            problem.solve()
            known = with_stand_ins(roots, values_of(roots))
        return np.array([known[root] for root in roots])

    def control(self, remesh: bool = False) -> Control:
        problem, skeleton = self.problem, self.skeleton
        if self.twins and problem.control is not None:
            raise ShapeoptError(
                "A `control` cannot be optimised on a periodic mesh, only a shape can. Leave it "
                "out, or use a mesh whose sides are not joined."
            )
        if problem.free is None:
            return VolumeField(problem.control, skeleton, problem.fixed)
        roles = self.roles()
        if problem.control is None:
            return Shape(roles, remesh, self.twins)
        return BoundaryField(problem.control, roles)

    def roles(self) -> Roles:
        if self.mesh.topological_dimension == 1:
            raise ShapeoptError(
                "An interval has no boundary to design on. Give a control with free=None, or use "
                "a 2D or 3D mesh."
            )
        assert self.problem.free is not None
        return Roles(self.skeleton, self.problem.free, self.problem.sliding, self.problem.fixed)

    @staticmethod
    def fingerprint(mesh: fd.MeshGeometry) -> tuple[int, list[float]]:
        """The vertex count and some sums over the vertices, whatever their order."""
        points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        sums = np.concatenate([np.abs(points).sum(axis=0), (points**2).sum(axis=0)])
        return vertex_count(mesh), mesh.comm.allreduce(sums).tolist()

    def like_given(self, meshes: list[fd.MeshGeometry]) -> Meshes:
        return meshes if isinstance(self.given, list) else meshes[0]


def _twins(given: Meshes) -> Twins | None:
    meshes = as_list(given)
    if len(meshes) > 1 and any(map(is_periodic, meshes)):
        raise ShapeoptError(
            "A periodic mesh cannot be one of several subdomains. Use one mesh for the whole cell."
        )
    return twins_of(meshes[0])


def _checked(build: Build, given: Meshes) -> Problem:
    meshes = as_list(given)
    if not callable(build):
        raise ShapeoptError(
            "`build` must be a function that takes a mesh and returns a Problem, since it is "
            "called on a copy of the mesh and on each new one. Pass the function itself."
        )
    with user_code(meshes[0].comm):
        problem = build(given)
        if not isinstance(problem, Problem):
            raise ShapeoptError(f"`build` returned {problem!r}. End it with `return Problem(...)`.")
    functions = [*problem.solutions, *([] if problem.control is None else [problem.control])]
    used = [mesh for function in functions for mesh in function.function_space().mesh()]
    for leaf in leaves([problem.cost]):
        used += leaf.form.ufl_domains() if isinstance(leaf, Integral) else []

    def foreign(mesh: fd.MeshGeometry) -> bool:
        return all(mesh is not ours for ours in meshes)

    def constant(leaf: Functional) -> bool:
        return isinstance(leaf, Integral) and all(map(foreign, leaf.form.ufl_domains() or meshes))

    # A constraint may compare with another mesh, but must also see this one.
    if any(map(foreign, used)) or any(all(map(constant, leaves([f]))) for f in problem.bounded):
        raise ShapeoptError(
            "The problem is not on the mesh that `build` was given. Make the function spaces, "
            "forms, constraints and SpatialCoordinate inside `build`, from its argument."
        )
    return problem


def _design_mesh(problem: Problem, meshes: list[fd.MeshGeometry]) -> fd.MeshGeometry:
    if problem.control is not None:
        return problem.control.function_space().mesh()
    names = [name for name in as_list(problem.free) if isinstance(name, str)]
    owners = [mesh for mesh in meshes if any(name in names_of(mesh).facets for name in names)]
    if len(owners) > 1:
        raise ShapeoptError(
            f"The free boundary {problem.free!r} is in several of the meshes. Let one subdomain "
            "hold all of it."
        )
    return (owners or meshes)[0]
