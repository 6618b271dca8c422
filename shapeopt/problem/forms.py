"""UFL forms made ready for exact differentiation, and their cached assemblers."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Expr
from ufl.domain import extract_domains

from shapeopt.internals.forms import get_assembler, has_component_views, split_form
from shapeopt.mesh.topology import Space
from shapeopt.problem.cell_sizes import with_differentiable_sizes
from shapeopt.problem.elements import require_movable

Symbolic = TypeVar("Symbolic", bound=Expr | ufl.Form)


def differentiable(form: ufl.Form) -> ufl.Form:
    """The same form, such that its derivatives are exactly those of its assembled value.

    Left alone, a derivative would get a quadrature rule of its own.
    """
    for mesh in form.ufl_domains():
        if mesh.coordinates in form.coefficients():
            form = ufl.replace(form, {mesh.coordinates: ufl.SpatialCoordinate(mesh)})
    degrees: dict[Hashable, int] = defaultdict(int)

    def group(integral: ufl.Integral) -> Hashable:
        return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()

    def open_rule(integral: ufl.Integral) -> bool:
        return not {"quadrature_degree", "quadrature_rule"} & set(integral.metadata())

    for integral in filter(open_rule, form.integrals()):
        degree = estimate_total_polynomial_degree(expanded(integral.integrand()))
        # The Jacobian of a quadrilateral is not constant.
        degree += 2 * (not integral.ufl_domain().ufl_cell().is_simplex)
        degrees[group(integral)] = max(degrees[group(integral)], degree)
    integrals = [
        _with_degree(integral, degrees[group(integral)]) if open_rule(integral) else integral
        for integral in form.integrals()
    ]
    return with_differentiable_sizes(ufl.Form(integrals))


def _with_degree(integral: ufl.Integral, estimate: int) -> ufl.Integral:
    """Firedrake's global choice comes before the estimate, as it does in `assemble`."""
    options = {**fd.parameters["form_compiler"], **integral.metadata()}
    degree = options.get("quadrature_degree")
    if degree in (None, "auto", "default", -1):
        degree = min(estimate, options.get("max_quadrature_degree", estimate))
    return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})


def expanded(expression: Symbolic) -> Symbolic:
    return apply_derivatives(apply_algebra_lowering(expression))


def is_coordinates(function: fd.Function) -> bool:
    return function is getattr(function.function_space().mesh(), "coordinates", None)


def parts_of(function: fd.Function) -> dict[fd.Function, Expr]:
    """The functions that share its data, such as `w.sub(0)`, each as an expression in it."""
    space = function.function_space()
    parts = {}
    if len(space) > 1:
        parts = dict(zip(function.subfunctions, fd.split(function), strict=True))
    for part, expression in [*parts.items(), (function, function)]:
        if len(part.ufl_shape) == 1 and has_component_views(part):
            parts |= {part.sub(k): expression[k] for k in range(part.ufl_shape[0])}
    return {part: expression for part, expression in parts.items() if part is not function}


def in_terms_of(expression: Symbolic, function: fd.Function) -> Symbolic:
    """`expression` with the function in place of its parts, which UFL takes to be unrelated."""
    present = set(extract_coefficients(expression))
    parts = {part: whole for part, whole in parts_of(function).items() if part in present}
    return ufl.replace(expression, parts) if parts else expression


def mentions(expression: Expr | ufl.Form, function: fd.Function) -> bool:
    if is_coordinates(function):
        return function.function_space().mesh() in extract_domains(expression)
    return not {function, *parts_of(function)}.isdisjoint(extract_coefficients(expression))


def switches(form: ufl.Form, function: fd.Function) -> bool:
    """Whether a condition in the form depends on the function, which no derivative shows."""
    return any(mentions(test, function) for test in extract_type(form, ufl.classes.Condition))


def differentiate(
    form: ufl.Form, function: fd.Function, direction: Expr | None = None
) -> ufl.Form | None:
    """The derivative by a function or by the mesh's coordinates; None if it is zero."""
    if not mentions(form, function):
        return None
    if is_coordinates(function):
        require_movable(form)
        mesh = function.function_space().mesh()
        return fd.derivative(form, ufl.SpatialCoordinate(mesh), direction)
    derivative = expanded(fd.derivative(in_terms_of(form, function), function, direction))
    return None if derivative.empty() else derivative


class Derivatives:
    """The assembled derivatives of a scalar form. Each is compiled once and has its own storage."""

    def __init__(self, form: ufl.Form) -> None:
        self._form = form
        self._cache: dict[fd.Function, tuple[Any, fd.Cofunction] | None] = {}

    def by(self, function: fd.Function) -> fd.Cofunction | None:
        """A `Cofunction`, valid until the next call, or None if the derivative is zero."""
        if function not in self._cache:
            form = differentiate(self._form, function)
            storage = None if form is None else fd.Cofunction(function.function_space().dual())
            self._cache[function] = None if form is None else (get_assembler(form), storage)
        if (compiled := self._cache[function]) is None:
            return None
        assembler, storage = compiled
        return assembler.assemble(tensor=storage)


class Tangents:
    """The assembled directional derivatives of a form, each compiled once."""

    def __init__(self, form: ufl.Form) -> None:
        self._form = form
        self._cache: dict[fd.Function, tuple[fd.Function, Any]] = {}
        self._space: Space = form.arguments()[0].function_space() if form.arguments() else ()
        # Firedrake cannot take the shape derivative of a form with a test function in R.
        real = [part.ufl_element().family() == "Real" for part in self._space]
        self._blocks = {}
        for (index,), block in split_form(form) if any(real) else ():
            block = ufl.replace(block, {block.arguments()[0]: 1.0}) if real[index] else block
            self._blocks[index] = Tangents(block)

    def along(self, function: fd.Function, change: fd.Function) -> Any:
        """None if the derivative is zero, and a number if the form has no test function."""
        if self._blocks:
            result = fd.Cofunction(self._space.dual())
            for index, block in self._blocks.items():
                if (part := block.along(function, change)) is not None:
                    result.dat[index].data[...] = part if np.isscalar(part) else part.dat.data_ro
            return result
        if function not in self._cache:
            direction = fd.Function(function.function_space())
            form = differentiate(self._form, function, direction)
            self._cache[function] = direction, None if form is None else get_assembler(form)
        direction, assembler = self._cache[function]
        change.dat.copy(direction.dat)
        return None if assembler is None else assembler.assemble()


def pairing(dual: fd.Cofunction, primal: fd.Function) -> float:
    with dual.dat.vec_ro as left, primal.dat.vec_ro as right:
        return float(left.dot(right))


class Sensitivities:
    """The derivatives of one number by several functions, summed term by term.

    Attributes:
        defect: What the number would change by, to first order, if its states were exact.
        scale: The most that it changes by if each of their values changes by its own size.
    """

    def __init__(self) -> None:
        self.defect = self.scale = 0.0
        self._totals: dict[fd.Function, fd.Cofunction] = {}

    def add(self, function: fd.Function, term: fd.Cofunction | None, weight: float = 1.0) -> None:
        if term is not None:
            for total, part in zip(self.of(function).dat, term.dat, strict=True):
                total.data[...] += weight * part.data_ro

    def of(self, function: fd.Function) -> fd.Cofunction:
        if function not in self._totals:
            self._totals[function] = fd.Cofunction(function.function_space().dual())
        return self._totals[function]

    def __contains__(self, function: fd.Function) -> bool:
        return function in self._totals
