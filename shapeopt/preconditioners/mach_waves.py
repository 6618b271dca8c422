"""The Dirichlet-to-Neumann map of supersonic small disturbances (Ta'asan, eq. 60 and 61)."""

import firedrake as fd
import numpy as np

from shapeopt.arrays import Floats
from shapeopt.preconditioners.interior import Interior
from shapeopt.preconditioners.operators import scaled
from shapeopt.preconditioners.support import SurfaceSupport
from shapeopt.solvers.acoustics import Acoustics
from shapeopt.solvers.linear import AutomaticSolver


class MachWaves:
    """T maps ψ on the wall to ∂ψ/∂n, where (1 − M²) ψ_xx + Δ⊥ψ = 0 and the waves run downstream.

    Its transpose is the same map with the waves running upstream, so T Tᵀ has the symbol
    |(1 − M²) k₁² + k₂²| and is symmetric on any mesh. The equation is solved for ∇ψ, as a
    first-order system, and every boundary but the wall lets the waves out.
    """

    def __init__(self, support: SurfaceSupport, mach: float) -> None:
        self._interior = interior = Interior(support)
        self._measures, self._support = support.measures, support
        system, ds = Acoustics(interior.mesh, mach), fd.ds(degree=3)
        space = fd.VectorFunctionSpace(interior.mesh, "CG", 1)
        waves, tests = fd.TrialFunction(space), fd.TestFunction(space)
        on_wall = fd.conditional(interior.function(np.ones(len(support.fixed))) > 0.9999, 1.0, 0.0)

        # The wall's flux takes the outgoing characteristic from the fluid, and q from the data.
        q, q_test = waves[system.dimension - 1], tests[system.dimension - 1]
        reflected = (q_test - system.leak(tests, 0)) / system.beta
        boundary = on_wall * q * reflected + (1 - on_wall) * system.far_field(waves, tests)
        matrix = fd.assemble(system.interior(waves, tests) * fd.dx(degree=2) + boundary * ds)
        self._solver = AutomaticSolver()
        self._solver.update(matrix.petscmat)

        given = -system.beta * system.slope(fd.TrialFunction(interior.space))
        self._load = fd.assemble(on_wall * given * reflected * ds).petscmat
        flux = system.leak(waves, 0) * fd.TestFunction(interior.space)
        self._flux = fd.assemble(on_wall * flux * ds).petscmat

    def squared(self, values: Floats) -> Floats:
        """T Tᵀ, from values to integrated fluxes."""
        interior, (wall, load) = self._interior, self._load.createVecs()
        waves = load.duplicate()
        self._flux.multTranspose(interior.vector(values), load)
        self._solver.solve(load, waves, rtol=1e-10, transpose=True)
        self._load.multTranspose(waves, wall)
        weights = ~self._support.fixed / self._measures
        load = self._load @ interior.vector(scaled(weights, interior.trace(wall)))
        self._solver.solve(load, waves, rtol=1e-10)
        return interior.trace(self._flux @ waves)
