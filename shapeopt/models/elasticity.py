"""Linear elasticity."""

from collections.abc import Mapping

import firedrake as fd
import ufl
from ufl.classes import Expr

import shapeopt as so
from shapeopt.errors import require_number
from shapeopt.mesh.tags import Boundary, as_list
from shapeopt.models.inputs import (
    ByPart,
    Quantity,
    boundary_load,
    conditions,
    expression,
)
from shapeopt.models.model import Model
from shapeopt.models.symmetry import Symmetry
from shapeopt.models.vibration import Vibration
from shapeopt.problem.frames import Axis, frame_of


class Elasticity(Model):
    """Linear elasticity: −∇·σ = f with σ = 2με + λ tr(ε) I.

    Boundaries that no argument names are free of load.

    Args:
        mesh: The mesh to solve on.
        clamped: The boundaries that do not move.
        traction: The force per area, as a dict by boundary.
        displacement: The prescribed displacement, as a dict by boundary.
        symmetry: Planes of symmetry, at any angle.
        force: The force per volume f.
        young: Young's modulus, as a number or an expression.
        poisson_ratio: Poisson's ratio, which is above −1 and below 0.5.
        density: The mass per volume, for `vibration`. It adds no weight to the loads.
        plane_strain: Whether a 2D problem is plane strain, instead of plane stress.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved.
        degree: The degree of the Lagrange elements.
        solver_parameters: PETSc options for the solver, as `State` takes them.

    Attributes:
        displacement: The solution.
        stress: The tensor σ, as a UFL expression. If axisymmetric, σ[2, 2] is the hoop stress.
        von_mises: The von Mises stress, as a UFL expression.
        compliance: The work of the loads, as a functional.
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
        density: Quantity | None = None,
        plane_strain: bool = False,
        axisymmetric: Axis = None,
        degree: int = 2,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        require_number("poisson_ratio", poisson_ratio, above=-1, most=0.4999)
        self._frame = frame = frame_of(mesh, axisymmetric)
        space = fd.VectorFunctionSpace(mesh, "CG", degree)
        u, v = fd.Function(space, name="displacement"), fd.TestFunction(space)
        dimension, nu = frame.grad(u).ufl_shape[0], fd.Constant(poisson_ratio)
        plane_stress = dimension == 2 and not plane_strain
        shear = expression(young) / (2 * (1 + nu))
        lame = 2 * shear * nu / (1 - nu if plane_stress else 1 - 2 * nu)

        def hooke(gradient: Expr) -> Expr:
            return 2 * shear * fd.sym(gradient) + lame * fd.tr(gradient) * fd.Identity(dimension)

        def work(test: Expr) -> ufl.Form:
            body = fd.inner(expression(force, space.value_shape), frame.weight * test) * fd.dx
            return body + boundary_load(frame.weight * test, mesh, traction)

        held = {tags: 0} if (tags := frame.tags(clamped)) else {}
        planes = Symmetry(space, symmetry, frame)
        bcs = planes.bcs + conditions(space, held | dict(displacement or {}), frame)
        if not (held or displacement or as_list(symmetry)) and (density is None or traction):
            raise so.ShapeoptError("Nothing holds the body. Name a boundary that is `clamped`.")
        stress = hooke(frame.grad(u))
        stiffness = frame.weight * fd.inner(stress, frame.grad(v)) * fd.dx
        stiffness += planes.form(u, v, stress, hooke(frame.grad(v)), 2 * shear + abs(lame))
        super().__init__(stiffness - work(v), u, bcs, solver_parameters)
        stress = hooke(frame.grad(u, on_axis=True))
        across = lame * fd.div(u) if dimension == 2 and plane_strain else 0
        squares, trace = fd.inner(stress, stress) + across**2, fd.tr(stress) + across
        self.displacement, self.stress = u, stress
        self.von_mises = fd.sqrt(fd.max_value(1.5 * squares - 0.5 * trace**2, 1e-100))
        self.compliance = so.Integral(work(u))
        self._density = None if density is None else expression(density)

    def vibration(self, count: int = 1) -> Vibration:
        """Return a state for the `count` lowest natural frequencies, which the loads do not change.

        A body that nothing holds has 3 frequencies of zero first, or 6 in 3D.
        """
        if self._density is None:
            raise so.ShapeoptError("A body without mass cannot vibrate. Give it a `density`.")
        space = self.solution.function_space()
        inertia = self._density * fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
        return Vibration(self, self._frame.weight * inertia * fd.dx, count)

    def fields(self, mesh: fd.MeshGeometry) -> dict[str, Expr]:
        shown = super().fields(mesh)
        return shown | {"von_mises": self.von_mises} if shown else {}
