"""Elasticity at large strains."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

import shapeopt as so
from shapeopt.errors import require_number
from shapeopt.mesh.tags import Boundary, as_list
from shapeopt.models.continuation import in_increments
from shapeopt.models.inputs import (
    ByPart,
    Quantity,
    boundary_load,
    by_boundary,
    conditions,
    expression,
)
from shapeopt.models.model import Model
from shapeopt.models.symmetry import Symmetry
from shapeopt.parallel import anywhere
from shapeopt.problem.frames import Axis, bordered, frame_of
from shapeopt.solvers.newton import Equation, newton

# The share of an increment over which the tangent is taken by a difference.
_NUDGE = 1e-6


class Hyperelasticity(Model):
    """Large deformations: −∇·P = f with P = ∂W/∂F and F = I + ∇u. In 2D it is plane strain.

    The material is neo-Hookean, W = μ/2 (F : F − 3) − μ ln J + λ/2 (ln J)² with J = det F. The mesh
    is the body before loading. Loads are per size of that, and keep their direction. Each solve
    starts from the last one, and applies the loads in steps if Newton's method needs that.

    Args:
        mesh: The mesh to solve on.
        clamped: The boundaries that do not move.
        traction: The force per area, as a dict by boundary.
        displacement: The prescribed displacement, as a dict by boundary.
        symmetry: Planes of symmetry, at any angle.
        force: The force per volume f.
        young: Young's modulus at small strains, as a number or an expression.
        poisson_ratio: Poisson's ratio at small strains, which is above −1 and below 0.5.
        energy: Another material: a function from the 3×3 tensor F to W, in UFL.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved.
        degree: The degree of the Lagrange elements.
        solver_parameters: PETSc options for the linear solver of Newton's steps.

    Attributes:
        displacement: The solution.
        stress: Cauchy's stress, as a 3×3 UFL expression.
        von_mises: Its von Mises stress, as a UFL expression.
        compliance: The loads times the displacement that they end at, as a functional.
        strain_energy: The functional ∫ W.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        clamped: Boundary = (),
        *,
        traction: ByPart | None = None,
        displacement: ByPart | None = None,
        symmetry: Boundary = (),
        force: Quantity = 0,
        young: Quantity = 1.0,
        poisson_ratio: float = 0.3,
        energy: Callable[[Expr], Expr] | None = None,
        axisymmetric: Axis = None,
        degree: int = 2,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        require_number("poisson_ratio", poisson_ratio, above=-1, most=0.4999)
        self._frame = frame = frame_of(mesh, axisymmetric)
        space = fd.VectorFunctionSpace(mesh, "CG", degree)
        u, v = fd.Function(space, name="displacement"), fd.TestFunction(space)
        material = energy or _neo_hookean(expression(young), fd.Constant(poisson_ratio))
        # UFL's estimate for a logarithm of a determinant would take hundreds of points.
        dx, self._share, self._warm = fd.dx(degree=2 * degree), fd.Constant(1.0), False

        def gradient(field: Expr, *, on_axis: bool = False) -> Expr:
            tensor = frame.grad(field, on_axis=on_axis)
            return tensor if tensor.ufl_shape == (3, 3) else bordered(tensor, 0)

        def work(test: Expr) -> ufl.Form:
            body = fd.inner(expression(force, space.value_shape), frame.weight * test) * dx
            return body + boundary_load(frame.weight * test, mesh, traction)

        stored, piola, stretch = _response(material, fd.Identity(3) + gradient(u))
        self._inverted = so.Integral(fd.conditional(fd.det(stretch) > 0, 0, 1) * dx)
        residual = frame.weight * fd.inner(piola, gradient(v)) * dx - work(self._share * v)
        planes = Symmetry(space, symmetry, frame)
        if planes.oblique:
            _, at_rest, identity = _response(material, fd.Constant(np.eye(3)))
            moduli, (i, j, k, m) = fd.diff(at_rest, identity), ufl.indices(4)
            linear = fd.as_tensor(moduli[i, j, k, m] * gradient(v)[k, m], (i, j))
            terms = planes.form(u, v, piola, linear, moduli[i, j, i, j] / 3)
            residual += ufl.Form(
                [part.reconstruct(metadata=dx.metadata()) for part in terms.integrals()]
            )
        held = {tags: 0} if (tags := frame.tags(clamped)) else {}
        moved = {
            part: self._share * expression(value, space.value_shape)
            for part, value in by_boundary(displacement)
        }
        self._moved = conditions(space, moved, frame)
        bcs = [*planes.bcs, *conditions(space, held, frame), *self._moved]
        if not (held or moved or as_list(symmetry)):
            raise so.ShapeoptError("Nothing holds the body. Name a boundary that is `clamped`.")
        super().__init__(residual, u, bcs, solver_parameters, nonlinear_solver=self._solve)
        _, piola, stretch = _response(material, fd.Identity(3) + gradient(u, on_axis=True))
        self.displacement, self.stress = u, piola * stretch.T / fd.det(stretch)
        self.von_mises = fd.sqrt(fd.max_value(1.5 * fd.dev(self.stress) ** 2, 1e-100))
        self.compliance = so.Integral(work(u))
        self.strain_energy = so.Integral(frame.weight * stored * dx)

    def _solve(self, equation: Equation) -> None:
        if self._warm:
            # Where this fails, a shorter trial is cheaper, and stays on the same branch.
            self._newton(equation)
            return
        # A guess, as from another mesh, shows at the nodes whose values are not prescribed.
        guess = self.solution.copy(deepcopy=True)
        for bc in self.bcs:
            bc.zero(guess)
        if anywhere(guess.comm, guess.dat.data_ro.any()):
            with suppress(so.SolveError):
                self._newton(equation)
                self._warm = True
                return
        self.solution.zero()
        reached = [0.0]

        def solve_at(share: float) -> None:
            if self._moved:
                self._predict(equation, reached[-1], share)
            self._load(share)
            self._newton(equation)
            reached.append(share)

        try:
            in_increments(
                equation,
                solve_at,
                "no equilibrium was found beyond {} of the load, where the body may buckle or a "
                "cell collapse. Lower the load, or refine the mesh",
            )
        finally:
            self._share.assign(1.0)
        self._warm = True

    def _load(self, share: float) -> None:
        self._share.assign(share)
        for bc in self._moved:
            bc.apply(self.solution)

    def _predict(self, equation: Equation, last: float, share: float) -> None:
        """Go along the tangent. To move the boundary alone would crush the cells beside it."""
        self._load(last)
        start, before = equation.get(), equation.residual()
        equation.linearise()
        self._load(last + _NUDGE * (share - last))
        step = start.duplicate()
        equation.linear_solver.solve(equation.residual() - before, step, rtol=_NUDGE)
        equation.set(start + (equation.get() - step - start) / _NUDGE)

    def _newton(self, equation: Equation) -> None:
        newton(equation)
        if self._inverted.value() > 0:
            raise so.SolveError("the deformation turns a cell inside out")

    def fields(self, mesh: fd.MeshGeometry) -> dict[str, Expr]:
        shown = super().fields(mesh)
        return shown | {"von_mises": self.von_mises} if shown else {}


def _neo_hookean(young: Expr, nu: Expr) -> Callable[[Expr], Expr]:
    shear = young / (2 * (1 + nu))
    lame = 2 * shear * nu / (1 - 2 * nu)

    def energy(stretch: Expr) -> Expr:
        swelling = fd.ln(fd.det(stretch))
        return shear / 2 * (stretch**2 - 3) - shear * swelling + lame / 2 * swelling**2

    return energy


def _response(material: Callable[[Expr], Expr], stretch: Expr) -> tuple[Expr, Expr, Expr]:
    """W, ∂W/∂F, and the variable F that they are written in."""
    stretch = fd.variable(stretch)
    stored = material(stretch)
    if not isinstance(stored, Expr) or stored.ufl_shape:
        raise so.ShapeoptError(
            "`energy` must return a scalar UFL expression in F, without a measure."
        )
    return stored, fd.diff(stored, stretch), stretch
