"""The preconditioner for matching a wall's pressure, from the symbol of that problem's Hessian."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.errors import require_number
from shapeopt.preconditioners.base import Operator, Preconditioner
from shapeopt.preconditioners.mach_waves import MachWaves
from shapeopt.preconditioners.operators import (
    Described,
    Invertible,
    column_by_column,
    on_movable,
    require_boundary,
)
from shapeopt.preconditioners.sobolev import screened
from shapeopt.preconditioners.support import SparseInverse, Support, SurfaceSupport
from shapeopt.solvers.acoustics import compressibility

# The share of the elliptic symbol that stays on the Mach cone, where the supersonic one vanishes.
_FLOOR = 0.1
# A wave counts as resolved while (kh)² is below the inverse of this.
_UNRESOLVED = 0.3


@dataclass(frozen=True)
class HessianSymbol(Preconditioner):
    """The preconditioner for matching the pressure on a wall in a stream along x (Ta'asan).

    It is about the inverse of Ĥ = μ + k₁⁴ / |(1 − M²) k₁² + k₂²| (eq. 50). That is the symbol of
    the Hessian of ½ ∫ (p − p*)², with k₁ along the stream. The operator is eq. 53 in 2D, eq. 58 in
    subsonic 3D flow, and eq. 60 to 62 in supersonic 3D flow, each in a symmetric positive definite
    form.

    Args:
        mach: The stream's Mach number M.
        mu: The shift μ. By default it is 1 / (|1 − M²| D²) for a wall of diameter D, which is below
            the symbol of any wave that fits on it.
    """

    mach: float
    mu: float | None = None

    def __post_init__(self) -> None:
        compressibility(self.mach)
        if self.mu is not None:
            require_number("HessianSymbol's mu", self.mu, above=0)

    def build(self, support: Support) -> Operator:
        wall, square = require_boundary("HessianSymbol", support), compressibility(self.mach) ** 2
        masses = wall.measures * (1 / wall.diameters**2 if self.mu is None else self.mu * square)
        if wall.dimension == 1:
            return screened(repr(self), wall, masses, 1 / square)
        hessian = _EllipticHessian(wall, masses, square)
        if self.mach < 1:
            return Invertible(repr(self), hessian.solve, on_movable(hessian.times, wall.fixed))
        waves = column_by_column(MachWaves(wall, self.mach).squared)
        return Described(repr(self), lambda duals: hessian.solve_with(waves, duals))


class _EllipticHessian:
    """H = Gᵀ K⁻¹ G, where G has the symbol a + k₁², K has β²(a + k₁²) + k₂², and a = β²μ.

    G keeps its rows at the fixed rim, since a kink there makes pressure too. So H is inverted
    whole, as a sparse saddle-point system for the shape α and the potential ψ = K⁻¹ G α.
    """

    def __init__(self, wall: SurfaceSupport, masses: Floats, square: float) -> None:
        mass = sp.diags_array(masses)
        self._g = wall.surface.stiffness(np.diag([1.0, 0, 0])) + mass
        self._k = square * self._g + wall.surface.stiffness(np.diag([0, 1.0, 1.0]))
        nowhere = np.zeros_like(wall.fixed)
        system = sp.block_array([[-self._k, self._g], [self._g, None]], format="csr")
        self._saddle = SparseInverse(system, np.concatenate([nowhere, wall.fixed]))
        self._neumann = SparseInverse(self._k, nowhere)
        # On a surface the stiffness matrix has the symbol (kh)².
        filter_ = sp.eye_array(len(nowhere)) + _UNRESOLVED / square * self._k
        self._resolved = SparseInverse(sp.csr_array(filter_), nowhere)

    def times(self, values: Floats) -> Floats:
        return self._g @ self._neumann(self._g @ values)

    def _solve(self, first: Floats, second: Floats) -> list[Floats]:
        return np.split(self._saddle(np.concatenate([first, second])), 2)

    def solve(self, duals: Floats) -> Floats:
        return self._solve(np.zeros_like(duals), duals)[1]

    def solve_with(self, numerator: Operator, duals: Floats) -> Floats:
        """H⁻¹ is the form ψᵀ K ψ of the potentials. This puts `numerator` in the place of K.

        Only the resolved part of ψ is treated so, since the volume's solver damps the rest.
        """
        zero = np.zeros_like(duals)
        potential = self._solve(zero, duals)[0]
        resolved = self._resolved(potential)
        change = numerator(resolved) - (1 - _FLOOR) * (self._k @ resolved)
        return self._solve(self._k @ potential + self._resolved(change), zero)[1]
