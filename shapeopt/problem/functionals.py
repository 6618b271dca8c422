"""Numbers that depend on the shape and the states, and arithmetic on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from shapeopt.errors import ShapeoptError
from shapeopt.internals.forms import get_assembler
from shapeopt.problem.forms import Derivatives, differentiable, mentions, pairing
from shapeopt.problem.measures import require_known_subdomains
from shapeopt.problem.recording import is_recording


class Functional(ABC):
    """The base of costs and constraints. A class of your own needs `value` and `derivative`.

    Both are called on every rank, and `value` must give every rank the same number. Functionals,
    scalar forms and numbers combine by `+`, `-`, `*`, `/`, `**` and `abs`.

    Attributes:
        name: What the history calls it, or None.
        kind: What a constraint on it is called if neither has a name.
    """

    name: str | None = None
    kind: str | None = None
    # Makes NumPy numbers leave the arithmetic to this class.
    __array_ufunc__ = None

    @abstractmethod
    def value(self) -> float:
        """Compute the value at the current shape and states."""

    @abstractmethod
    def derivative(self, variable: fd.Function) -> ufl.BaseForm | None:
        """Compute the partial derivative by `variable`, where `value` was last called.

        Args:
            variable: A state's solution, the control, or `mesh.coordinates`.

        Returns:
            A form in one test function, a `Cofunction`, or None for zero.
        """

    def depends_on(self, variable: fd.Function) -> bool:
        """Say whether the value may change with `variable`.

        If this is False for every state's solution, constraints on it are met without solves.
        """
        return True

    def tangent(self, changes: dict[fd.Function, fd.Function]) -> float:
        """Compute the change in value for the changes of some variables, in forward mode."""
        derivatives = {v: assembled_derivative(self, v) for v in changes if self.depends_on(v)}
        return sum(pairing(d, changes[v]) for v, d in derivatives.items() if d is not None)

    def prepare(self, variables: list[fd.Function]) -> None:  # noqa: B027
        """Learn, before `value` is called, by which variables derivatives will be asked."""

    def named(self, name: str) -> "Functional":
        """Return the same functional, shown under that name in the history."""
        return Combination(_IDENTITY, (self,), name)

    def __add__(self, other: "FunctionalLike") -> "Functional":
        return combine(_SUM, self, other)

    def __radd__(self, other: "FunctionalLike") -> "Functional":
        return combine(_SUM, other, self)

    def __sub__(self, other: "FunctionalLike") -> "Functional":
        return self + -as_functional(other)

    def __rsub__(self, other: "FunctionalLike") -> "Functional":
        return as_functional(other) + -self

    def __mul__(self, other: "FunctionalLike") -> "Functional":
        return combine(_PRODUCT, self, other)

    def __rmul__(self, other: "FunctionalLike") -> "Functional":
        return combine(_PRODUCT, other, self)

    def __truediv__(self, other: "FunctionalLike") -> "Functional":
        return combine(_RATIO, self, other)

    def __rtruediv__(self, other: "FunctionalLike") -> "Functional":
        return combine(_RATIO, other, self)

    def __pow__(self, other: "FunctionalLike") -> "Functional":
        return combine(_POWER, self, other)

    def __rpow__(self, other: "FunctionalLike") -> "Functional":
        return combine(_POWER, other, self)

    def __neg__(self) -> "Functional":
        return -1.0 * self

    def __pos__(self) -> "Functional":
        return self

    def __abs__(self) -> "Functional":
        return combine(_ABS, self)


# What may stand for a functional: a form without test functions, a number, or a `Constant`.
FunctionalLike: TypeAlias = Functional | ufl.Form | float | fd.Constant


class Number(Functional):
    """A number, or a Firedrake `Constant` at its current value."""

    def __init__(self, number: float | fd.Constant) -> None:
        self._number = number

    def value(self) -> float:
        return float(self._number)

    def derivative(self, variable: fd.Function) -> None:
        return None

    def depends_on(self, variable: fd.Function) -> bool:
        return False


class Integral(Functional):
    """The value of a UFL form without test functions, over cells, boundaries or subdomains.

    Args:
        form: The integral, such as `inner(u, u) * dx`.
        name: What the history calls it.
    """

    def __init__(self, form: ufl.Form, name: str | None = None) -> None:
        if not isinstance(form, ufl.Form):
            raise ShapeoptError(
                f"A cost must be a scalar integral, and this is of type {type(form).__name__}. "
                "Multiply a scalar expression by a measure, as in inner(u, u) * dx."
            )
        if form.arguments():
            raise ShapeoptError(
                "A cost must be a scalar, but this form has a test or trial function in it. Write "
                "it in terms of the state's solution."
            )
        self.form, self.name = differentiable(form), name
        require_known_subdomains(self.form)
        self._derivatives = Derivatives(self.form)

    @cached_property
    def _assembler(self) -> Any:
        return get_assembler(self.form)

    def value(self) -> float:
        if self.form.empty():
            return 0.0
        if is_recording():
            return fd.assemble(self.form)
        with stop_annotating():
            return float(self._assembler.assemble())

    def derivative(self, variable: fd.Function) -> ufl.BaseForm | None:
        return self._derivatives.by(variable)

    def depends_on(self, variable: fd.Function) -> bool:
        return mentions(self.form, variable)


@dataclass(frozen=True)
class Operation:
    """A function of numbers, and the tuple of its partial derivatives."""

    function: Callable[..., float]
    partials: Callable[..., tuple[float, ...]]


_IDENTITY = Operation(lambda a: a, lambda a: (1.0,))
_SUM = Operation(np.add, lambda a, b: (1.0, 1.0))
_PRODUCT = Operation(np.multiply, lambda a, b: (b, a))
_RATIO = Operation(np.divide, lambda a, b: (1 / b, -a / b**2))
_POWER = Operation(np.power, lambda a, b: (b * a ** (b - 1), a**b * np.log(a)))
_ABS = Operation(np.abs, lambda a: (np.sign(a),))
_LOG = Operation(np.log, lambda a: (1 / a,))
_EXP = Operation(np.exp, lambda a: (np.exp(a),))

Values = dict[Functional, float]


class Combination(Functional):
    """An operation on functionals."""

    def __init__(
        self, operation: Operation, operands: tuple[Functional, ...], name: str | None = None
    ) -> None:
        self.operation, self.operands, self.name = operation, operands, name

    def value(self) -> float:
        with stop_annotating():
            values = values_of([self])
        if not is_recording():
            return values[self]
        # The tape needs only first derivatives, which these terms of value zero carry.
        weights = leaf_weights(self, values).items()
        return sum((w * (leaf.value() - values[leaf]) for leaf, w in weights), values[self])

    def derivative(self, variable: fd.Function) -> ufl.BaseForm | None:
        total = fd.Cofunction(variable.function_space().dual())
        for leaf, weight in leaf_weights(self, values_of([self])).items():
            if (term := assembled_derivative(leaf, variable)) is not None:
                total += weight * term
        return total

    def depends_on(self, variable: fd.Function) -> bool:
        return any(leaf.depends_on(variable) for leaf in leaves([self]))


def as_functional(term: FunctionalLike) -> Functional:
    if isinstance(term, Functional):
        return term
    if isinstance(term, Real) or (isinstance(term, fd.Constant) and term.ufl_shape == ()):
        return Number(term)
    return Integral(term)


def combine(operation: Operation, *operands: FunctionalLike) -> Functional:
    return Combination(operation, tuple(map(as_functional, operands)))


def sqrt(functional: FunctionalLike) -> Functional:
    """Return the square root of a functional or a scalar form, as a functional."""
    return as_functional(functional) ** 0.5


def log(functional: FunctionalLike) -> Functional:
    """Return the natural logarithm of a functional or a scalar form, as a functional."""
    return combine(_LOG, functional)


def exp(functional: FunctionalLike) -> Functional:
    """Return the exponential of a functional or a scalar form, as a functional."""
    return combine(_EXP, functional)


def nodes(roots: list[Functional]) -> list[Functional]:
    """Every functional in the expressions, once, with operands before their results."""
    done: dict[Functional, None] = {}
    stack = list(reversed(roots))
    while stack:
        node = stack[-1]
        operands = node.operands if isinstance(node, Combination) else ()
        if waiting := [operand for operand in operands if operand not in done]:
            stack.extend(reversed(waiting))
        else:
            done[stack.pop()] = None
    return list(done)


def knows_its_inputs(leaf: Functional) -> bool:
    """Whether its `depends_on` tells, and does not merely assume."""
    return type(leaf).depends_on is not Functional.depends_on


def leaves(roots: list[Functional]) -> Iterator[Functional]:
    return (node for node in nodes(roots) if not isinstance(node, Combination | Number))


def values_of(roots: list[Functional], known: Values | None = None) -> Values:
    """The value of every node, if it is not `known`. Outside an operation's domain it is NaN."""
    values: Values = {}
    for node in nodes(roots):
        if known and node in known:
            values[node] = known[node]
        elif isinstance(node, Combination):
            with np.errstate(all="ignore"):
                values[node] = float(node.operation.function(*(values[a] for a in node.operands)))
        elif isinstance(value := node.value(), Real):
            values[node] = float(value)
        else:
            raise ShapeoptError(
                f"{type(node).__name__}.value() gave {value!r}, which is not a scalar. Return one "
                "real number."
            )
    return values


def leaf_weights(root: Functional, values: Values) -> Values:
    """The derivative of `root` by each leaf, by the chain rule in reverse."""
    weights = dict.fromkeys(order := nodes([root]), 0.0) | {root: 1.0}
    for node in reversed(order):
        if isinstance(node, Combination):
            with np.errstate(all="ignore"):
                partials = node.operation.partials(*(np.float64(values[a]) for a in node.operands))
            for operand, partial in zip(node.operands, partials, strict=True):
                weights[operand] += weights[node] * float(partial)
    return {leaf: weights[leaf] for leaf in leaves([root])}


def assembled_derivative(leaf: Functional, variable: fd.Function) -> fd.Cofunction | None:
    derivative = leaf.derivative(variable)
    if isinstance(derivative, ufl.BaseForm) and not isinstance(derivative, fd.Cofunction):
        derivative = fd.assemble(derivative)
    if derivative is None or (isinstance(derivative, Real) and derivative == 0):
        return None
    dual = variable.function_space().dual()
    if not isinstance(derivative, fd.Cofunction) or derivative.function_space() != dual:
        raise ShapeoptError(
            f"{type(leaf).__name__}.derivative({variable.name()}) gave a "
            f"{type(derivative).__name__} that does not fit that variable. Return a form in a test "
            "function of the variable's space, a Cofunction of its dual, or None."
        )
    return derivative


def summands(root: Functional) -> Iterator[tuple[float, Functional]]:
    """`root` as a sum of constant factors times terms."""
    stack = [(1.0, root)]
    while stack:
        factor, node = stack.pop()
        operation = getattr(node, "operation", None)
        operands: tuple[Functional, ...] = getattr(node, "operands", ())
        numbers = [isinstance(operand, Number) for operand in operands]
        if operation in (_SUM, _IDENTITY):
            stack.extend((factor, operand) for operand in reversed(operands))
        elif operation == _PRODUCT and any(numbers):
            stack.append((factor * operands[numbers[1]].value(), operands[not numbers[1]]))
        elif operation == _RATIO and numbers[1] and operands[1].value():
            stack.append((factor / operands[1].value(), operands[0]))
        else:
            yield factor, node


def square_root_of(term: Functional) -> Functional | None:
    """r, if the term is written as r**2."""
    if isinstance(term, Combination) and term.operation == _POWER:
        base, exponent = term.operands
        if isinstance(exponent, Number) and exponent.value() == 2:
            return base
    return None


def prepare(roots: list[Functional], variables: list[fd.Function]) -> None:
    for leaf in leaves(roots):
        leaf.prepare(variables)
