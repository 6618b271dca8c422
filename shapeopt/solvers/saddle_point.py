"""A block triangular preconditioner for incompressible flow (Elman, Silvester and Wathen)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from shapeopt.solvers.base import Krylov
from shapeopt.solvers.iterative import ApproximateInverse
from shapeopt.solvers.matrices import is_symmetric, rough_vector
from shapeopt.solvers.multigrid import Multigrid

_SWEEPS = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none", "pc_type": "sor"}
_CYCLE = {"ksp_type": "preonly", "pc_type": "gamg"}


class PressureOperators(NamedTuple):
    """For the momentum equation σu + w·∇u − νΔu, these matrices on the pressure's space.

    Attributes:
        viscous_mass: The mass matrix weighted by 1/ν.
        transport: That of σ + w·∇, or None if that is negligible. The last two serve only with it.
    """

    viscous_mass: PETSc.Mat
    transport: PETSc.Mat | None = None
    mass: PETSc.Mat | None = None
    laplacian: PETSc.Mat | None = None


class SaddlePoint(ApproximateInverse):
    """For [[A, G], [D, C]], with multigrid for A and an estimate of S = C − D A⁻¹ G.

    That is S⁻¹ ≈ (C + α M_ν)⁻¹ + (α K)⁻¹ N M⁻¹: the viscous mass matrix for Stokes flow, and
    pressure convection-diffusion beyond it. α is measured, so G and D may have any sign and scale.
    """

    def __init__(
        self,
        velocity: Multigrid,
        fields: tuple[PETSc.IS, PETSc.IS],
        operators: Callable[[], PressureOperators],
    ) -> None:
        self._velocity, self._fields, self._operators = velocity, fields, operators
        self.name, self.wants_blocks = "a block preconditioner", velocity.wants_blocks
        self._blocks: list[list[PETSc.Mat]] = []
        self._source: PETSc.Mat | None = None

    def suits(self, matrix: PETSc.Mat) -> bool:
        # The blocks of a nested matrix are its own. Copies keep their place, for `refresh`.
        known = matrix == self._source and matrix.getType() != "nest"
        self._blocks = [
            [
                matrix.createSubMatrix(rows, columns, self._blocks[i][j] if known else None)
                for j, columns in enumerate(self._fields)
            ]
            for i, rows in enumerate(self._fields)
        ]
        self._source = matrix
        return self._velocity.suits(self._blocks[0][0])

    def set_up(self, matrix: PETSc.Mat, symmetric: bool) -> None:
        (momentum, gradient), (_, stabilisation) = self._blocks
        self._velocity.set_up(momentum, symmetric or is_symmetric(momentum))
        self._u, self._du = momentum.createVecs()
        self._p, self._dp, self._work, self._more = (gradient.createVecRight() for _ in range(4))
        operators = self._operators()
        self._transport, self._scale = operators.transport, 1.0
        self._local = Krylov(operators.viscous_mass, _SWEEPS)
        if operators.transport is not None:
            self._mass = Krylov(operators.mass, _SWEEPS)
            self._laplacian = Krylov(operators.laplacian, _CYCLE)
        self._scale = self._measured_scale()
        schur = operators.viscous_mass.copy()
        schur.scale(self._scale)
        stabilised = stabilisation.norm(PETSc.NormType.NORM_INFINITY) > 0
        if stabilised:
            schur.axpy(1, stabilisation, PETSc.Mat.Structure.DIFFERENT)
        self._local = Krylov(schur, _CYCLE if stabilised else _SWEEPS)
        self.weights = matrix.createVecLeft()
        for field, block in zip(self._fields, (momentum, schur), strict=True):
            sizes = np.abs(block.getDiagonal().array_r)
            self.weights.array[_places(field, matrix)] = np.where(sizes > 0, sizes, 1) ** -0.5
        self._places = [_places(field, matrix) for field in self._fields]
        estimate = "mass matrix" if operators.transport is None else "convection-diffusion"
        self.name = f"{self._velocity.name} and the pressure's {estimate}"

    def _measured_scale(self) -> float:
        """A rough pressure feels neither the boundary nor the convection much."""
        (_, gradient), (divergence, _) = self._blocks
        probe = rough_vector(self._p.duplicate())
        probe.shift(-probe.sum() / probe.getSize())
        gradient.mult(probe, self._u)
        self._velocity.apply(self._u, self._du, False)
        divergence.mult(self._du, self._p)
        self._solve_schur(self._p, self._dp, False)
        return -self._dp.dot(probe) / probe.dot(probe) or 1e-30

    def refresh(self, matrix: PETSc.Mat) -> None:
        self._velocity.refresh(self._blocks[0][0])

    def strengthen(self) -> bool:
        return self._velocity.strengthen()

    def _solve_schur(self, residual: PETSc.Vec, pressure: PETSc.Vec, transpose: bool) -> None:
        self._local.run(residual, pressure)
        if self._transport is None:
            return
        first, last = (self._laplacian, self._mass) if transpose else (self._mass, self._laplacian)
        first.run(residual, self._work)
        (self._transport.multTranspose if transpose else self._transport.mult)(
            self._work, self._more
        )
        last.run(self._more, self._work)
        pressure.axpy(1 / self._scale, self._work)

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec, transpose: bool) -> None:
        (_, gradient), (divergence, _) = self._blocks
        velocities, pressures = self._places
        self._p.array[:] = residual.array_r[pressures]
        self._solve_schur(self._p, self._dp, transpose)
        (divergence.multTranspose if transpose else gradient.mult)(self._dp, self._u)
        np.subtract(residual.array_r[velocities], self._u.array_r, out=self._u.array)
        self._velocity.apply(self._u, self._du, transpose)
        correction.array[velocities] = self._du.array_r
        correction.array[pressures] = self._dp.array_r


def _places(field: PETSc.IS, matrix: PETSc.Mat) -> slice:
    """Each rank holds one field after the other."""
    start = field.indices[0] - matrix.getOwnershipRange()[0] if field.getLocalSize() else 0
    return slice(start, start + field.getLocalSize())
