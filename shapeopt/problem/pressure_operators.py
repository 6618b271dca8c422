"""The operators on a pressure's space that stand for a momentum equation, read off its form."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from shapeopt.internals.forms import get_assembler
from shapeopt.mesh.topology import Space
from shapeopt.parallel import largest, smallest
from shapeopt.solvers.saddle_point import PressureOperators

# Transport that is this weak beside viscosity, over the whole domain, needs no operator.
_NEGLIGIBLE = 1.0
# The penalty that holds the pressure at outlets, in inverse cell sizes.
_PENALTY = 10.0


class FrozenCoefficients:
    """Each cell's ν, σ and w, for which a Jacobian acts on its velocity as σ + w·∇ − νΔ does.

    They come from putting constant values and gradients in place of the trial and test functions,
    so the form may be written in any way.

    Args:
        velocity: Which of the mixed space's two fields it is.
        open_sides: A velocity that is 1 where it is not prescribed, and 0 where it is.
    """

    def __init__(self, jacobian: ufl.Form, velocity: int, open_sides: fd.Function) -> None:
        space = jacobian.arguments()[0].function_space()
        self._pressures: Space = space.sub(1 - velocity).collapse()
        self._mesh, self._open_sides = self._pressures.mesh(), open_sides
        cells = fd.VectorFunctionSpace(self._mesh, "DG", 0, dim=2 + self._mesh.geometric_dimension)
        self._values, test = fd.Function(cells), fd.TestFunction(cells)
        integrals = [
            integral.reconstruct(
                fd.inner(_coefficients(integral.integrand(), jacobian, velocity), test)
                / abs(fd.JacobianDeterminant(self._mesh)),
                metadata={"quadrature_degree": 1},
            )
            for integral in jacobian.integrals_by_type("cell")
        ]
        self._means = get_assembler(ufl.Form(integrals))

    def operators(self) -> PressureOperators:
        """At the present shape and solution."""
        mesh, (viscosity, reaction, *wind) = self._mesh, self._values
        strength, size = self._freeze()
        p, q = fd.TrialFunction(self._pressures), fd.TestFunction(self._pressures)
        viscous_mass = _matrix(p * q / viscosity * fd.dx)
        continuous = self._pressures.ufl_element().sobolev_space == ufl.H1
        if strength < _NEGLIGIBLE or not continuous:
            return PressureOperators(viscous_mass)
        normal, w = fd.FacetNormal(mesh), fd.as_vector(wind)
        transport = (reaction * p + fd.dot(w, fd.grad(p))) * q * fd.dx
        transport -= fd.min_value(fd.dot(w, normal), 0) * p * q * fd.ds
        outlet = sum((side * n) ** 2 for side, n in zip(self._open_sides, normal, strict=True))
        # The last term keeps it regular for an enclosed flow.
        laplacian = _PENALTY * outlet / fd.CellDiameter(mesh) * p * q * fd.ds
        laplacian += (fd.inner(fd.grad(p), fd.grad(q)) + fd.Constant(size**-2) * p * q) * fd.dx
        return PressureOperators(viscous_mass, *map(_matrix, (transport, p * q * fd.dx, laplacian)))

    def _freeze(self) -> tuple[float, float]:
        """Fill in the values. Gives the strength of transport, and the domain's size."""
        mesh, comm = self._mesh, self._mesh.comm
        reference = mesh.coordinates.function_space().finat_element.cell.volume()
        values = self._means.assemble().dat.data_ro / reference
        values = values * (1 if comm.allreduce(values[:, 0].sum()) >= 0 else -1)
        floor = 1e-12 * largest(comm, values[:, 0]) or 1.0
        values[:, :2] = np.maximum(values[:, :2], [floor, 0])
        self._values.dat.data_wo[:] = values
        points = mesh.coordinates.dat.data_ro.T
        size = max(largest(comm, x) - smallest(comm, x) for x in points)
        transport = values[:, 1] * size**2 + np.linalg.norm(values[:, 2:], axis=1) * size
        return largest(comm, transport / values[:, 0]), size


def _matrix(form: ufl.Form) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat


def _coefficients(integrand: Expr, jacobian: ufl.Form, velocity: int) -> Expr:
    """(ν, σ, w), each as the mean over the components."""
    test, trial = jacobian.arguments()
    dimension = test.ufl_shape[0] - 1
    # A mixed function lists its fields' components one after the other.
    components, axes = np.eye(dimension + 1)[velocity : velocity + dimension], np.eye(dimension)

    def field(argument: ufl.Argument, component: int, axis: int | None) -> dict[Expr, Expr]:
        """One component, with a unit slope along the axis or else a unit value."""
        unit, slope = components[component], np.zeros(dimension) if axis is None else axes[axis]
        return {
            argument: ufl.as_tensor((unit * (axis is None)).tolist()),
            ufl.grad(argument): ufl.as_tensor(np.outer(unit, slope).tolist()),
            ufl.grad(ufl.grad(argument)): ufl.zero(dimension + 1, dimension, dimension),
        }

    def mean(trial_axes: list[int | None], test_axes: list[int | None]) -> Expr:
        fields = [
            field(trial, k, ours) | field(test, k, theirs)
            for k, (ours, theirs) in enumerate(zip(trial_axes, test_axes, strict=True))
        ]
        return sum(ufl.replace(integrand, given) for given in fields) / dimension

    # Shear feels the viscosity alone, whether the form has ∇u, its symmetric part or grad-div.
    shears: list[int | None] = [(k + 1) % dimension for k in range(dimension)]
    values: list[int | None] = [None] * dimension
    wind = [mean([axis] * dimension, values) for axis in range(dimension)]
    return ufl.as_vector([mean(shears, shears), mean(values, values), *wind])
