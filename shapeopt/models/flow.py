"""Steady incompressible flow, on Taylor-Hood elements."""

from collections.abc import Callable, Mapping, Sequence

import firedrake as fd
import numpy as np
from ufl.classes import Expr

import shapeopt as so
from shapeopt.arrays import Floats
from shapeopt.mesh.tags import Boundary
from shapeopt.models.continuation import in_increments
from shapeopt.models.inputs import ByPart, Quantity, conditions, expression
from shapeopt.models.model import Model
from shapeopt.models.symmetry import Symmetry
from shapeopt.problem.frames import Axis, Frame, frame_of
from shapeopt.problem.measures import boundary_measure, boundary_tags, require_known_subdomains
from shapeopt.solvers.newton import Equation, damped_newton, full_newton, newton


class Stokes(Model):
    """Stokes flow, −ν Δu + ∇p = f and ∇·u = 0, on Taylor-Hood elements.

    Boundaries that no argument names are outlets, with ν ∂u/∂n = p n. If there is no outlet, the
    pressure's nodal values are made to sum to zero.

    Args:
        mesh: The mesh to solve on.
        velocity: The values of u, as a dict by boundary. A wall has 0.
        viscosity: The kinematic viscosity ν, as a number or an expression.
        force: The body force f.
        symmetry: Planes of symmetry, at any angle.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved.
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
        axisymmetric: Axis = None,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        self._frame = frame = frame_of(mesh, axisymmetric)
        space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        w = fd.Function(space, name="flow")
        w.sub(0).rename("velocity")
        w.sub(1).rename("pressure")
        (u, p), (v, q), nu = fd.split(w), fd.TestFunctions(space), expression(viscosity)
        self.velocity, self.pressure = u, p
        self._viscosity, self._load = nu, self._inertia() - expression(force, u.ufl_shape)
        residual = frame.weight * (self._momentum(v) - q * frame.div(u)) * fd.dx
        planes = Symmetry(space.sub(0), symmetry, frame)
        residual += planes.form(u, v, self._flux(u, p), self._flux(v, q), nu)
        bcs = planes.bcs + conditions(space.sub(0), velocity, frame)
        nullspace = None
        if _is_enclosed(frame, [*velocity, symmetry]):
            constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
            nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), constant])
        solver = None if solver_parameters else self._solver()
        super().__init__(
            residual, w, bcs, solver_parameters, nullspace=nullspace, nonlinear_solver=solver
        )
        slope = frame.grad(u)
        self.dissipation = so.Integral(frame.weight * nu * fd.inner(slope, slope) * fd.dx)

    def drag(self, boundary: Boundary, direction: Sequence[float] | None = None) -> so.Functional:
        """Return the force of a fluid of unit density on a boundary, along a direction.

        It comes from the momentum equation in the cells at the boundary (Babuška and Miller),
        which converges twice as fast as the stress on it.

        Args:
            boundary: A name or a number, or a list of them.
            direction: That of the stream. By default it is along x, or the axis of revolution.
        """
        return self._force(boundary, self._downstream(direction), "drag")

    def lift(self, boundary: Boundary, direction: Sequence[float] | None = None) -> so.Functional:
        """Return the force at right angles to the stream, whose `direction` is as for `drag`.

        It is to the stream's left in 2D, and on the side of positive z in 3D.
        """
        stream = self._downstream(direction)
        if len(stream) == 2:
            return self._force(boundary, np.array([-stream[1], stream[0]]), "lift")
        up = np.array([0, 0, 1]) - stream[2] * stream
        if np.linalg.norm(up) < 1e-8:
            raise so.ShapeoptError(
                "A stream along z has no upward side. Call drag with the direction of the force."
            )
        return self._force(boundary, up / np.linalg.norm(up), "lift")

    def _downstream(self, direction: Sequence[float] | None) -> Floats:
        axes = np.eye(len(self.velocity))
        if direction is None:
            return axes[int(self._frame.radial == 0)]
        if np.shape(direction) != (len(axes),) or not 0 < np.linalg.norm(direction) < np.inf:
            raise so.ShapeoptError(
                f"{direction!r} is no direction. Give {len(axes)} numbers that are not all zero."
            )
        return np.array(direction) / np.linalg.norm(direction)

    def _force(self, boundary: Boundary, direction: Floats, kind: str) -> so.Functional:
        frame, u = self._frame, self.velocity
        mesh, ds = frame.mesh, boundary_measure(frame.mesh, boundary)
        if frame.radial is not None and abs(direction[frame.radial]) > 1e-12:
            raise so.ShapeoptError(
                "An axisymmetric flow exerts no force across its axis. Ask for the drag along it."
            )
        require_known_subdomains(1 * ds)
        test = fd.Function(self.solution.function_space().sub(0).collapse(), name=kind)
        fd.DirichletBC(test.function_space(), fd.Constant(direction), frame.tags(boundary)).apply(
            test
        )
        n = fd.FacetNormal(mesh)
        flux = fd.dot(self._flux(u, self.pressure) * n, test)
        # The rest of the true stress has only derivatives along the wall, which are known well.
        slope = frame.grad(u, on_axis=True)
        rest = self._viscosity * fd.dot(fd.grad(u).T * n - fd.tr(slope) * n, test)
        # Where the boundary ends, the test function reaches onto the next one.
        form = frame.weight * flux * fd.ds(domain=mesh) - frame.weight * (flux + rest) * ds
        force = so.Integral(form - frame.weight * self._momentum(test) * fd.dx)
        force.kind = kind
        return force

    def _momentum(self, test: Expr) -> Expr:
        frame = self._frame
        viscous = self._viscosity * fd.inner(frame.grad(self.velocity), frame.grad(test))
        return viscous - self.pressure * frame.div(test) + fd.inner(self._load, test)

    def _flux(self, u: Expr, p: Expr) -> Expr:
        return self._viscosity * fd.grad(u) - p * fd.Identity(len(u))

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

        def solve_at(density: float) -> None:
            self._density.assign(density)
            damped_newton(equation)

        in_increments(
            equation,
            solve_at,
            "no steady flow was found beyond {} of this Reynolds number. Raise the viscosity, or "
            "refine the mesh",
        )


def _is_enclosed(frame: Frame, boundaries: list[Boundary]) -> bool:
    mesh = frame.mesh
    parts = [boundary_tags(mesh, boundary) for boundary in boundaries]
    if "on_boundary" in parts:
        return True
    numbers = tuple({number for part in parts for number in part})
    closed, whole = (
        fd.assemble(frame.weight * fd.ds(on, domain=mesh)) for on in (numbers, "everywhere")
    )
    return bool(np.isclose(closed, whole, rtol=1e-10, atol=0))
