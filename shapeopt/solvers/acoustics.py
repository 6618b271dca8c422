"""Forms for steady sound in a uniform stream along x, which is what small disturbances are.

With β² = |1 − M²| and s the sign of M − 1, the cross-stream velocity v and q = βp satisfy

    v_x + ∇⊥q / β = 0,    s q_x + ∇⊥·v / β = 0.

For W = (v, q) this is Σ Aᵢ ∂ᵢW = 0 with symmetric Aᵢ, so upwinding makes it stable in both regimes.
"""

import math

import firedrake as fd
from ufl.classes import Expr

from shapeopt.errors import ShapeoptError, require_number

_NEAR_SONIC = 0.02


def compressibility(mach: float) -> float:
    """β = √|1 − M²|, for a Mach number at which linear theory holds."""
    require_number("The Mach number", mach, least=0)
    if abs(mach - 1) < _NEAR_SONIC:
        raise ShapeoptError(
            f"The Mach number {mach:g} is too near 1: linear theory gives an infinite pressure "
            f"there. Give at most {1 - _NEAR_SONIC:g} or at least {1 + _NEAR_SONIC:g}, or use "
            "the nonlinear model Euler for transonic flow."
        )
    return math.sqrt(abs(1 - mach**2))


class Acoustics:
    """The system on one mesh. The Mach number is held in constants, so forms compile once."""

    def __init__(self, mesh: fd.MeshGeometry, mach: float) -> None:
        self.mesh, self.dimension = mesh, mesh.geometric_dimension
        self.beta = fd.Constant(compressibility(mach))
        self.sign = fd.Constant(1.0 if mach > 1 else -1.0)
        self.normal = fd.FacetNormal(mesh)

    def across(self, vector: Expr) -> list[Expr]:
        return [vector[i] for i in range(1, self.dimension)]

    def slope(self, field: Expr) -> Expr:
        """The streamwise derivative within the boundary, which needs boundary values alone."""
        return field.dx(0) - self.normal[0] * fd.dot(self.normal, fd.grad(field))

    def flux(self, waves: Expr, normal: Expr) -> Expr:
        """Aₙ W."""
        *v, q = waves
        pairs = list(zip(v, self.across(normal), strict=True))
        mass = self.sign * normal[0] * q + sum(vi * ni for vi, ni in pairs) / self.beta
        return fd.as_vector([*(normal[0] * vi + q * ni / self.beta for vi, ni in pairs), mass])

    def operator(self, waves: Expr) -> Expr:
        """Σ Aᵢ ∂ᵢW."""
        *v, q = waves
        mass = self.sign * q.dx(0) + sum(vi.dx(i) for i, vi in enumerate(v, 1)) / self.beta
        return fd.as_vector([*(vi.dx(0) + q.dx(i) / self.beta for i, vi in enumerate(v, 1)), mass])

    def dissipation(self, waves: Expr, tests: Expr, normal: Expr) -> Expr:
        """V·|Aₙ|W. Aₙ couples q with the normal part of v, and just convects the rest of v."""
        along, across = normal[0], fd.as_vector(self.across(normal))
        square = fd.dot(across, across)
        coupling = square / self.beta**2
        # For a symmetric 2 × 2 matrix, |A| = (A² + |det A|) / √(tr A² + 2 |det A|).
        determinant = abs(self.sign * along**2 - coupling)
        trace = fd.sqrt(2 * (along**2 + coupling + determinant))
        product = fd.dot(self.flux(waves, normal), self.flux(tests, normal))
        result = (product + determinant * fd.dot(waves, tests)) / trace
        if self.dimension == 3:
            swirl = [w[0] * across[1] - w[1] * across[0] for w in (waves, tests)]
            excess = (along**2 + determinant) / trace - abs(along)
            result -= excess * swirl[0] * swirl[1] / (square + 1e-12)
        return result

    def time_scale(self) -> Expr:
        """τ, about half the time that the fastest wave takes to cross a cell."""
        inverse = fd.JacobianInverse(self.mesh)
        # The squared gradients of the hat functions, which no numbering of the corners changes.
        squares = [
            sum(inverse[k, i] ** 2 for k in range(self.dimension))
            + sum(inverse[k, i] for k in range(self.dimension)) ** 2
            * self.mesh.ufl_cell().is_simplex
            for i in range(self.dimension)
        ]
        return 0.5 / fd.sqrt(squares[0] + sum(squares[1:]) / self.beta**2)

    def interior(self, waves: Expr, tests: Expr, damping: float = 1.0) -> Expr:
        """The integrand of Galerkin's method with least-squares stabilisation."""
        weights = tests + damping * self.time_scale() * self.operator(tests)
        return fd.dot(self.operator(waves), weights)

    def far_field(self, waves: Expr, tests: Expr) -> Expr:
        """−V·Aₙ⁻W: no characteristic enters. In 2D, Mach waves leave without reflection."""
        flux = fd.dot(self.flux(waves, self.normal), tests)
        return (self.dissipation(waves, tests, self.normal) - flux) / 2

    def leak(self, waves: Expr, slope: Expr | float) -> Expr:
        """The mass flux out through a wall, beyond what the wall's slope asks for."""
        return self.beta * self.flux(waves, self.normal)[self.dimension - 1] + slope

    def wall(self, waves: Expr, tests: Expr, slope: Expr) -> Expr:
        """The upwind flux for a wall through which the mass flux `slope` enters."""
        reflected = self.leak(tests, 0) - tests[self.dimension - 1]
        return self.leak(waves, slope) * reflected / self.beta
