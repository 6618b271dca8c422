"""Planes of symmetry and the axis of revolution, across which nothing moves."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

import shapeopt as so
from shapeopt.mesh.tags import Boundary, Tag, as_list
from shapeopt.mesh.topology import Space
from shapeopt.problem.frames import Frame
from shapeopt.problem.measures import boundary_measure, boundary_tags

# Nitsche's penalty, in units of stiffness × degree² / the cell's height.
_PENALTY = 20


class Symmetry:
    """u·n = 0: as a Dirichlet condition where n is along an axis, and else by Nitsche's method.

    Attributes:
        bcs: The Dirichlet conditions.
        oblique: The other planes, whose terms `form` gives.
    """

    def __init__(self, space: Space, planes: Boundary, frame: Frame) -> None:
        mesh, self._frame, self._degree = frame.mesh, frame, space.ufl_element().degree()
        self.bcs: list[fd.DirichletBC] = []
        self.oblique: list[Tag] = []
        if on_axis := frame.axis_tags:
            self.bcs.append(fd.DirichletBC(space.sub(frame.radial), 0, on_axis))
        for plane in as_list(planes):
            ds, tags, n = (
                boundary_measure(mesh, plane),
                boundary_tags(mesh, plane),
                fd.FacetNormal(mesh),
            )
            moments = np.diag([fd.assemble(part**2 * ds) for part in n])
            if moments.max() >= (1 - 1e-12) * moments.trace():
                self.bcs.append(
                    fd.DirichletBC(space.sub(int(moments.diagonal().argmax())), 0, tags)
                )
                continue
            for i, j in zip(*np.tril_indices(len(n), -1), strict=True):
                moments[i, j] = fd.assemble(n[int(i)] * n[int(j)] * ds)
            if np.linalg.eigvalsh(moments)[-1] < (1 - 1e-8) * moments.trace():
                raise so.ShapeoptError(
                    f"The symmetry boundary {plane!r} is not one plane. Give each plane a tag of "
                    "its own."
                )
            if frame.radial is not None:
                raise so.ShapeoptError(
                    f"The symmetry boundary {plane!r} sweeps out a cone. In an axisymmetric model "
                    "it must be at right angles to the axis."
                )
            self.oblique += as_list(plane)

    def form(self, u: Expr, v: Expr, stress: Expr, test_stress: Expr, stiffness: Expr) -> ufl.Form:
        """What the oblique planes add to ∫ stress : ∇v. `stiffness` bounds σₙₙ over the strain."""
        if not self.oblique:
            return ufl.Form([])
        frame = self._frame
        n = fd.FacetNormal(frame.mesh)
        ours, theirs = (fd.dot(frame.in_plane(s) * n, n) for s in (stress, test_stress))
        # Unlike Firedrake's cell sizes, this has a shape derivative on every kind of cell.
        inverse_height = fd.sqrt((fd.JacobianInverse(frame.mesh) * n) ** 2)
        penalty = _PENALTY * self._degree**2 * stiffness * inverse_height
        across, test = fd.dot(u, n), fd.dot(v, n)
        terms = penalty * across * test - ours * test - theirs * across
        return terms * boundary_measure(frame.mesh, self.oblique)
