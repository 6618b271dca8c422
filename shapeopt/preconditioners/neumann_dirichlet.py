"""Preconditioners of order 1 and −1, which solve Laplace's equation behind the boundary."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from shapeopt.arrays import Bools, Floats
from shapeopt.errors import require_number
from shapeopt.preconditioners.base import Operator, Preconditioner
from shapeopt.preconditioners.interior import Interior
from shapeopt.preconditioners.operators import (
    Invertible,
    column_by_column,
    on_movable,
    require_boundary,
    scaled,
)
from shapeopt.preconditioners.support import Support, SurfaceSupport
from shapeopt.problem.scalable import MULTIGRID_FROM
from shapeopt.solvers.linear import AutomaticSolver
from shapeopt.solvers.multigrid import Multigrid

# The default μ is this over the diameter: the wavenumber of two waves round a circle.
_LOW_WAVENUMBER = 4.0


@dataclass(frozen=True)
class NeumannToDirichlet(Preconditioner):
    """A preconditioner that suits a Hessian of order 1 (Ta'asan, eq. 23 to 25).

    It maps g to φ on the boundary, where Δφ = 0 and ∂φ/∂n + μφ = g. Its symbol is 1 / (μ + |k|).

    Args:
        mu: The shift μ. By default it is 4 / diameter.
    """

    mu: float | None = None

    def __post_init__(self) -> None:
        if self.mu is not None:
            require_number("NeumannToDirichlet's mu", self.mu, above=0)

    def build(self, support: Support) -> Operator:
        harmonic = _Harmonic(require_boundary("NeumannToDirichlet", support), self.mu)
        return Invertible(repr(self), harmonic.values, harmonic.fluxes)


@dataclass(frozen=True)
class DirichletToNeumann(Preconditioner):
    """A preconditioner that suits a Hessian of order −1 (Ta'asan, eq. 20 to 22).

    It maps g to ∂φ/∂n + μφ on the boundary, where Δφ = 0 and φ = g. Its symbol is μ + |k|.

    Args:
        mu: The shift μ. By default it is 4 / diameter.
    """

    mu: float | None = None

    def __post_init__(self) -> None:
        if self.mu is not None:
            require_number("DirichletToNeumann's mu", self.mu, above=0)

    def build(self, support: Support) -> Operator:
        harmonic = _Harmonic(require_boundary("DirichletToNeumann", support), self.mu)
        masses = support.measures
        return Invertible(
            repr(self),
            lambda duals: scaled(1 / masses, harmonic.fluxes(scaled(1 / masses, duals))),
            lambda values: scaled(masses, harmonic.values(scaled(masses, values))),
        )


class _Harmonic:
    """Harmonic functions that are zero at the support's fixed vertices, with no flux off it.

    `values` maps the integrated fluxes ∂φ/∂n + μφ to φ on the support, and `fluxes` is its inverse.
    """

    def __init__(self, support: SurfaceSupport, mu: float | None) -> None:
        self._interior, self._fixed = Interior(support), support.fixed
        u, v = fd.TrialFunction(self._interior.space), fd.TestFunction(self._interior.space)
        # The trace of mass gives a solution on pieces of the mesh that the support does not touch.
        form = fd.dot(fd.grad(u), fd.grad(v)) + fd.Constant(1e-6 / support.diameter**2) * u * v
        self._matrix = fd.assemble(form * fd.dx).petscmat
        robin = (mu or _LOW_WAVENUMBER / support.diameters) * support.measures
        self._matrix.setDiagonal(self._interior.vector(robin), PETSc.InsertMode.ADD_VALUES)
        self.values = on_movable(column_by_column(self._values), self._fixed)
        self.fluxes = on_movable(column_by_column(self._fluxes), self._fixed)

    def _solver(self, held: Bools) -> AutomaticSolver:
        matrix, space = self._matrix.copy(), self._interior.space
        rows = np.flatnonzero(self._interior.vector(held * 1.0).array_r)
        matrix.zeroRowsColumns((matrix.getOwnershipRange()[0] + rows).astype(PETSc.IntType))
        large = space.dim() >= MULTIGRID_FROM[space.mesh().topological_dimension]
        solver = AutomaticSolver(inverse=Multigrid(3) if large else None)
        solver.update(matrix)
        return solver

    @cached_property
    def _neumann(self) -> AutomaticSolver:
        return self._solver(self._fixed)

    @cached_property
    def _dirichlet(self) -> tuple[AutomaticSolver, PETSc.Vec]:
        everywhere = np.ones_like(self._fixed)
        return self._solver(everywhere), 1 - self._interior.vector(everywhere * 1.0)

    def _values(self, fluxes: Floats) -> Floats:
        rhs = self._interior.vector(fluxes)
        self._neumann.solve(rhs, solution := rhs.duplicate(), rtol=1e-10)
        return self._interior.trace(solution)

    def _fluxes(self, values: Floats) -> Floats:
        (solver, inside), given = self._dirichlet, self._interior.vector(values)
        solver.solve(inside * (self._matrix @ given), correction := given.duplicate(), rtol=1e-10)
        return self._interior.trace(self._matrix @ (given - correction))
