"""The two ways to solve a state: with shapeopt's own solvers, or with Firedrake's and options."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from shapeopt.errors import SolveError
from shapeopt.solvers.linear import AutomaticSolver, ConfiguredSolver, Kind, LinearSolver
from shapeopt.solvers.newton import Equation, LinearStep, NonlinearSolver, newton

# The number of unknowns from which multigrid beats a factorisation, by dimension.
MULTIGRID_FROM = {1: np.inf, 2: 400_000, 3: 30_000}
_TRANSPOSABLE = ("lu", "cholesky", "gamg", "ilu", "icc", "jacobi", "none")


class NullSpace:
    """Orthonormal null vectors. Those given as expressions follow the shape."""

    def __init__(self, space: Any, given: Any) -> None:
        self._space, self._given = space, given

    def vectors(self) -> list[Any]:
        if self._given is None:
            return []
        vectors: list[Any] = []
        for function in self._functions():
            with function.dat.vec_ro as values:
                vector = values.copy()
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            vectors.append(vector)
        return vectors

    def _functions(self) -> list[Any]:
        if isinstance(self._given, Sequence):
            return [fd.Function(self._space).interpolate(mode) for mode in self._given]
        functions = []
        for field, basis in enumerate(self._given):
            if isinstance(basis, fd.VectorSpaceBasis):
                for mode in [*basis._vecs, *[1.0] * basis._constant]:
                    functions.append(fd.Function(self._space))
                    functions[-1].subfunctions[field].assign(mode)
        return functions

    def petsc(self) -> Any:
        return PETSc.NullSpace().create(vectors=self.vectors(), comm=self._space.comm)

    def __bool__(self) -> bool:
        return self._given is not None


def rigid_motions(mesh: Any) -> list[Any]:
    """The translations and rotations, as expressions."""
    x, axes = fd.SpatialCoordinate(mesh), np.eye(mesh.geometric_dimension)
    moves = [fd.Constant(axis) for axis in axes]
    return moves + [
        x[i] * moves[j] - x[j] * moves[i] for i in range(len(axes)) for j in range(i + 1, len(axes))
    ]


class Backend(ABC):
    steps = 0
    iterative = True

    @abstractmethod
    def solve(self, tolerance: float) -> None: ...

    @abstractmethod
    def solve_linearised(self, rhs: Any, result: Any, tolerance: float, transpose: bool) -> None:
        """Solve with ∂F/∂u at the last solution. `rhs` is zero in the Dirichlet rows."""


class OwnBackend(Backend):
    def __init__(
        self,
        residual: Any,
        jacobian: Any,
        solution: Any,
        bcs: list[Any],
        *,
        linear: bool,
        nullspace: NullSpace,
        nonlinear_solver: NonlinearSolver | None,
        options: Mapping[str, Any] | None,
    ) -> None:
        space = solution.function_space()
        options = dict(flatten_parameters(options or {}))
        has_real = any(part.ufl_element().family() == "Real" for part in space)
        mat_type = options.pop("mat_type", "nest" if has_real else "aij")
        self.linear_solver: LinearSolver = (
            ConfiguredSolver(options) if options else _automatic_solver(space)
        )
        self.iterative = getattr(self.linear_solver, "kind", Kind.MULTIGRID) == Kind.MULTIGRID
        self.equation = Equation(residual, jacobian, solution, bcs, mat_type, self.linear_solver)
        self._nonlinear_solver = nonlinear_solver or (LinearStep() if linear else newton)
        self._matrix_survives = linear and nonlinear_solver is None
        self._linearised = False
        self._bcs, self._nullspace = bcs, nullspace

    def solve(self, tolerance: float) -> None:
        equation = self.equation
        for bc in self._bcs:
            bc.apply(equation.solution)
        if self._nullspace and isinstance(self.linear_solver, AutomaticSolver):
            self.linear_solver.nullspace = self._nullspace.vectors()
            values = equation.get()
            for null in self.linear_solver.nullspace:
                values.axpy(-values.dot(null), null)
            equation.set(values)
        equation.tolerance, self._linearised = tolerance, False
        self._nonlinear_solver(equation)
        self.steps, self._linearised = equation.steps, self._matrix_survives

    def solve_linearised(self, rhs: Any, result: Any, tolerance: float, transpose: bool) -> None:
        if not self._linearised:
            self.linear_solver.update(self.equation.jacobian(), similar=True)
            self._linearised = True
        with rhs.dat.vec_ro as right, result.dat.vec_wo as left:
            self.linear_solver.solve(right, left, rtol=tolerance, transpose=transpose)


def _automatic_solver(space: Any) -> AutomaticSolver:
    if len(space) > 1:
        return AutomaticSolver(multigrid=False)
    mesh = space.mesh()
    large = space.dim() >= MULTIGRID_FROM[mesh.topological_dimension]
    continuous = space.ufl_element().family() in ("Lagrange", "Q")
    displacement = space.value_shape == (mesh.geometric_dimension,)
    near = NullSpace(space, rigid_motions(mesh)).petsc if displacement else None
    return AutomaticSolver(multigrid=large and continuous, near_nullspace=near)


class FiredrakeBackend(Backend):
    """Firedrake's own solver, so that options can name field splits and Python preconditioners."""

    def __init__(
        self,
        residual: Any,
        jacobian: Any,
        solution: Any,
        bcs: list[Any],
        *,
        linear: bool,
        nullspace: NullSpace,
        options: Mapping[str, Any],
    ) -> None:
        self._linear, self._jacobian, self._bcs = linear, jacobian, bcs
        self._space, self._nullspace = solution.function_space(), nullspace
        # Firedrake's default tolerances would leave errors in the gradient.
        self._options = {"ksp_rtol": 1e-10, "snes_rtol": 1e-10} | flatten_parameters(options)
        if linear:
            self._options.setdefault("snes_type", "ksponly")
        problem = fd.NonlinearVariationalProblem(residual, solution, bcs, J=jacobian)
        self._solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters=self._options, post_jacobian_callback=self._add_nullspace
        )
        self._separate: dict[bool, Any] = {}
        self._linearised = False

    def _add_nullspace(self, _: Any, matrix: Any) -> None:
        if self._nullspace:
            matrix.setNullSpace(nullspace := self._nullspace.petsc())
            matrix.setTransposeNullSpace(nullspace)

    def solve(self, tolerance: float) -> None:
        self._linearised = False
        _run(self._solver)
        self.steps = self._solver.snes.getIterationNumber()
        self._linearised = self._linear and self.steps > 0

    def solve_linearised(self, rhs: Any, result: Any, tolerance: float, transpose: bool) -> None:
        snes = self._solver.snes
        assembled = snes.getJacobian()[0].getType() not in ("python", "nest")
        if not (assembled and snes.ksp.pc.getType() in _TRANSPOSABLE):
            self._solve_separately(rhs, result, transpose)
            return
        hooks = dmhooks.add_hooks(snes.getDM(), self._solver, appctx=self._solver._ctx)
        with self._solver.inserted_options(), hooks:
            if not self._linearised:
                snes.computeJacobian(snes.getSolution(), *snes.getJacobian()[:2])
                snes.ksp.setOperators(*snes.getJacobian()[:2])
                self._linearised = True
            with rhs.dat.vec_ro as right, result.dat.vec_wo as left:
                (snes.ksp.solveTranspose if transpose else snes.ksp.solve)(right, left)
        if (reason := snes.ksp.getConvergedReason()) < 0:
            raise SolveError(f"the adjoint's linear solver stopped with reason {reason}")

    def _solve_separately(self, rhs: Any, result: Any, transpose: bool) -> None:
        """For preconditioners that PETSc cannot transpose."""
        if transpose not in self._separate:
            source, answer = fd.Cofunction(self._space.dual()), fd.Function(self._space)
            matrix = fd.ufl_expr.adjoint(self._jacobian) if transpose else self._jacobian
            problem = fd.LinearVariationalProblem(matrix, source, answer, fd.homogenize(self._bcs))
            options = {k: v for k, v in self._options.items() if not k.startswith("snes_")}
            solver = fd.LinearVariationalSolver(
                problem, solver_parameters=options, post_jacobian_callback=self._add_nullspace
            )
            self._separate[transpose] = solver, source, answer
        solver, source, answer = self._separate[transpose]
        source.assign(rhs)
        answer.zero()
        _run(solver)
        result.assign(answer)


def _run(solver: Any) -> None:
    try:
        solver.solve()
    except fd.ConvergenceError as error:
        raise SolveError(" ".join(str(error).split())) from error
