"""What to tell users about problems that can be run, but are seldom what they meant."""

import firedrake as fd
import numpy as np

from shapeopt.design.contacts import Contact
from shapeopt.errors import place_in_words
from shapeopt.parallel import collective_errors, largest
from shapeopt.problem.forms import mentions
from shapeopt.problem.functionals import knows_its_inputs, leaves
from shapeopt.problem.peak import Peak
from shapeopt.problem.problem import Problem
from shapeopt.problem.state import State, unsolved_solutions
from shapeopt.problem.taped import Taped
from shapeopt.problem.zones import Outside
from shapeopt.reduced.constraints import ConstraintSet
from shapeopt.reduced.problem import ReducedProblem

_THIN = 0.98
# Data that balance exactly can be this far off on a coarse mesh.
_UNBALANCED = 0.05


def about_problem(reduced: ReducedProblem, change_topology: bool) -> list[str]:
    """All that can be told before the first solve."""
    problem, shape = reduced.problem, reduced.shape
    return [
        *_about_limits(reduced, change_topology),
        *(shape.roles.notices if shape else []),
        *(_about_hidden_terms(problem) if change_topology else []),
    ]


def about_first_solve(problem: Problem) -> list[str]:
    return [*_about_frozen_fields(problem), *_about_unbalanced_data(problem)]


def _about_frozen_fields(problem: Problem) -> list[str]:
    return [
        f"The problem uses the function {name!r}, and no state solves for it, so its nodal values "
        "stay as they are. If it solves an equation, give Problem that State."
        for name in dict.fromkeys([*problem.frozen_fields(), *_forgotten_solutions(problem)])
    ]


def _forgotten_solutions(problem: Problem) -> list[str]:
    """The names of the functions in use whose states are neither the problem's nor solved."""
    terms = list(leaves([problem.cost, *problem.bounded]))

    def is_used(function: fd.Function) -> bool:
        return any(state.depends_on(function) for state in problem.states) or any(
            mentions(term.form, function)
            if isinstance(term, Peak)
            else knows_its_inputs(term) and term.depends_on(function)
            for term in terms
        )

    ours = {*problem.solutions, problem.control}
    return sorted(f.name() for f in unsolved_solutions() if f not in ours and is_used(f))


def _about_unbalanced_data(problem: Problem) -> list[str]:
    return [
        f"The state {state.solution.name()!r} has no solution, since {share:.0%} of its data are "
        "out of balance. The solver leaves that part out. Balance the inflow with the outflow, or "
        "the sources or loads with each other, or else give it an outlet or a support."
        for state in problem.states
        if isinstance(state, State) and (share := state.imbalance()) > _UNBALANCED
    ]


def _about_limits(reduced: ReducedProblem, change_topology: bool) -> list[str]:
    """What the first shape breaks, and no motion of its free boundary can mend."""
    shape, first, found = reduced.shape, reduced.reference.first, []
    if not (shape and first):
        return []
    for widths in reduced.constraints.widths:
        spans = widths.spans()
        if (ratios := np.where(spans.fixed, spans.ratios, np.inf)).min(initial=1) < _THIN:
            row = ratios.argmin()
            place = place_in_words(spans.middles[row].tolist(), widths.least / 10)
            found.append(
                f"Fixed boundaries are only {spans.lengths[row]:.3g} apart near {place}, so "
                f"{widths.name!r} cannot hold there."
            )
    points, cell = shape.mesh.coordinates.dat.data_ro, float(shape.free_sizes.mean())
    for zone in reduced.constraints.zones if not change_topology else []:
        if isinstance(zone, Outside) and zone.trespass(first.points, first)[0].max() < 0:
            with collective_errors(reduced.comm):
                depths = zone.trespass(points, first)[0]
            if largest(reduced.comm, depths) > cell / 3:
                found.append(
                    f"The zone {zone.name!r} is within the mesh, and stays filled. To cut it out, "
                    "give change_topology=True."
                )
    return found


def _about_hidden_terms(problem: Problem) -> list[str]:
    if not any(isinstance(term, Taped) for term in leaves([problem.cost, *problem.bounded])):
        return []
    return [
        "Taped hides its terms, so new holes are placed without them, and few may be found. Start "
        "with holes, or write the equation as a State."
    ]


def about_changed_bounds(old: ConstraintSet, new: ConstraintSet) -> list[str]:
    return [
        f"The bounds of {row.name!r} changed from {_interval(before)} to {_interval(after)} with "
        "the mesh. To keep them, compute them outside `build`."
        for row, before, after in zip(new.declared, old.bounds, new.bounds, strict=True)
        if not np.allclose(before, after, rtol=1e-9, atol=0)
    ]


def about_seam(reduced: ReducedProblem, contacts: list[Contact]) -> list[str]:
    shape = reduced.shape
    if not (shape and any(shape.roles.is_at_seam(np.array(c.position), c.width) for c in contacts)):
        return []
    return [
        "The shape is held at a side of the periodic cell, which it cannot cross. Unless it is to "
        "meet its neighbour there, start it nearer the middle of the cell."
    ]


def about_new_cells() -> str:
    return (
        "The given mesh's cells could not follow the deformation, so the run ends on a new mesh "
        "with cells of the same sizes."
    )


def about_failed_change(cause: str) -> str:
    return (
        f"A change of topology is left out, as others may be later. {cause[0].upper()}{cause[1:]}."
    )


def _interval(bounds: tuple[float, float]) -> str:
    return f"[{bounds[0]:.6g}, {bounds[1]:.6g}]"
