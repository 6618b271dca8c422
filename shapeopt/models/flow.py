"""Steady incompressible flow, on Taylor-Hood elements."""

from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
from ufl.classes import Expr

import shapeopt as so
from shapeopt.mesh.tags import Boundary
from shapeopt.models.inputs import ByPart, Quantity, conditions, expression, symmetry_conditions
from shapeopt.problem.measures import boundary_tags
from shapeopt.problem.state import State
from shapeopt.solvers.newton import Equation, damped_newton, full_newton, newton

_SMALLEST_INCREMENT = 1e-3


class Stokes(State):
    """Stokes flow, −ν Δu + ∇p = f and ∇·u = 0, on Taylor-Hood elements.

    Boundaries that no argument names are outlets, with ν ∂u/∂n = p n. If there is no outlet, the
    pressure's nodal values are made to sum to zero.

    Args:
        mesh: The mesh to solve on.
        velocity: The values of u, as a dict by boundary. A wall has 0.
        viscosity: The kinematic viscosity ν, as a number or an expression.
        force: The body force f.
        symmetry: Planes of symmetry, each at right angles to an axis.
        solver_parameters: PETSc options for the solver, as `State` takes them.

    Attributes:
        velocity: The velocity u, as a UFL expression.
        pressure: The pressure p, as a UFL expression.
        dissipation: The functional ∫ ν |∇u|².
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        velocity: ByPart,
        *,
        viscosity: Quantity = 1.0,
        force: Quantity = 0,
        symmetry: Boundary = (),
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        w = fd.Function(space, name="flow")
        w.sub(0).rename("velocity")
        w.sub(1).rename("pressure")
        (u, p), (v, q), nu = fd.split(w), fd.TestFunctions(space), expression(viscosity)
        self.velocity, self.pressure = u, p
        stokes = nu * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)
        residual = (stokes + fd.inner(self._inertia() - expression(force, u.ufl_shape), v)) * fd.dx
        bcs = symmetry_conditions(space.sub(0), symmetry) + conditions(space.sub(0), velocity)
        nullspace = None
        if _is_enclosed(mesh, [*velocity, symmetry]):
            constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
            nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), constant])
        solver = None if solver_parameters else self._solver()
        super().__init__(
            residual, w, bcs, solver_parameters, nullspace=nullspace, nonlinear_solver=solver
        )
        self.dissipation = so.Integral(nu * fd.inner(fd.grad(u), fd.grad(u)) * fd.dx)

    def _inertia(self) -> Expr:
        return fd.zero(self.velocity.ufl_shape)

    def _solver(self) -> Callable[[Equation], None] | None:
        return None


class NavierStokes(Stokes):
    """Steady incompressible flow: (u·∇)u − ν Δu + ∇p = f and ∇·u = 0.

    The arguments and attributes are those of `Stokes`. Each solve starts from the last flow. The
    first starts from Stokes flow, and turns the inertia on in steps if Newton's method needs that.
    """

    def _inertia(self) -> Expr:
        self._density, self._warm = fd.Constant(1.0), False
        return self._density * fd.grad(self.velocity) * self.velocity

    def _solver(self) -> Callable[[Equation], None] | None:
        return self._solve

    def _solve(self, equation: Equation) -> None:
        if self._warm:
            # Where damping fails here, a shorter trial is cheaper and surer than full steps.
            damped_newton(equation)
            return
        start = equation.get()
        try:
            self._continue_from_rest(equation)
        except so.SolveError as error:
            # Full steps may jump past a fold at which the continuation ends.
            self._density.assign(1.0)
            equation.set(start)
            try:
                full_newton(equation)
            except so.SolveError as last:
                raise error from last
        finally:
            self._density.assign(1.0)
        self._warm = True

    def _continue_from_rest(self, equation: Equation) -> None:
        # A pressure that is not zero is a guess carried over from another mesh.
        if not fd.norm(self.solution.sub(1)):
            self._density.assign(0.0)
            newton(equation)
        reached, increment = 0.0, 1.0
        while reached < 1:
            last = equation.get()
            self._density.assign(min(reached + increment, 1.0))
            try:
                damped_newton(equation)
                reached, increment = reached + increment, 2 * increment
            except so.SolveError as error:
                equation.set(last)
                increment = min(increment, 1 - reached) / 3
                if increment < _SMALLEST_INCREMENT:
                    raise so.SolveError(
                        f"no steady flow was found beyond {reached:.1%} of this Reynolds number. "
                        "Raise the viscosity, or refine the mesh"
                    ) from error


def _is_enclosed(mesh: fd.MeshGeometry, boundaries: list[Boundary]) -> bool:
    parts = [boundary_tags(mesh, boundary) for boundary in boundaries]
    if "on_boundary" in parts:
        return True
    numbers = tuple({number for part in parts for number in part})
    closed, whole = (fd.assemble(1 * fd.ds(on, domain=mesh)) for on in (numbers, "everywhere"))
    return bool(np.isclose(closed, whole, rtol=1e-10, atol=0))
