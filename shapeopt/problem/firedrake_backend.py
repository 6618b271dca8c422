"""Solving a state with the PETSc options that its user gave."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from petsctools import flatten_parameters

from shapeopt.errors import SolveError
from shapeopt.internals.solvers import inside
from shapeopt.problem.backends import Backend, System

_TRANSPOSABLE = ("lu", "cholesky", "gamg", "ilu", "icc", "jacobi", "none")


class FiredrakeBackend(Backend):
    """Firedrake's own solver, so that options can name field splits and Python preconditioners."""

    def __init__(self, system: System, options: Mapping[str, Any], *, linear: bool) -> None:
        self._linear, self._jacobian, self._bcs = linear, system.jacobian, system.bcs
        self._space, self._nullspace = system.solution.function_space(), system.nullspace
        # Firedrake's default tolerances would leave errors in the gradient.
        self._options = {"ksp_rtol": 1e-10, "snes_rtol": 1e-10} | flatten_parameters(options)
        if linear:
            self._options.setdefault("snes_type", "ksponly")
        problem = fd.NonlinearVariationalProblem(
            system.residual, system.solution, system.bcs, J=system.jacobian
        )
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
        with inside(self._solver):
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
