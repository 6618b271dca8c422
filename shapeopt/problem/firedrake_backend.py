"""Solving a state with the PETSc options that its user gave."""

import firedrake as fd
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from shapeopt.errors import SolveError
from shapeopt.internals.solvers import inside
from shapeopt.problem.backends import Backend, System
from shapeopt.solvers.base import Effort, Options
from shapeopt.solvers.linear import described

_TRANSPOSABLE = ("lu", "cholesky", "gamg", "ilu", "icc", "jacobi", "none")


class FiredrakeBackend(Backend):
    """Firedrake's own solver, so that options can name field splits and Python preconditioners."""

    def __init__(self, system: System, options: Options, *, linear: bool) -> None:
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
        self._separate: dict[
            bool, tuple[fd.LinearVariationalSolver, fd.Cofunction, fd.Function]
        ] = {}
        self._linearised, self._effort = False, Effort()

    def describe(self) -> tuple[str, Effort]:
        return described(self._solver.snes.ksp), self._effort

    def _add_nullspace(self, _: PETSc.Vec, matrix: PETSc.Mat) -> None:
        if self._nullspace:
            matrix.setNullSpace(nullspace := self._nullspace.petsc())
            matrix.setTransposeNullSpace(nullspace)

    def solve(self, tolerance: float) -> None:
        self._linearised = False
        self._run(self._solver)
        self.steps = self._solver.snes.getIterationNumber()
        self._linearised = self._linear and self.steps > 0

    def solve_linearised(
        self, rhs: fd.Cofunction, result: fd.Function, tolerance: float, transpose: bool
    ) -> None:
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
        self._effort.solves += 1
        self._effort.steps += snes.ksp.getIterationNumber()
        if (reason := snes.ksp.getConvergedReason()) < 0:
            raise SolveError(f"the adjoint's linear solver stopped with reason {reason}")

    def _solve_separately(self, rhs: fd.Cofunction, result: fd.Function, transpose: bool) -> None:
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
        self._run(solver)
        result.assign(answer)

    def _run(self, solver: fd.NonlinearVariationalSolver) -> None:
        try:
            solver.solve()
        except fd.ConvergenceError as error:
            raise SolveError(" ".join(str(error).split())) from error
        self._effort.solves += solver.snes.getIterationNumber()
        self._effort.setups += solver.snes.getIterationNumber()
        self._effort.steps += solver.snes.getLinearSolveIterations()
