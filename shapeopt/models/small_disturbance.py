"""The small-disturbance potential equation."""

from collections.abc import Mapping

import firedrake as fd
import ufl
from ufl.classes import Expr

import shapeopt as so
from shapeopt.mesh.tags import Boundary
from shapeopt.models.thin_wall import ThinWallFlow

# The weight, in units of the stiffness, that holds φ at zero on the inflow.
_PENALTY = 1e4
# Damping jumps more than upwinding does, and cells less, smooths the steps in the pressure from
# one facet of the wall to the next at no cost to longer waves.
_JUMP_DAMPING, _CELL_DAMPING = 4.0, 0.3


class SmallDisturbance(ThinWallFlow):
    """The small-disturbance potential equation (1 − M²) φ_xx + Δ⊥φ = 0 (Ta'asan, eq. 37).

    The wall has ∂φ/∂n = α_x into the fluid, and p = −φ_x. The arguments and attributes are those of
    `LinearizedEuler`, and `solution` is φ. The elements are quadratic. φ is continuous, so a body
    in mid-stream sheds no wake and has no circulation.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        mach: float,
        wall: Boundary,
        farfield: Boundary,
        *,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        self._set_boundaries(mesh, mach, wall, farfield)
        space = fd.FunctionSpace(mesh, "CG", 2)
        phi, test = fd.Function(space, name="potential"), fd.TestFunction(space)
        self.velocity, self.pressure = fd.grad(phi), -phi.dx(0)
        form = self._hyperbolic if mach > 1 else self._elliptic
        residual = form(phi, test) + self._undisturbed_inflow(phi, test)
        super().__init__(residual, phi, solver_parameters=solver_parameters, multigrid=mach < 1)
        self._set_forces(self._upwind_pressure(self._waves(phi)) if mach > 1 else self.pressure)

    def _waves(self, phi: Expr) -> Expr:
        system = self._acoustics
        return fd.as_vector([*system.across(fd.grad(phi)), -system.beta * phi.dx(0)])

    def _elliptic(self, phi: Expr, test: Expr) -> ufl.Form:
        """Galerkin's method. The far field has ∂φ/∂n = βp beside the stream, and p = 0 behind."""
        system = self._acoustics
        sideways = 1 - system.normal[0] ** 2
        return (
            fd.dot(self._waves(phi), self._waves(test)) * fd.dx
            + self._slope * test * self._wall
            + system.beta * sideways * system.slope(phi) * test * self._far
        )

    def _hyperbolic(self, phi: Expr, test: Expr) -> ufl.Form:
        """The upwind discontinuous Galerkin method for ∇φ, among gradients of continuous functions.

        It tests the wave equation with ψ_x, and so inherits its energy estimate on any mesh.
        """
        system, waves, tests = self._acoustics, self._waves(phi), self._waves(test)
        normal, jump = system.normal("+"), fd.jump(waves)
        central = fd.dot(system.flux(jump, normal), fd.avg(tests))
        upwind = _JUMP_DAMPING * system.dissipation(jump, fd.jump(tests), normal) / 2
        return (
            system.interior(waves, tests, _CELL_DAMPING) * fd.dx(degree=2)
            + (upwind - central) * fd.dS(degree=2)
            + self._boundary_terms(waves, tests)
        )

    def _undisturbed_inflow(self, phi: Expr, test: Expr) -> ufl.Form:
        """φ = 0 where the far field faces the stream more squarely than a Mach line does."""
        system = self._acoustics
        along = system.normal[0]
        inflow = fd.conditional(system.beta**2 * along * abs(along) < along**2 - 1, 1.0, 0.0)
        if not fd.assemble(inflow * self._far):
            raise so.ShapeoptError(
                "No part of `farfield` faces the oncoming stream, which flows along x. Add the "
                "inflow boundary to it."
            )
        size = fd.CellDiameter(system.mesh)
        weight = 1 / size**2 if self.mach > 1 else _PENALTY / size
        return weight * inflow * phi * test * self._far
