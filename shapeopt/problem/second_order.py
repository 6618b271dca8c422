"""Second derivatives of a problem's functionals, by second-order adjoints."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from shapeopt.internals.conditions import data_of
from shapeopt.internals.forms import get_assembler
from shapeopt.mesh.topology import Space
from shapeopt.problem.dirichlet import (
    DirichletData,
    Transpose,
    data_depend_on,
    in_moving_frame,
    transposed_interpolation,
)
from shapeopt.problem.forms import (
    Sensitivities,
    Tangents,
    differentiate,
    expanded,
    in_terms_of,
    is_coordinates,
    pairing,
)
from shapeopt.problem.functionals import (
    Combination,
    Functional,
    Integral,
    Values,
    assembled_derivative,
    leaf_weights,
    leaves,
    nodes,
)
from shapeopt.problem.problem import Problem
from shapeopt.problem.state import State

_COMPLEX_STEP = 1e-60


def has_second_derivatives(problem: Problem, roots: list[Functional]) -> bool:
    """Whether the states and the functionals are forms, and nothing besides."""

    def plain(thing: object, kind: type, *methods: str) -> bool:
        return all(getattr(type(thing), name, None) is getattr(kind, name) for name in methods)

    return all(
        plain(state, State, "pull_back", "push_forward") for state in problem.states
    ) and all(plain(leaf, Integral, "value", "derivative") for leaf in leaves(roots))


class SecondDerivatives:
    """The change in `Problem.derivative` along a change of the variable.

    With L = Σ wᵢ Iᵢ + Σ F(u; λ), it is the adjoint sweep with L″ (δu, δx) as its source. That
    takes two linear solves for each state, with the matrix that the state has already.
    """

    def __init__(self, problem: Problem, roots: list[Functional], variable: fd.Function) -> None:
        self._problem, self._variable = problem, variable
        self._states: list[Any] = list(problem.states)
        self._functions = [*problem.solutions, variable]
        self._changes = {f: fd.Function(f.function_space()) for f in self._functions}
        self._weights = {leaf: fd.Constant(0.0) for leaf in leaves(roots)}
        self._adjoints = [fd.Function(state.solution.function_space()) for state in self._states]
        forms = [weight * cast(Integral, leaf).form for leaf, weight in self._weights.items()]
        for state, adjoint in zip(self._states, self._adjoints, strict=True):
            forms.append(ufl.replace(state.residual, {state.residual.arguments()[0]: adjoint}))
        by_mesh: dict[fd.MeshGeometry, ufl.Form] = {}
        for form in forms:
            if not form.empty():
                mesh = form.ufl_domains()[0]
                by_mesh[mesh] = by_mesh[mesh] + form if mesh in by_mesh else form
        self._blocks = [
            (function, block)
            for form in by_mesh.values()
            for function in self._functions
            for other, change in self._changes.items()
            if (block := _block(form, function, other, change)) is not None
        ]
        self._data = [_CurvedData(state.bcs, self._changes) for state in self._states]

    def linearise(self, functional: Functional, values: Values) -> fd.Cofunction:
        """Get ready for products at the solved states. Returns the first derivative."""
        self._functional, self._values = functional, values
        weights = leaf_weights(functional, values)
        for leaf, constant in self._weights.items():
            constant.assign(weights.get(leaf, 0.0))
        self._partials = {leaf: Sensitivities() for leaf in weights}
        self._first = Sensitivities()
        for leaf, partials in self._partials.items():
            for function in filter(leaf.depends_on, self._functions):
                partials.add(function, assembled_derivative(leaf, function))
                self._first.add(function, partials.of(function), weights[leaf])
        self._sweep(self._first)
        for state, adjoint in zip(self._states, self._adjoints, strict=True):
            adjoint.assign(state.adjoint if state.solution in self._first else 0)
        return self._first.of(self._variable)

    def product(self, change: fd.Function) -> fd.Cofunction:
        changes = self._problem.tangents({self._variable: change})
        for function, storage in self._changes.items():
            changes[function].dat.copy(storage.dat)
        totals = Sensitivities()
        for function, block in self._blocks:
            totals.add(function, block())
        slopes = {
            leaf: sum(pairing(partials.of(f), changes[f]) for f in self._functions if f in partials)
            for leaf, partials in self._partials.items()
        }
        for leaf, slope in _weight_slopes(self._functional, self._values, slopes).items():
            for function in self._functions:
                if slope and function in self._partials[leaf]:
                    totals.add(function, self._partials[leaf].of(function), slope)
        for k, (state, data) in enumerate(zip(self._states, self._data, strict=True)):
            if state.solution in self._first and any(map(data.depend_on, self._inputs(k))):
                data.pull_back(self._first.of(state.solution), self._inputs(k), totals)
        self._sweep(totals)
        for state, adjoint in zip(self._states, self._adjoints, strict=True):
            adjoint.dat.copy(state.adjoint.dat)
        return totals.of(self._variable)

    def _inputs(self, state: int) -> list[fd.Function]:
        return [*self._functions[:state], self._variable]

    def _sweep(self, totals: Sensitivities) -> None:
        for k in reversed(range(len(self._states))):
            self._states[k].pull_back(totals, self._inputs(k))


def _block(
    form: ufl.Form, function: fd.Function, other: fd.Function, change: fd.Function
) -> Callable[[], fd.Cofunction] | None:
    """Assembles the derivative by `function`, and by `other` along `change`.

    UFL wants the shape's last, and `Tangents` can take that with a test function in R.
    """
    if is_coordinates(other) and not is_coordinates(function):
        first = differentiate(form, function)
        return None if first is None else partial(Tangents(first).along, other, change)
    first = differentiate(form, other, change)
    second = None if first is None else differentiate(first, function)
    return None if second is None else get_assembler(second).assemble


def _weight_slopes(root: Functional, values: Values, slopes: Values) -> Values:
    """The change in `leaf_weights` for these changes in the leaves, by a complex step."""
    order = nodes([root])
    stepped = {node: complex(values[node], _COMPLEX_STEP * slopes.get(node, 0)) for node in order}
    partials = {}
    for node in order:
        if isinstance(node, Combination):
            operands = [np.complex128(stepped[a]) for a in node.operands]
            # The modulus alone is not analytic, and it has no curvature.
            straight = node.operation.function is np.abs
            with np.errstate(all="ignore"):
                partials[node] = node.operation.partials(
                    *np.real(operands) if straight else operands
                )
            pairs = zip(partials[node], operands, strict=True)
            stepped[node] += 1j * sum(np.real(p) * a.imag for p, a in pairs if a.imag)
    weights = dict.fromkeys(order, 0j) | {root: 1 + 0j}
    for node in reversed(partials):
        for operand, slope in zip(node.operands, partials[node], strict=True):
            weights[operand] += weights[node] * complex(slope)
    return {leaf: weights[leaf].imag / _COMPLEX_STEP for leaf in slopes}


class _CurvedData(DirichletData):
    """Pulls a reaction back through the data's change along `changes`, in place of the data."""

    def __init__(self, bcs: list[fd.DirichletBC], changes: dict[fd.Function, fd.Function]) -> None:
        super().__init__(bcs)
        self._changes = changes

    def _new_transpose(self, bc: fd.DirichletBC, function: fd.Function) -> Transpose | None:
        second = self._second_derivative(data_of(bc), function, bc.function_space())
        return transposed_interpolation(second, bc)

    def _second_derivative(self, data: Expr, function: fd.Function, space: Space) -> Expr | None:
        if not data_depend_on(data, function, space):
            return None
        stand_ins = {f: f for f in self._changes if data_depend_on(data, f, space)}
        for f in sorted(stand_ins, key=is_coordinates):
            if is_coordinates(f):
                data, stand_ins[f] = in_moving_frame(data, f, space)
            else:
                data = in_terms_of(data, f)
        terms = [expanded(ufl.derivative(data, g, self._changes[f])) for f, g in stand_ins.items()]
        test = fd.TestFunction(function.function_space())
        result = expanded(ufl.derivative(sum(terms[1:], terms[0]), stand_ins[function], test))
        return None if isinstance(result, ufl.classes.Zero) else result
