"""The errors that users can cause."""

import math
from collections.abc import Sequence
from numbers import Integral, Real


class ShapeoptError(Exception):
    """The base of all errors that bad input causes. The message names the cause and the remedy."""


class SolveError(ShapeoptError):
    """A state has no solution on this shape, or its solver did not find it.

    Raised on a trial shape, it shortens the step. Raise it on every rank or on none.
    """


class ChildKilled(ShapeoptError):
    """A signal from outside ended a child process, which says nothing about its task."""


def require_number(
    name: str,
    value: object,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
) -> None:
    real = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if real else math.nan  # type: ignore[arg-type]
    if math.isfinite(number) and least <= number <= most and number > above:
        return
    limits = (("at least", least), ("above", above), ("at most", most))
    wanted = " and ".join(f"{word} {limit:g}" for word, limit in limits if math.isfinite(limit))
    raise ShapeoptError(f"{name} is {value!r}. Give a finite number {wanted}".rstrip() + ".")


def require_count(name: str, value: object, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ShapeoptError(f"{name} is {value!r}. Give a whole number, at least {least}.")


def place_in_words(position: Sequence[float], length: float) -> str:
    """The coordinates, as far as the first digit of `length`."""
    digits = -math.floor(math.log10(length)) if length > 0 else 12
    return f"({', '.join(f'{round(x, digits) + 0.0:.12g}' for x in position)})"
