"""The part of a gradient that passes through Dirichlet values."""

from typing import TypeAlias

import firedrake as fd
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Expr, GeometricQuantity, SpatialCoordinate
from ufl.corealg.multifunction import MultiFunction
from ufl.domain import extract_domains

from shapeopt.errors import ShapeoptError
from shapeopt.internals.conditions import data_of, indices_of
from shapeopt.mesh.topology import Space
from shapeopt.problem.elements import deformed, is_piola_mapped, require_movable
from shapeopt.problem.forms import Sensitivities, expanded, in_terms_of, is_coordinates, mentions

# Storage for weights, and the form that takes them back, or None for the identity.
Transpose: TypeAlias = tuple[fd.Cofunction, ufl.BaseForm | None]


class _MovingFrame(MultiFunction):
    """Rewrites x and ∇f in terms of a copy of the coordinates, by which UFL can differentiate."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, positions: fd.Function) -> None:
        super().__init__()
        self._positions = positions

    def spatial_coordinate(self, _: Expr) -> Expr:
        return self._positions

    def coefficient(self, function: fd.Function) -> Expr:
        if is_coordinates(function):
            return self._positions
        if self._positions.function_space().mesh() not in extract_domains(function):
            return function
        return deformed(function, function.ufl_element(), ufl.grad(self._positions))

    def grad(self, _: Expr, operand: Expr) -> Expr:
        return ufl.dot(ufl.grad(operand), ufl.inv(ufl.grad(self._positions)))


def in_moving_frame(
    expression: Expr, coordinates: fd.Function, space: Space
) -> tuple[Expr, fd.Function]:
    """The expression with its dependence on the shape made explicit, and the function it is in.

    Interpolated into `space` on the present mesh, it gives the nodal values of the moved one.
    """
    require_movable(expression)
    for quantity in extract_type(expression, GeometricQuantity):
        if not isinstance(quantity, SpatialCoordinate):
            raise ShapeoptError(
                f"Dirichlet data that use {type(quantity).__name__} have no shape derivative. "
                "Write them in terms of position and of functions, or impose them weakly."
            )
    positions = fd.Function(coordinates.function_space(), val=coordinates.dat)
    moving = map_integrand_dags(_MovingFrame(positions), expanded(expression))
    return deformed(moving, space.ufl_element(), ufl.inv(ufl.grad(positions))), positions


def data_depend_on(data: Expr, function: fd.Function, space: Space) -> bool:
    """Fluxes and circulations are nodal values that change with the shape, even for a constant."""
    moves = is_coordinates(function) and function.function_space().mesh() is space.mesh()
    piola = moves and is_piola_mapped(space.ufl_element())
    return mentions(data, function) or (piola and not isinstance(data, ufl.classes.Zero))


def data_derivative(
    data: Expr, function: fd.Function, direction: Expr, space: Space
) -> Expr | None:
    """The derivative of an expression's nodal values in `space`, by a function or by the shape.

    It is an expression to interpolate there, or None if it is zero.
    """
    if not data_depend_on(data, function, space):
        return None
    if is_coordinates(function):
        data, function = in_moving_frame(data, function, space)
    derivative = expanded(ufl.derivative(in_terms_of(data, function), function, direction))
    return None if isinstance(derivative, ufl.classes.Zero) else derivative


class DirichletData:
    """The values g of a state's Dirichlet conditions, as functions of the shape and of fields."""

    def __init__(self, bcs: list[fd.DirichletBC]) -> None:
        self._bcs = bcs
        self._transposes: dict[tuple[fd.DirichletBC, fd.Function], Transpose | None] = {}

    def depend_on(self, function: fd.Function) -> bool:
        return any(self._transpose(bc, function) for bc in self._bcs)

    def pull_back(
        self, reaction: fd.Cofunction, inputs: list[fd.Function], totals: Sensitivities
    ) -> None:
        """Add reactionᵀ ∂g/∂f for each input f. `reaction` is the derivative by nodal values."""
        remaining = reaction.copy(deepcopy=True)
        # Where conditions overlap, the last one sets the value.
        for bc in reversed(self._bcs):
            for function in inputs:
                if transpose := self._transpose(bc, function):
                    weights, form = transpose
                    source = remaining
                    for index in indices_of(bc):
                        source = source.sub(index)
                    nodes = bc.nodes[bc.nodes < len(weights.dat.data_ro)]
                    weights.dat.data[nodes] = source.dat.data_ro[nodes]
                    totals.add(function, weights if form is None else fd.assemble(form))
            bc.zero(remaining)

    def tangent(
        self, solution: fd.Function, changes: dict[fd.Function, fd.Function]
    ) -> fd.Function:
        """The change in the prescribed values of `solution`, and zero elsewhere."""
        result = fd.Function(solution.function_space())
        for bc in self._bcs:
            data, space = data_of(bc), bc.function_space()
            derivatives = (data_derivative(data, f, d, space) for f, d in changes.items())
            terms = [term for term in derivatives if term is not None]
            bc.reconstruct(g=sum(terms[1:], terms[0]) if terms else 0).apply(result)
        return result

    def _transpose(self, bc: fd.DirichletBC, function: fd.Function) -> Transpose | None:
        """None if the condition's data do not depend on the function."""
        if (bc, function) not in self._transposes:
            self._transposes[bc, function] = self._new_transpose(bc, function)
        return self._transposes[bc, function]

    def _new_transpose(self, bc: fd.DirichletBC, function: fd.Function) -> Transpose | None:
        space = function.function_space()
        if data_of(bc) is function and space == bc.function_space():
            return fd.Cofunction(space.dual()), None
        data, test = data_of(bc), fd.TestFunction(space)
        derivative = data_derivative(data, function, test, bc.function_space())
        return transposed_interpolation(derivative, bc)


def transposed_interpolation(derivative: Expr | None, bc: fd.DirichletBC) -> Transpose | None:
    """Weights in the condition's space, and the form that takes them back through `derivative`."""
    if derivative is None:
        return None
    weights = fd.Cofunction(bc.function_space().collapse().dual())
    return weights, fd.interpolate(derivative, weights)
