"""Poisson's equation."""

from collections.abc import Mapping

import firedrake as fd

import shapeopt as so
from shapeopt.models.inputs import (
    ByPart,
    Quantity,
    boundary_load,
    by_region,
    conditions,
    expression,
)
from shapeopt.models.model import Model
from shapeopt.problem.frames import Axis, frame_of


class Poisson(Model):
    """Poisson's equation −∇·(k ∇u) = f, with no flux through boundaries that are not named.

    Args:
        mesh: The mesh to solve on.
        source: The source f, as a number or an expression.
        dirichlet: The values of u, as a dict by boundary. Without it, u is known only up to a
            constant, and its nodal values are made to sum to zero.
        neumann: The flux k ∂u/∂n, as a dict by boundary.
        conductivity: The coefficient k, as one value or a dict by region.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved.
        degree: The degree of the Lagrange elements.
        solver_parameters: PETSc options for the solver, as `State` takes them.

    Attributes:
        solution: The function u.
        energy: The functional ∫ k |∇u|².
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        source: Quantity = 0,
        *,
        dirichlet: ByPart | None = None,
        neumann: ByPart | None = None,
        conductivity: Quantity | ByPart = 1,
        axisymmetric: Axis = None,
        degree: int = 1,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        self._frame = frame = frame_of(mesh, axisymmetric)
        space = fd.FunctionSpace(mesh, "CG", degree)
        u, v = fd.Function(space, name="u"), fd.TestFunction(space)
        regions = [(frame.weight * k, dx) for k, dx in by_region(mesh, conductivity)]
        stiffness = sum(k * fd.inner(fd.grad(u), fd.grad(v)) * dx for k, dx in regions)
        weighted = frame.weight * v
        load = expression(source) * weighted * fd.dx + boundary_load(weighted, mesh, neumann)
        nullspace = None if dirichlet else [fd.Constant(1)]
        bcs = conditions(space, dirichlet, frame)
        super().__init__(stiffness - load, u, bcs, solver_parameters, nullspace=nullspace)
        self.energy = so.Integral(sum(k * fd.grad(u) ** 2 * dx for k, dx in regions))
