"""How exactly iterative solvers work on the way: no more than the next step needs (Polak)."""

from dataclasses import replace

from shapeopt.output.history import Record
from shapeopt.problem.problem import Problem
from shapeopt.reduced.problem import ReducedProblem

# The solvers' share of the next gradient.
_SHARE = 3e-3
# Until the run has gained something, it is taken to gain this share of its cost.
_LEAST_GAIN = 1e-3


def follow_gradient(reduced: ReducedProblem, history: list[Record], scale: float) -> None:
    """`scale` is the change in the cost for a relative change of 1 in the states.

    The gradient is what remains of terms of that size, and what it can gain shows how much remains.
    """
    remaining = _LEAST_GAIN / 3
    if history:
        first, last = history[0], history[-1]
        gain = abs(first.cost - last.cost) if last.iteration else _LEAST_GAIN * abs(last.cost)
        remaining = min(last.gradient_norm, 1) * min(gain / (max(scale, abs(last.cost)) or 1), 1)
    for state in reduced.problem.states:
        state.loosen(_SHARE * remaining)


def solve_alike(old: Problem, new: Problem) -> None:
    """Give the states the accuracy of their forerunners, so that the two costs can be compared."""
    for before, after in zip(old.states, new.states, strict=False):
        if before.is_inexact:
            after.loosen(before.tolerance)
        else:
            after.tolerance = before.tolerance


def solved_fully(reduced: ReducedProblem, record: Record) -> Record:
    """The accepted point's record, once its states' last solves are carried on to the end."""
    point, terms = reduced.cost.finish()
    return replace(
        record,
        cost=point.cost,
        terms={term.name: value for term, value in terms.items() if term.name},
        constraints=dict(zip(record.constraints, point.values.tolist(), strict=False)),
    )
