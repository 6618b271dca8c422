"""The Euler equations, linearized about a uniform stream."""

from collections.abc import Mapping

import firedrake as fd

from shapeopt.mesh.tags import Boundary
from shapeopt.models.thin_wall import ThinWallFlow


class LinearizedEuler(ThinWallFlow):
    """The Euler equations, linearized about a uniform stream (Ta'asan, eq. 63 and 64).

    They are u_x + ∇p = 0 and M² p_x + ∇·u = 0, with u·n = α_x into the fluid. The system's
    remaining equation carries the entropy ρ − M²p along the stream, so ρ = M²p. The elements are
    continuous and linear, with least-squares stabilisation and upwind boundary fluxes. No
    characteristic enters through `farfield`.

    Args:
        mesh: A 2D or 3D mesh, with the stream along x.
        mach: The stream's Mach number M.
        wall: The thin wall, which lies along the stream.
        farfield: The open boundaries, the inflow and the outflow among them. Other boundaries are
            planes of symmetry.
        solver_parameters: PETSc options for the solver, as `State` takes them.

    Attributes:
        shape: The wall's displacement α into the fluid, a P1 function to use as `control`.
        pressure: The perturbation of the pressure, as a UFL expression.
        velocity: The perturbation of the velocity, as a UFL expression.
        density: The perturbation of the density, as a UFL expression.
        lift: The force on the wall along the last axis, as a functional.
        wave_drag: The functional ∫ p α_x over the wall.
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
        system, dimension = self._acoustics, mesh.geometric_dimension
        space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=dimension + 1)
        flow = fd.Function(space, name="flow")
        self.velocity = fd.as_vector([flow[i] for i in range(dimension)])
        self.pressure = flow[dimension]

        # In these variables the total pressure u₁ + p is convected, and the rest is sound.
        (head, waves), (head_test, tests) = (
            (f[0] + f[dimension], fd.as_vector([*system.across(f), system.beta * f[dimension]]))
            for f in (flow, fd.TestFunction(space))
        )
        convection = head.dx(0) * (head_test + system.time_scale() * head_test.dx(0))
        inflow = fd.max_value(-system.normal[0], 0) * head * head_test
        residual = (
            (system.interior(waves, tests) + convection) * fd.dx(degree=2)
            + inflow * self._ds
            + self._boundary_terms(waves, tests)
        )
        super().__init__(residual, flow, solver_parameters=solver_parameters, multigrid=False)
        self._set_forces(self._upwind_pressure(waves))
