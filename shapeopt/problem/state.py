"""A partial differential equation, with its exact discrete adjoint."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape
from ufl.classes import Expr

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError, SolveError
from shapeopt.internals.conditions import data_of
from shapeopt.mesh.tags import facet_tag
from shapeopt.parallel import anywhere, total
from shapeopt.problem.backends import Backend, LinearBackend, NonlinearBackend, System
from shapeopt.problem.dirichlet import DirichletData
from shapeopt.problem.firedrake_backend import FiredrakeBackend
from shapeopt.problem.forms import (
    Derivatives,
    Sensitivities,
    Tangents,
    differentiable,
    differentiate,
    in_terms_of,
    mentions,
    switches,
)
from shapeopt.problem.measures import require_known_subdomains
from shapeopt.problem.nullspace import NullSpace, NullVectors
from shapeopt.solvers.base import Options
from shapeopt.solvers.newton import NonlinearSolver, newton
from shapeopt.status import doing

# PETSc's error codes for an unknown type, and for a factorisation that it was built without.
_MISSING_FROM_PETSC = (86, 92)
_ROUNDING = 1e-8
_LOOSEST = 3e-5
# An adjoint that is a multiple of an inexact state has a somewhat larger relative residual.
_ADJOINT_SLACK = 10
# The solutions of the states that have been made and never solved, by their UFL counts.
_unsolved: WeakValueDictionary[int, fd.Function] = WeakValueDictionary()


def unsolved_solutions() -> list[fd.Function]:
    return list(_unsolved.values())


class Solvable(ABC):
    """Anything that `Problem` can solve and differentiate through.

    `tolerance` is the relative accuracy that iterative solvers aim for.
    """

    tolerance = 1e-10
    # Whether a good first guess makes a solve cheaper.
    wants_guess = True
    # Whether it stops so early that functionals have to be corrected by their adjoints.
    is_inexact = False

    @property
    @abstractmethod
    def solutions(self) -> list[fd.Function]:
        """The functions that it solves for."""

    @abstractmethod
    def solve(self) -> fd.Function | list[fd.Function]:
        """Solve on the present shape, and give the solution."""

    @abstractmethod
    def depends_on(self, function: fd.Function) -> bool:
        """Whether its equations or their data use the function."""

    @abstractmethod
    def pull_back(self, totals: Sensitivities, inputs: list[fd.Function]) -> None:
        """Given derivatives by the solutions, add what passes through them to those by `inputs`."""

    @abstractmethod
    def push_forward(self, changes: dict[fd.Function, fd.Function]) -> None:
        """Given the changes of some functions, add those of the solutions to the dict."""

    def set_accuracy(self, gradient_accuracy: float) -> None:
        """Solve just well enough for that relative error in the gradient.

        The last steps lower the cost by about its square, which the solver must resolve.
        """
        self.tolerance = min(max(0.01 * gradient_accuracy**2, Solvable.tolerance), 1e-5)

    def loosen(self, tolerance: float) -> None:  # noqa: B027
        """Be inexact to that relative error, if that saves work and `sharpen` was never needed."""

    def solvers(self) -> list[dict[str, str | int]]:
        """For the output: each linear solver's method, and its counts so far."""
        return []

    def numbers(self) -> dict[str, float | None]:
        """The attributes that a checkpoint must keep."""
        return {"tolerance": self.tolerance}

    def sharpen(self) -> bool:
        """Solve more exactly from now on. Returns False if that would change nothing."""
        loose = self.wants_guess and self.tolerance > Solvable.tolerance
        self.tolerance, self.is_inexact = Solvable.tolerance, False
        return loose

    def fields(self, mesh: fd.MeshGeometry) -> dict[str, Expr]:
        """The expressions on `mesh` to show in the output, by name."""
        shown = {}
        for solution in self.solutions:
            for part in solution.subfunctions if len(solution.function_space()) > 1 else [solution]:
                if part.function_space().mesh() is mesh and part.ufl_element().family() != "Real":
                    shown[part.name()] = part
        return shown


class State(Solvable):
    """The equation residual(u; v) = 0 for all test functions v, linear or not.

    Args:
        residual: A form in `solution` and a test function, or a linear equation `a == L`.
        solution: The `Function` u. Its values are the first guess.
        bcs: `DirichletBC`s. Their data may depend on position, on controls and on earlier states.
        solver_parameters: PETSc options as in Firedrake, in place of the automatic choice.
        nullspace: Firedrake's `VectorSpaceBasis` or `MixedVectorSpaceBasis`, or a list of
            expressions, which then follow the shape. The solution is orthogonal to it.
        nonlinear_solver: A function that solves an `Equation` in place of Newton's method.
            `solver_parameters` then configure that equation's linear solver.
        multigrid: Whether the automatic solver may use it on large meshes. With False it always
            factorises, and does not find out by trying that an equation is not elliptic.
    """

    def __init__(
        self,
        residual: ufl.Form | ufl.equation.Equation,
        solution: fd.Function,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = (),
        solver_parameters: Options | None = None,
        *,
        nullspace: NullVectors = None,
        nonlinear_solver: NonlinearSolver | None = None,
        multigrid: bool = True,
    ) -> None:
        if not isinstance(solution, fd.Function):
            raise ShapeoptError(
                f"A state's solution must be a Function, not {type(solution).__name__}. Call "
                "State(residual, u, bcs) with u = Function(V)."
            )
        self.solution = _unsolved[solution.count()] = solution
        self.residual = differentiable(in_terms_of(_residual_form(residual, solution), solution))
        self.bcs = dirichlet_conditions(bcs, solution)
        require_known_subdomains(self.residual)
        self._jacobian = differentiate(self.residual, solution)
        if self._jacobian is None:
            raise ShapeoptError(
                f"The residual does not depend on the solution {solution.name()!r}. Write it in "
                "terms of the Function that you pass to State."
            )
        self.linear = not (mentions(self._jacobian, solution) or switches(self.residual, solution))
        self._options, self._nonlinear_solver = solver_parameters, nonlinear_solver
        self._multigrid = multigrid
        self._nullspace = NullSpace(solution.function_space(), nullspace)
        self._dirichlet = DirichletData(self.bcs)
        self._may_loosen = True
        self.adjoint = fd.Function(solution.function_space(), name=f"{solution.name()}_adjoint")

    @property
    def solutions(self) -> list[fd.Function]:
        return [self.solution]

    def with_condition(self, bc: fd.DirichletBC) -> "State":
        """The same equation and function, with one more condition that the others override."""
        options, solver = self._options, self._nonlinear_solver
        return State(
            self.residual,
            self.solution,
            [bc, *self.bcs],
            options,
            nonlinear_solver=solver,
            multigrid=self._multigrid,
        )

    def share_matrix(self, earlier: "State") -> None:
        """Use the earlier state's factorisation whenever the two matrices are the same."""
        if isinstance(self.backend, LinearBackend) and isinstance(earlier.backend, LinearBackend):
            self.backend.follow(earlier.backend)

    @property
    def steps(self) -> int:
        """The number of nonlinear steps that the last solve took."""
        return self.backend.steps

    @property
    def wants_guess(self) -> bool:  # type: ignore[override]
        return not self.linear or self.backend.wants_guess

    def loosen(self, tolerance: float) -> None:
        # The user's options are first read in `solve`, which knows how to report their faults.
        if self._may_loosen and not self._options and self.backend.is_adjustable:
            self.tolerance = min(max(tolerance, Solvable.tolerance), _LOOSEST)
            self.is_inexact = True
        elif self.is_inexact:
            self.sharpen()

    def sharpen(self) -> bool:
        self._may_loosen = False
        return super().sharpen()

    def numbers(self) -> dict[str, float | None]:
        return super().numbers() | {"is_inexact": self.is_inexact, "_may_loosen": self._may_loosen}

    def solvers(self) -> list[dict[str, str | int]]:
        (method, effort), unknowns = self.backend.describe(), self.solution.function_space().dim()
        row = {"state": self.solution.name(), "unknowns": int(unknowns), "method": method}
        return [row | asdict(effort)]

    @cached_property
    def backend(self) -> Backend:
        """What solves the equation. It is chosen at the first solve."""
        system = System(self.residual, self._jacobian, self.solution, self.bcs, self._nullspace)
        options, solver = self._options, self._nonlinear_solver
        if options and solver is None:
            return FiredrakeBackend(system, options, linear=self.linear)
        if self.linear and solver is None:
            return LinearBackend(system, multigrid=self._multigrid)
        return NonlinearBackend(system, options, solver or newton, multigrid=self._multigrid)

    def solve(self) -> fd.Function:
        """Solve, starting from the last solution, which a failure leaves in place."""
        _unsolved.pop(self.solution.count(), None)
        if annotate_tape():
            fd.solve(self.residual == 0, self.solution, self.bcs, solver_parameters=self._options)
            return self.solution
        last = self.solution.copy(deepcopy=True)
        try:
            with doing(f"solving for {self.solution.name()!r}"):
                self.backend.solve(self.tolerance)
            finite = all(np.isfinite(part.data_ro).all() for part in self.solution.dat)
            if anywhere(self.solution.comm, not finite):
                raise SolveError("the solution is not finite")
        except SolveError as error:
            last.dat.copy(self.solution.dat)
            raise SolveError(
                f"The state {self.solution.name()!r} could not be solved: {error}"
            ) from error
        except PETSc.Error as error:
            if error.ierr not in _MISSING_FROM_PETSC:
                raise
            raise ShapeoptError(
                f"The solver_parameters of {self.solution.name()!r} name a solver that this PETSc "
                'does not have. Check the spelling, or use "gamg" for multigrid and "mumps" for '
                f"factorisations. PETSc says:\n{error}"
            ) from error
        return self.solution

    def imbalance(self) -> float:
        """The share of its data that lies in the null space, which the last solve has left out."""
        if not (vectors := self._nullspace.vectors()):
            return 0.0

        def residual() -> Floats:
            result = fd.assemble(self.residual)
            for bc in self.bcs:
                bc.zero(result)
            with result.dat.vec_ro as values:
                return values.array_r.copy()

        left, solved = residual(), self.solution.copy(deepcopy=True)
        self.solution.zero()
        for bc in self.bcs:
            bc.apply(self.solution)
        data = residual()
        solved.dat.copy(self.solution.dat)
        modes, comm = np.array([vector.array_r for vector in vectors]), self.solution.comm
        lost, whole = total(comm, np.array([modes @ left, np.abs(modes) @ np.abs(data)]))
        # A mode that the data do not touch has rounding errors on both sides.
        least = _ROUNDING * total(comm, float(data @ data)) ** 0.5
        return float((np.abs(lost) / np.where(whole > least, whole, np.inf)).max())

    def depends_on(self, function: fd.Function) -> bool:
        data = [data_of(bc) for bc in self.bcs]
        return any(mentions(expression, function) for expression in [self.residual, *data])

    @cached_property
    def weighted_residual(self) -> ufl.Form:
        """F(u; λ), with the adjoint λ as the test function."""
        return ufl.replace(self.residual, {self.residual.arguments()[0]: self.adjoint})

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self.weighted_residual)

    def pull_back(self, totals: Sensitivities, inputs: list[fd.Function]) -> None:
        """Solves (∂F/∂u)ᵀ λ = −∂J/∂u, and adds λᵀ ∂F/∂f for each input f."""
        if self.solution not in totals:
            return
        rhs = Sensitivities()
        rhs.add(self.solution, totals.of(self.solution), -1)
        self.solve_linearised(rhs.of(self.solution), self.adjoint, transpose=True)
        if self.backend.is_adjustable:
            parts = zip(rhs.of(self.solution).dat, self.solution.dat, strict=True)
            scale = sum(np.abs(slope.data_ro * value.data_ro).sum() for slope, value in parts)
            totals.scale += total(self.solution.comm, float(scale))
        if self.is_inexact:
            totals.defect += self.backend.weighted_residual(self.adjoint)
        for function in inputs:
            totals.add(function, self._derivatives.by(function))
        if any(map(self._dirichlet.depend_on, inputs)):
            totals.add(self.solution, self._derivatives.by(self.solution))
            self._dirichlet.pull_back(totals.of(self.solution), inputs, totals)

    def push_forward(self, changes: dict[fd.Function, fd.Function]) -> None:
        """Solves (∂F/∂u) δu = −Σ (∂F/∂f) δf, with δu following the Dirichlet data."""
        lifting = self._dirichlet.tangent(self.solution, changes)
        rhs = Sensitivities()
        for function, change in [*changes.items(), (self.solution, lifting)]:
            rhs.add(self.solution, self._tangents.along(function, change), -1)
        change = fd.Function(self.solution.function_space())
        self.solve_linearised(rhs.of(self.solution), change, transpose=False)
        changes[self.solution] = change.assign(change + lifting)

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents(self.residual)

    def solve_linearised(self, rhs: fd.Cofunction, result: fd.Function, *, transpose: bool) -> None:
        """Solve with ∂F/∂u or its transpose, for a `result` that is zero where u is prescribed."""
        for bc in self.bcs:
            bc.zero(rhs)
        tolerance = self.tolerance * (_ADJOINT_SLACK if self.is_inexact else 1)
        try:
            with doing(f"solving for the adjoint of {self.solution.name()!r}"):
                self.backend.solve_linearised(rhs, result, tolerance, transpose)
        except SolveError as error:
            raise SolveError(
                f"The adjoint of {self.solution.name()!r} could not be solved: {error}"
            ) from error


def _residual_form(residual: ufl.Form | ufl.equation.Equation, solution: fd.Function) -> ufl.Form:
    if isinstance(residual, ufl.equation.Equation):
        left, right = residual.lhs, residual.rhs
        residual = left - right if isinstance(right, ufl.Form) else left
    if isinstance(residual, ufl.Form) and len(residual.arguments()) == 2:
        residual = ufl.replace(residual, {residual.arguments()[1]: solution})
    if not isinstance(residual, ufl.Form) or len(residual.arguments()) != 1:
        raise ShapeoptError(
            "A state's residual must be a UFL form with a test function, such as "
            "inner(grad(u), grad(v)) * dx - f * v * dx."
        )
    if residual.arguments()[0].function_space() != solution.function_space():
        raise ShapeoptError(
            "A state's test function and its solution are in different spaces. Make both from one "
            "function space."
        )
    return residual


def dirichlet_conditions(
    bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None, solution: fd.Function
) -> list[fd.DirichletBC]:
    bcs = [bcs] if isinstance(bcs, fd.DirichletBC) else list(bcs or ())
    for bc in bcs:
        if (
            not isinstance(bc, fd.DirichletBC)
            or bc.parent_function_space != solution.function_space()
        ):
            raise ShapeoptError(
                "A state's boundary conditions must be DirichletBCs on its solution's space, or on "
                "parts of that. Put other conditions into the residual."
            )
        for part in bc.sub_domain:
            if isinstance(part, str) and part != "on_boundary":
                raise ShapeoptError(
                    f"DirichletBC does not know the name {part!r}. Pass tag(mesh, {part!r})."
                )
            for number in () if isinstance(part, str) else np.ravel(part):
                facet_tag(bc.function_space().mesh(), int(number))
    return bcs
