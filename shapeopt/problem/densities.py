"""What each cell adds to the Lagrangian, which says where a hole would pay.

To first order, a small hole takes its cells' terms away. The state then flows round it, which
costs a few times the state's own term again (the polarisation in Sokołowski and Żochowski's
topological derivative). Under a Dirichlet condition, the state and its adjoint must also fall to
their boundary values at the rim. All this is only an estimate, which a trial has to confirm.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from math import prod

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from shapeopt.arrays import Floats
from shapeopt.internals.conditions import data_of, indices_of
from shapeopt.mesh.tags import WHOLE_BOUNDARY
from shapeopt.problem.forms import in_terms_of
from shapeopt.problem.functionals import Values
from shapeopt.problem.problem import Problem
from shapeopt.problem.state import State

_EVERYWHERE = "everywhere"
# That of a round hole in an elastic body, by dimension. For conduction it is a little less.
_POLARISATION = {2: 3.0, 3: 2.0}
# A rim of radius r costs about the terms of a slope of 1/r, over this many times its hole's volume.
_CAPACITY = 2.0

BySubdomain = dict[Hashable, Floats]


@dataclass
class Densities:
    """Integrals over each cell, of each subdomain's terms as if they held everywhere.

    Attributes:
        rims: The cost of a rim where the states are prescribed, times its radius squared.
    """

    cost: BySubdomain = field(default_factory=dict)
    states: BySubdomain = field(default_factory=dict)
    rims: BySubdomain = field(default_factory=dict)

    def gains(
        self, before: Collection[int], after: Collection[int] | None, dimension: int
    ) -> tuple[Floats | float, Floats | float]:
        """What cells gain by going from some groups into others, or out of the mesh; and `rims`."""

        def change(terms: BySubdomain) -> Floats | float:
            kept = 0.0 if after is None else _in_groups(terms, after)
            return _in_groups(terms, before) - kept

        states = change(self.states)
        detour = (_POLARISATION[dimension] - 1) * np.minimum(states, 0) * (after is None)
        return change(self.cost) + states + detour, np.maximum(_in_groups(self.rims, before), 0)


def _in_groups(terms: BySubdomain, tags: Collection[int]) -> Floats | float:
    return sum((terms[key] for key in (_EVERYWHERE, *tags) if key in terms), 0.0)


def densities(
    problem: Problem, weights: Values, mesh: fd.MeshGeometry, free: Collection[int]
) -> Densities:
    """Of the owned cells. `free` are the tags of the free boundary.

    `weights` are the Lagrangian's derivatives by its integrals, and the adjoints must be its own.
    """
    result = Densities()
    terms = [(w, leaf.form, result.cost) for leaf, w in weights.items() if hasattr(leaf, "form")]
    terms += [
        (1.0, s.weighted_residual, result.states)
        for s in problem.states
        if hasattr(s, "weighted_residual")
    ]
    rims = _Rims(problem, mesh, free)
    for weight, form, sums in terms:
        for subdomain, by_cell in _by_cell(form, mesh).items():
            sums[subdomain] = sums.get(subdomain, 0.0) + weight * _assembled(by_cell)
            result.rims[subdomain] = result.rims.get(subdomain, 0.0) + weight * rims.cost(by_cell)
    return result


def body_loads(problem: Problem, mesh: fd.MeshGeometry) -> Floats:
    """For each owned cell, the size of the states' sources there."""
    loads, by_cell = np.zeros(mesh.cell_set.size), fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    for state in problem.states:
        if isinstance(state, State):
            rest, even = (fd.Function(state.solution.function_space()) for _ in range(2))
            for part in even.dat:
                # With these weights, no ordinary load's components cancel.
                part.data[...] = np.sqrt(np.arange(part.cdim) + np.pi).reshape(part.data.shape[1:])
            form = ufl.replace(
                state.residual, {state.solution: rest, state.residual.arguments()[0]: even}
            )
            if terms := [i for i in form.integrals_by_type("cell") if i.ufl_domain() is mesh]:
                weighted = [term.reconstruct(term.integrand() * by_cell) for term in terms]
                loads += np.abs(_assembled(ufl.Form(weighted)))
    return loads


def _by_cell(form: ufl.Form, mesh: fd.MeshGeometry) -> dict[Hashable, ufl.Form]:
    test = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    groups: dict[Hashable, list[ufl.Integral]] = {}
    for integral in form.integrals_by_type("cell"):
        if integral.ufl_domain() is mesh:
            weighted = integral.reconstruct(integral.integrand() * test, subdomain_id=_EVERYWHERE)
            for subdomain in np.ravel(integral.subdomain_id()).tolist():
                groups.setdefault(subdomain, []).append(weighted)
    return {subdomain: ufl.Form(integrals) for subdomain, integrals in groups.items()}


def _assembled(form: ufl.Form) -> Floats:
    cells = form.arguments()[0].function_space().cell_node_map().values[:, 0]
    return np.nan_to_num(fd.assemble(form).dat.data_ro_with_halos[cells], posinf=0, neginf=0)


class _Rims:
    """Within each cell, the prescribed components are given a slope towards their boundary data."""

    def __init__(self, problem: Problem, mesh: fd.MeshGeometry, free: Collection[int]) -> None:
        self._slope, self._mesh = fd.Constant(np.zeros(mesh.geometric_dimension)), mesh
        position = fd.SpatialCoordinate(mesh)
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        share = fd.dot(self._slope, position - centres)
        self._changes: dict[fd.Function, Expr] = {}
        for state in problem.states:
            if isinstance(state, State) and (data := _prescribed(state, free)):
                self._changes[state.solution] = _towards(state.solution, data, share)
                self._changes[state.adjoint] = _towards(
                    state.adjoint, dict.fromkeys(data, 0), share
                )
        if self._changes:
            centres.interpolate(position)

    def cost(self, form: ufl.Form) -> Floats:
        for function in self._changes:
            form = in_terms_of(form, function)
        if self._changes.keys().isdisjoint(form.coefficients()):
            return np.zeros(self._mesh.cell_set.size)
        form, dimension = ufl.replace(form, self._changes), self._mesh.geometric_dimension
        slope = fd.assemble(1 * fd.dx(self._mesh)) ** (-1 / dimension)

        def at(vector: Floats) -> Floats:
            self._slope.assign(vector)
            return _assembled(form)

        tilted = np.mean(
            [at(slope * sign * axis) for axis in np.eye(dimension) for sign in (-1, 1)], axis=0
        )
        return _CAPACITY * (tilted - at(np.zeros(dimension))) / slope**2


def components_of(bc: fd.DirichletBC) -> range:
    """Which components of the flattened solution it prescribes."""
    space, start = bc.parent_function_space, 0
    for index in indices_of(bc):
        start += sum(prod(space.sub(k).value_shape) for k in range(index))
        space = space.sub(index)
    return range(start, start + prod(space.value_shape))


def _prescribed(state: State, free: Collection[int]) -> dict[int, Expr]:
    """The Dirichlet data on the free boundary, by component."""
    data: dict[int, Expr] = {}
    for bc in state.bcs if len(state.solution.ufl_shape) < 2 else ():
        if any(part == WHOLE_BOUNDARY or set(np.ravel(part)) & set(free) for part in bc.sub_domain):
            values = data_of(bc)
            parts = (
                [values[k] for k in np.ndindex(values.ufl_shape)] if values.ufl_shape else [values]
            )
            data |= {k: parts[j % len(parts)] for j, k in enumerate(components_of(bc))}
    return data


def _towards(function: fd.Function, data: dict[int, Expr], share: Expr) -> Expr:
    parts = [function[k] for k in range(len(function))] if function.ufl_shape else [function]
    parts = [u + share * (data[k] - u) if k in data else u for k, u in enumerate(parts)]
    return ufl.as_vector(parts) if function.ufl_shape else parts[0]
