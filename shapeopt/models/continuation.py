"""Reaching a hard nonlinear problem from an easy one."""

from collections.abc import Callable

import shapeopt as so
from shapeopt.solvers.newton import Equation

_SMALLEST_INCREMENT = 1e-3


def in_increments(equation: Equation, solve_at: Callable[[float], None], failure: str) -> None:
    """Take a parameter from 0 to 1, in steps that shrink where `solve_at` fails.

    `failure` is the error's text, with a place for the share that was reached.
    """
    reached, increment = 0.0, 1.0
    while reached < 1:
        last = equation.get()
        try:
            solve_at(min(reached + increment, 1.0))
            reached, increment = reached + increment, 2 * increment
        except so.SolveError as error:
            equation.set(last)
            increment = min(increment, 1 - reached) / 3
            if increment < _SMALLEST_INCREMENT:
                raise so.SolveError(failure.format(f"{reached:.1%}")) from error
