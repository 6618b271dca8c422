"""The largest or the k-th lowest of many numbers, and smooth stand-ins for them."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.problem.functionals import Combination, Functional, Values, leaves, values_of
from shapeopt.problem.problem import Problem
from shapeopt.problem.recording import is_recording

# Numbers that differ by less than this share are a tie, whose derivative is the mean of theirs.
TIE = 1e-7
# A number that is this many widths away has no weight.
_FAR = 50.0


class Anchor(NamedTuple):
    """What defines a stand-in: `shift` + `gain` times a blend over a `share` of the `scale`."""

    share: float
    scale: float
    shift: float
    gain: float = 1.0


class Ranked(Functional):
    """One of many smooth numbers, picked by its rank. It has a kink wherever two change places.

    `value` is always the true one. An optimiser's trials see a stand-in instead, which blends the
    numbers near it, and which is made true again at each accepted design. `derivative` is that of
    the stand-in, or the true one while there is no `anchor`.

    All but `value` work on the numbers that `value` found last. `depends_on` is left at True,
    since a constraint that is met without accepting a design would be met by the stand-in only.
    """

    anchor: Anchor | None = None

    @abstractmethod
    def anchor_here(self, share: float) -> Anchor:
        """That of a stand-in which is true at present."""

    @abstractmethod
    def stand_in(self, anchor: Anchor) -> float:
        """Its value."""

    @abstractmethod
    def blur(self, anchor: Anchor) -> float:
        """The mean distance of the blended numbers from the true one.

        In a convex problem it bounds what is lost by optimising the stand-in: it is the duality
        gap, with the blend's weights as multipliers.
        """


def refuse_taping(what: str) -> None:
    if is_recording():
        raise ShapeoptError(
            f"{what} cannot be used inside a Taped program, which would take it for a constant. "
            "Combine it with the Taped functional outside, as in Taped(...) + Peak(...)."
        )


def ranked_in(roots: list[Functional]) -> list[Ranked]:
    return [leaf for leaf in leaves(roots) if isinstance(leaf, Ranked)]


def with_stand_ins(roots: list[Functional], true: Values) -> Values:
    """The values of every node, if each ranked functional is replaced by its stand-in."""
    known = {node: value for node, value in true.items() if not isinstance(node, Combination)}
    for leaf in ranked_in(roots):
        if leaf.anchor:
            known[leaf] = leaf.stand_in(leaf.anchor)
    return values_of(roots, known)


def copy_anchors(source: Problem, target: Problem) -> None:
    """Give a problem that is built anew the same stand-ins."""
    for old, new in zip(*(ranked_in([p.cost, *p.bounded]) for p in (source, target)), strict=False):
        new.anchor = old.anchor


def soft_rank(numbers: Floats, index: int, width: float) -> tuple[float, Floats]:
    """By how much a smooth `numbers[index]` exceeds it, and its gradient. The numbers must rise.

    The sum of the k lowest is smoothed as −τ log Σ exp(−sum / τ) over all choices of k numbers,
    and this is the difference of two such sums. It is symmetric in the numbers, so as a function
    of eigenvalues it is smooth even where they coincide (Lewis). The gradient sums to 1.
    """
    exponents = np.clip((numbers[index] - numbers) / width, -_FAR, _FAR)
    whole = _log_symmetric(exponents)[index + 1 : index + 3]
    weights = np.zeros(len(numbers))
    for k, exponent in enumerate(exponents):
        others = _log_symmetric(np.delete(exponents, k))[index : index + 2]
        fewer, more = np.exp(exponent + others - whole)
        weights[k] = more - fewer
    return float(width * (whole[0] - whole[1])), weights


def _log_symmetric(exponents: Floats) -> Floats:
    """The logarithms of the elementary symmetric polynomials of their exp, from degree −1 up."""
    logs = np.full(len(exponents) + 2, -np.inf)
    logs[1] = 0.0
    for exponent in exponents:
        logs[1:] = np.logaddexp(logs[1:], logs[:-1] + exponent)
    return logs
