"""The lowest eigenvalues of a symmetric pencil, by SLEPc."""

from types import ModuleType

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import eigh

from shapeopt.arrays import Floats
from shapeopt.environment import import_slepc
from shapeopt.errors import ShapeoptError, SolveError
from shapeopt.parallel import total
from shapeopt.solvers.base import Effort
from shapeopt.solvers.direct import DirectSolver
from shapeopt.solvers.matrices import is_symmetric

_TOLERANCE, _MOST_RESTARTS, _MOST_STEPS = 1e-11, 300, 500
# The first shift is this share of a typical high eigenvalue below zero, to allow zero modes.
_FIRST_SHIFT, _LOWERING, _MOST_SHIFTS = 1e-11, 10, 15
# A shift that is nearer to the lowest eigenvalue than this share of the range costs the others
# their digits. It is then moved to the second share.
_TOO_NEAR, _WELL_AWAY = 1e-6, 1e-3
# The search for an eigenvalue that was passed over need only tell it from the last one.
_ROUGH = 1e-4


class Eigensolver:
    """K x = λ M x for symmetric K and M, of which M may be singular.

    The Krylov-Schur method finds the largest μ in M x = μ (K − σM) x, for a σ below all λ. Rows
    that are prescribed must be zero in M, and then have no eigenvalue.

    Attributes:
        values: The eigenvalues found, rising.
        vectors: This rank's part of their vectors, one in each row, orthonormal in M.
    """

    def __init__(self, dimension: int) -> None:
        self._slepc: ModuleType = import_slepc()
        self.effort, self._dimension = Effort(), dimension
        self._direct = DirectSolver(dimension, self.effort)
        self._shifted: PETSc.Mat | None = None
        self._shift = 0.0
        self.values, self.vectors = np.zeros(0), np.zeros((0, 0))

    @property
    def name(self) -> str:
        return f"Krylov-Schur with {self._direct.name}"

    def solve(self, stiffness: PETSc.Mat, mass: PETSc.Mat, least: int, wanted: int) -> None:
        """Find the `wanted` lowest, or all that there are if that is at least `least`."""
        self._stiffness, self._mass, self._comm = stiffness, mass, mass.comm.tompi4py()
        masses, stiffnesses = mass.getDiagonal().array, stiffness.getDiagonal().array
        sums = [np.count_nonzero(masses), abs(masses).sum(), abs(stiffnesses[masses != 0]).sum()]
        rank, weight, spring = self._sum(np.array(sums))
        if not np.isfinite(stiffness.norm() + mass.norm()):
            raise SolveError("its matrices have values that are not finite")
        for name, matrix in (("stiffness", stiffness), ("mass", mass)):
            if not is_symmetric(matrix):
                raise ShapeoptError(
                    f"An Eigenproblem's {name} is not symmetric. Give a form that stays the same "
                    "when its trial and test functions change places."
                )
        if rank < least:
            raise ShapeoptError(
                f"An Eigenproblem's count is {least}, but only {rank:.0f} of its unknowns are free "
                "and have a mass. Use a finer mesh or a lower count, and check the mass."
            )
        self.effort.solves += 1
        self._shift = self._shift or -_FIRST_SHIFT * (spring / weight or 1.0)
        self._rank = int(rank)
        self._find(min(wanted, self._rank))
        lowest, spread = self.values[0], np.ptp(self.values)
        if lowest - self._shift < _TOO_NEAR * spread:
            self._shift = min(lowest, 0) - _WELL_AWAY * spread
            self._find(len(self.values))

    def _sum(self, partial: Floats) -> Floats:
        return self._comm.bcast(total(self._comm, partial))

    def _find(self, count: int) -> None:
        self._factorise()
        self._keep(self._iterate(count, _TOLERANCE, [])[1], count)
        # One Krylov space holds one vector for each eigenvalue, so it can miss repeated ones.
        while len(self.values) < self._rank:
            known: list[Floats] = list(self.vectors)
            next_one = self._iterate(1, _ROUGH, known)[0][0]
            if next_one * (self.values[-1] - self._shift) <= 1 + _ROUGH:
                return
            self._keep([*known, *self._iterate(1, _TOLERANCE, known)[1]], count)

    def _factorise(self) -> None:
        """Lower the shift until K − σM is positive definite."""
        first = self._shift
        for _ in range(_MOST_SHIFTS):
            if self._shifted is None:
                self._shifted = self._stiffness.copy()
                self._shifted.axpy(-self._shift, self._mass, PETSc.Mat.Structure.DIFFERENT)
            else:
                self._shifted.zeroEntries()
                for factor, matrix in ((1.0, self._stiffness), (-self._shift, self._mass)):
                    self._shifted.axpy(factor, matrix, PETSc.Mat.Structure.SUBSET)
            self._direct.update(self._shifted)
            if self._direct.is_positive_definite():
                return
            self._shift *= _LOWERING
        self._shift = first
        raise SolveError(
            "it has no lowest eigenvalue, since no multiple of the mass makes the stiffness "
            "positive definite. Check the signs, and replace Lagrange multipliers by penalties"
        )

    def _vector(self, values: Floats) -> PETSc.Vec:
        vector = self._mass.createVecRight()
        vector.array[:] = values
        return vector

    def _times(self, matrix: PETSc.Mat, rows: Floats) -> Floats:
        (source, image), result = matrix.createVecs(), np.empty_like(rows)
        for row, answer in zip(rows, result, strict=True):
            source.array[:] = row
            matrix.mult(source, image)
            answer[:] = image.array_r
        return result

    def apply(self, _: PETSc.PC | None, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve with K − σM. This makes the class a preconditioner for PETSc."""
        self.effort.steps += 1
        self._direct.substitute(rhs, solution)

    def _iterate(
        self, count: int, tolerance: float, known: list[Floats]
    ) -> tuple[Floats, list[Floats]]:
        """The largest μ and their vectors, apart from the `known` ones."""
        kinds = self._slepc.EPS
        eps = kinds().create(self._mass.comm)
        try:
            eps.setOperators(self._mass, self._shifted)
            eps.setProblemType(kinds.ProblemType.GHEP)
            eps.setWhichEigenpairs(kinds.Which.LARGEST_REAL)
            eps.setDimensions(count)
            eps.setTolerances(tolerance, _MOST_RESTARTS)
            # Purifying would magnify the zero modes in the others. It is for a singular norm.
            eps.setPurify(False)
            ksp = eps.getST().getKSP()
            ksp.setType("preonly")
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(self)
            # Another start each time, since the last one had nothing of a vector that it missed.
            random = np.random.default_rng([self._comm.rank, self.effort.steps * bool(known)])
            vector = self._vector(random.normal(size=self._mass.getLocalSize()[0]))
            eps.setInitialSpace(vector)
            if known:
                eps.setDeflationSpace([self._vector(row) for row in known])
            eps.solve()
            if eps.getConverged() < count:
                raise SolveError(f"SLEPc found only {eps.getConverged()} of {count} eigenvalues")
            found = [(eps.getEigenpair(k, vector).real, vector.array.copy()) for k in range(count)]
        finally:
            eps.destroy()
        return np.array([value for value, _ in found]), [row for _, row in found]

    def _keep(self, vectors: list[Floats], count: int) -> None:
        """The lowest Ritz pairs in their span, whose values have twice the vectors' digits."""
        basis = np.array(vectors)
        pencil = np.array([basis @ self._times(m, basis).T for m in (self._mass, self._shifted)])
        inverses, mixtures = (part[..., ::-1][..., :count] for part in eigh(*self._sum(pencil)))
        if inverses[-1] <= 0:
            raise SolveError(f"its mass is positive for fewer than {count} modes. Check its sign")
        self.values = self._comm.bcast(self._shift + 1 / inverses)
        self.vectors = self._comm.bcast(mixtures / np.sqrt(inverses)).T @ basis

    def resolve(self, index: int, rhs: Floats, tie: float) -> tuple[Floats, Floats]:
        """(K − λM)⁺ rhs for that eigenvalue, and Σ x xᵀ rhs over its own vectors x.

        Eigenvalues within `tie` of it count as the same. `rhs` is zero in the prescribed rows.
        """
        vectors, gaps = self.vectors, self.values - self.values[index]
        shares, own = self._sum(vectors @ rhs), np.abs(gaps) <= tie
        known = (shares[~own] / gaps[~own]) @ vectors[~own]
        return known + self._beyond(self.values[index], rhs), shares[own] @ vectors[own]

    def _beyond(self, value: float, rhs: Floats) -> Floats:
        """Conjugate gradients among the modes that were not found, where K − λM is definite."""
        # PETSc's would need these projections as two shell matrices, which is longer.
        vectors, duals = self.vectors, self._times(self._mass, self.vectors)
        source, image = self._mass.createVecs()

        def preconditioned(residual: Floats) -> Floats:
            source.array[:] = residual
            self.apply(None, source, image)
            return image.array_r - self._sum(duals @ image.array_r) @ vectors

        residual = rhs - self._sum(vectors @ rhs) @ duals
        solution, direction = np.zeros_like(rhs), preconditioned(residual)
        square = self._sum(residual @ direction)
        found = (self._sum(vectors @ rhs) ** 2 / (self.values - self._shift)).sum()
        goal = _TOLERANCE**2 * (square + found)
        for _ in range(_MOST_STEPS):
            if square <= goal:
                return solution
            stiff, heavy = (
                self._times(m, direction[None])[0] for m in (self._stiffness, self._mass)
            )
            change = stiff - value * heavy
            length = square / self._sum(direction @ change)
            solution, residual = solution + length * direction, residual - length * change
            residual -= self._sum(vectors @ residual) @ duals
            smooth = preconditioned(residual)
            last, square = square, self._sum(residual @ smooth)
            direction = smooth + square / last * direction
        raise SolveError("a mode has no derivative, since too many have about its eigenvalue")
