"""States, a cost, constraints and what may change: one optimisation problem on one mesh."""

from collections.abc import Sequence

import firedrake as fd
from ufl.algorithms import extract_coefficients

from shapeopt.errors import ShapeoptError
from shapeopt.internals.conditions import data_of
from shapeopt.mesh.tags import Boundary, as_list
from shapeopt.problem.constraints import Constraint, Keep, Requirement
from shapeopt.problem.forms import Sensitivities, is_coordinates, parts_of
from shapeopt.problem.functionals import (
    Functional,
    FunctionalLike,
    Integral,
    Number,
    Values,
    as_functional,
    assembled_derivative,
    knows_its_inputs,
    leaf_weights,
    leaves,
)
from shapeopt.problem.state import Solvable, State
from shapeopt.problem.tracking import Tracking


class Problem:
    """Minimise `cost` by moving the boundary `free`, or by changing the field `control`.

    Args:
        state: One state, a list of them that are solved in order, or None.
        cost: A UFL form or a `Functional`.
        free: The boundary that moves: a name, a number, an `Interface`, a list of those, or
            "on_boundary". A vertex that is also on a fixed boundary stays.
        sliding: Flat boundaries whose vertices move within their plane.
        fixed: Boundaries that stay even where they overlap `free`.
        constraints: Such as `Keep`, `Constraint`, `Inside` and `MinThickness` objects.
        control: A P1 function that is the unknown, on `free` or on the whole mesh if that is None.
            The mesh then stays put.
    """

    def __init__(
        self,
        state: Solvable | Sequence[Solvable] | None,
        cost: FunctionalLike,
        free: Boundary | None,
        *,
        sliding: Boundary = (),
        fixed: Boundary = (),
        constraints: Requirement | Sequence[Requirement] = (),
        control: fd.Function | None = None,
    ) -> None:
        self.state, self.cost = state, as_functional(cost)
        self.free, self.sliding, self.fixed, self.control = free, sliding, fixed, control
        self.states: list[Solvable] = [] if state is None else as_list(state)
        self.constraints = as_list(constraints)
        if not any(leaves([self.cost])):
            raise ShapeoptError(
                "The cost is a plain number, so it does not depend on the design. Pass the form "
                "itself, not what assemble() or value() makes of it."
            )
        self._check_states()
        self._check_unknown()
        for constraint in self.constraints:
            if not isinstance(constraint, Requirement):
                raise ShapeoptError(
                    f"A {type(constraint).__name__} is not a constraint. Wrap it in Keep(...) or "
                    "Constraint(..., lower, upper)."
                )

    def _check_states(self) -> None:
        for k, state in enumerate(self.states):
            if not isinstance(state, Solvable):
                raise ShapeoptError(
                    f"A {type(state).__name__} is not a state. Pass State(residual, u, bcs), a "
                    "list of states, or None."
                )
            for earlier in self.states[:k]:
                if isinstance(state, State) and isinstance(earlier, State):
                    state.share_matrix(earlier)
                for solution in filter(earlier.depends_on, state.solutions):
                    raise ShapeoptError(
                        f"The function {solution.name()!r} is used by a state before the one that "
                        "solves for it. List the states in the order of solving, each with a "
                        "solution of its own; states that depend on each other need a mixed space."
                    )

    def _check_unknown(self) -> None:
        if self.control is None:
            if self.free is None:
                raise ShapeoptError(
                    "Nothing can change. Name a `free` boundary, or give a `control`."
                )
            return
        element = self.control.ufl_element() if isinstance(self.control, fd.Function) else None
        if element is None or element.family() not in ("Lagrange", "Q") or element.degree() != 1:
            raise ShapeoptError(
                'A control must be a P1 Function. Use Function(FunctionSpace(mesh, "CG", 1)).'
            )

    @property
    def solutions(self) -> list[fd.Function]:
        """The functions that the states solve for."""
        return [solution for state in self.states for solution in state.solutions]

    @property
    def bounded(self) -> list[Functional]:
        """The functionals of `Keep` and `Constraint`."""
        kept = [f for keep in self.constraints if isinstance(keep, Keep) for f in keep.functionals]
        return kept + [c.functional for c in self.constraints if isinstance(c, Constraint)]

    def frozen_fields(self) -> list[str]:
        """The names of the cost's functions, if no state at all is there to solve for them."""
        terms = list(leaves([self.cost]))
        forms = [term.form for term in terms if isinstance(term, Integral)]
        if self.states or self.control is not None or len(forms) < len(terms):
            return []
        fields = [f for form in forms for f in form.coefficients() if isinstance(f, fd.Function)]
        return sorted({f.name() for f in fields if f.ufl_element().family() != "Real"})

    @property
    def may_go_stale(self) -> bool:
        """Whether it can hold data that were computed on the first shape, and do not follow it."""
        terms = [t for t in leaves([self.cost, *self.bounded]) if not isinstance(t, Number)]
        if not all(type(term) in (Integral, Tracking) for term in terms):
            return True
        expressions = [term.form for term in terms if isinstance(term, Integral | Tracking)]
        for state in self.states:
            if isinstance(state, State):
                expressions += [state.residual, *map(data_of, state.bcs)]
        renewed = {term.target for term in terms if isinstance(term, Tracking)}
        renewed |= {part for u in self.solutions for part in (u, *parts_of(u))}
        fields = {f for e in expressions for f in extract_coefficients(e)} - renewed
        return any(f.ufl_element().family() != "Real" and not is_coordinates(f) for f in fields)

    def solve(self) -> None:
        """Solve the states, in order."""
        for state in self.states:
            state.solve()

    def is_geometric(self, functional: Functional) -> bool:
        """Whether the functional can be evaluated without solving anything."""
        return all(
            knows_its_inputs(leaf) and not any(map(leaf.depends_on, self.solutions))
            for leaf in leaves([functional])
        )

    def derivative(
        self, functional: Functional, values: Values, variable: fd.Function
    ) -> fd.Function:
        """The total derivative by the coordinates or the control, by one adjoint a state."""
        return self.sensitivities(functional, values, variable).of(variable)

    def sensitivities(
        self, functional: Functional, values: Values, variable: fd.Function
    ) -> Sensitivities:
        """That derivative, with what the adjoints say about the errors of the states."""
        totals, solutions = Sensitivities(), self.solutions
        for leaf, weight in leaf_weights(functional, values).items():
            for function in filter(leaf.depends_on, [*solutions, variable]):
                totals.add(function, assembled_derivative(leaf, function), weight)
        for state in reversed(self.states):
            solutions = solutions[: -len(state.solutions)]
            state.pull_back(totals, [*solutions, variable])
        return totals

    def tangents(self, changes: dict[fd.Function, fd.Function]) -> dict[fd.Function, fd.Function]:
        """The given changes of the coordinates or the control, and those of every solution."""
        changes = dict(changes)
        for state in self.states:
            state.push_forward(changes)
        return changes
