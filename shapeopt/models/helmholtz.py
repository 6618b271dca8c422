"""Time-harmonic waves."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from ufl.classes import Expr

import shapeopt as so
from shapeopt.errors import require_number
from shapeopt.mesh.tags import Boundary
from shapeopt.models.inputs import ByPart, Quantity, by_boundary, conditions, expression
from shapeopt.models.model import Model
from shapeopt.problem.frames import Axis, frame_of
from shapeopt.problem.measures import boundary_measure, boundary_tags


class Helmholtz(Model):
    """Helmholtz's equation −Δp − k²p = f, for the wave Re(p exp(−iωt)).

    Boundaries that no argument names are hard walls, or planes of symmetry. A complex value is a
    Python number, a real expression, or a pair of its real and imaginary parts.

    Args:
        mesh: The mesh to solve on.
        wavenumber: k = ω / c, as a positive number or a real expression.
        inlet: The complex amplitude A of a plane wave that enters along the normal, as a dict by
            boundary. Such waves also leave there: ∂p/∂n = ik (p − 2A).
        absorbing: The boundaries through which waves leave, with ∂p/∂n = ikp.
        radius: If those lie on a circle or a sphere around the source, its radius R. The condition
            becomes Bayliss and Turkel's ∂p/∂n = (ik − (d − 1) / 2R) p, in d dimensions.
        dirichlet: The complex values of p, as a dict by boundary.
        neumann: The complex values of ∂p/∂n, as a dict by boundary.
        source: The complex source f.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved.
        degree: The degree of the Lagrange elements.
        solver_parameters: PETSc options for the solver, as `State` takes them.

    Attributes:
        real: The real part of p, as a UFL expression.
        imag: Its imaginary part.
        squared_amplitude: |p|², as a UFL expression.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        wavenumber: Quantity,
        *,
        inlet: ByPart | None = None,
        absorbing: Boundary = (),
        radius: float | None = None,
        dirichlet: ByPart | None = None,
        neumann: ByPart | None = None,
        source: Quantity = 0,
        axisymmetric: Axis = None,
        degree: int = 2,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        self._frame = frame = frame_of(mesh, axisymmetric)
        if not isinstance(wavenumber, Expr):
            require_number("wavenumber", wavenumber, above=0)
        space = fd.VectorFunctionSpace(mesh, "CG", degree, dim=2)
        p, test = fd.Function(space, name="pressure"), fd.TestFunction(space)
        # The real part of a product, in place of the inner product, makes the matrix symmetric.
        q = frame.weight * fd.as_vector([test[0], -test[1]])
        k, slopes = expression(wavenumber), fd.grad(p) * fd.grad(test).T
        stiffness = frame.weight * (slopes[0, 0] - slopes[1, 1])
        residual = (stiffness - fd.inner(k**2 * p + _complex(source), q)) * fd.dx
        self._inlets = [(part, _complex(value)) for part, value in by_boundary(inlet)]
        fluxes = [(part, k * _times_i(p - 2 * wave)) for part, wave in self._inlets]
        fluxes += [(part, _complex(value)) for part, value in by_boundary(neumann)]
        if boundary_tags(mesh, absorbing):
            spreading = 0.0
            if radius is not None:
                require_number("radius", radius, above=0)
                spreading = (mesh.geometric_dimension - (frame.radial is None)) / (2 * radius)
            fluxes.append((absorbing, k * _times_i(p) - fd.Constant(spreading) * p))
        for part, flux in fluxes:
            residual -= fd.inner(flux, q) * boundary_measure(mesh, part)
        values = {part: _complex(value) for part, value in by_boundary(dirichlet)}
        bcs = conditions(space, values, frame)
        super().__init__(residual, p, bcs, solver_parameters, multigrid=False)
        self.real, self.imag, self.squared_amplitude = p[0], p[1], fd.inner(p, p)

    def reflection(self, inlet: Boundary | None = None) -> so.Functional:
        """Return |R|², the share of the entering power that comes back as a plane wave.

        R = ∫ (p − A) / ∫ A over the inlet, which needs naming only if there are several.
        """
        mesh, weight = self._frame.mesh, self._frame.weight
        found = [
            (part, wave)
            for part, wave in self._inlets
            if inlet is None or boundary_tags(mesh, part) == boundary_tags(mesh, inlet)
        ]
        if len(found) != 1:
            names = [part for part, _ in self._inlets]
            raise so.ShapeoptError(
                f"A reflection is that of one inlet, and this model has {names}. Give the model "
                "an `inlet`, and name one of them here."
            )
        ((part, wave),) = found

        def squared_flux(value: Expr) -> so.Functional:
            real, imag = (so.Integral(weight * v * boundary_measure(mesh, part)) for v in value)
            return real**2 + imag**2

        return squared_flux(self.solution - wave) / squared_flux(wave)

    def fields(self, mesh: fd.MeshGeometry) -> dict[str, Expr]:
        if mesh is not self._frame.mesh:
            return {}
        name = self.solution.name()
        parts = {"amplitude": fd.sqrt(self.squared_amplitude), "real": self.real, "imag": self.imag}
        return {f"{name}_{part}": field for part, field in parts.items()}


def _complex(value: Quantity) -> Expr:
    """As the vector of its real and imaginary parts."""
    if isinstance(value, int | float | complex | np.number):
        return fd.Constant([value.real, value.imag])
    if isinstance(value, Expr) and not value.ufl_shape:
        return fd.as_vector([value, fd.Constant(0)])
    return expression(value, (2,))


def _times_i(value: Expr) -> Expr:
    return fd.as_vector([-value[1], value[0]])
