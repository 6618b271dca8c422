"""What all linear solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

# PETSc's error code for a zero pivot in a Cholesky factorisation.
ZERO_PIVOT = 81

Options = Mapping[str, object]


@dataclass
class Effort:
    """`steps` are Krylov steps, and `setups` the factorisations and multigrid hierarchies made."""

    solves: int = 0
    steps: int = 0
    setups: int = 0


class LinearSolver(ABC):
    """Built once, for a matrix whose entries change, and for its transpose."""

    effort: Effort
    # Whether a looser tolerance or a good guess makes a solve cheaper.
    is_iterative = False
    # Whether it does best with a matrix of nested and dense blocks.
    wants_blocks = False

    @property
    @abstractmethod
    def name(self) -> str:
        """The method, in words."""

    @abstractmethod
    def update(self, matrix: PETSc.Mat, *, similar: bool = False) -> None:
        """Take a matrix with new entries. If it is `similar`, old factors may be tried first."""

    @abstractmethod
    def solve(
        self,
        rhs: PETSc.Vec,
        solution: PETSc.Vec,
        *,
        rtol: float,
        transpose: bool = False,
        guesses: Sequence[PETSc.Vec] = (),
    ) -> None:
        """Overwrite `solution`, or raise `SolveError`. Direct solvers ignore `rtol`.

        The solution is likely to be near the span of the `guesses`.
        """


class Krylov:
    """A PETSc KSP whose options stay at hand, since nested solvers read theirs late."""

    def __init__(self, matrix: PETSc.Mat, options: Options) -> None:
        self._options = OptionsManager(flatten_parameters(options), None, default_prefix="shapeopt")
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self._options.set_from_options(self.ksp)

    def run(self, rhs: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False) -> bool:
        with self._options.inserted_options():
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(rhs, solution)
        return self.ksp.getConvergedReason() > 0
