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
from shapeopt.problem.state import State


class Poisson(State):
    """−∇·(k ∇u) = f, with u or the flux k ∂u/∂n given by boundary, and no flux elsewhere.

    `conductivity` is one value, or a dict by region. Without `dirichlet`, u is known only up to a
    constant, and its nodal values are made to sum to zero.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        source: Quantity = 0,
        *,
        dirichlet: ByPart | None = None,
        neumann: ByPart | None = None,
        conductivity: Quantity | ByPart = 1,
        degree: int = 1,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        space = fd.FunctionSpace(mesh, "CG", degree)
        u, v = fd.Function(space, name="u"), fd.TestFunction(space)
        regions = by_region(mesh, conductivity)
        stiffness = sum(k * fd.inner(fd.grad(u), fd.grad(v)) * dx for k, dx in regions)
        load = expression(source) * v * fd.dx + boundary_load(v, mesh, neumann)
        nullspace = None if dirichlet else [fd.Constant(1)]
        bcs = conditions(space, dirichlet)
        super().__init__(stiffness - load, u, bcs, solver_parameters, nullspace=nullspace)
        self.energy = so.Integral(sum(k * fd.grad(u) ** 2 * dx for k, dx in regions))
