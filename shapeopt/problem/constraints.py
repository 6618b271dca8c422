"""Constraints on functionals."""

from collections.abc import Sequence

import numpy as np

from shapeopt.errors import ShapeoptError, require_number
from shapeopt.problem.functionals import Functional, FunctionalLike, as_functional, leaves


class Requirement:
    """Anything that `Problem` takes among its constraints."""


class Constraint(Requirement):
    """The constraint lower ≤ functional ≤ upper. Equal bounds make it an equality.

    Args:
        functional: A scalar form or a `Functional`.
        lower: The least value, or None for no limit.
        upper: The greatest value, or None for no limit.
        name: What it is reported under. By default that is its functional's name.
    """

    def __init__(
        self,
        functional: FunctionalLike,
        lower: float | None = None,
        upper: float | None = None,
        *,
        name: str | None = None,
    ) -> None:
        if isinstance(functional, list | tuple):
            raise ShapeoptError(
                "A Constraint bounds one functional, and got several. Make one for each, as in "
                "Constraint(barycentre(mesh)[0], upper=1)."
            )
        self.functional = _varying(functional)
        self.name = name or self.functional.name
        self.lower = -np.inf if lower is None else lower
        self.upper = np.inf if upper is None else upper
        if self.lower == -np.inf and self.upper == np.inf:
            raise ShapeoptError(
                "A Constraint has no bound. Give lower, upper or both, or use Keep to hold the "
                "starting value."
            )
        if self.lower != -np.inf:
            require_number("A Constraint's lower bound", self.lower)
        if self.upper != np.inf:
            require_number("A Constraint's upper bound", self.upper, least=self.lower)


class Keep(Requirement):
    """A constraint that holds a functional at its value on the first shape, also on later meshes.

    Args:
        functional: A scalar form or a `Functional`. Of a tuple of them, such as `barycentre(mesh)`,
            each is held.
        name: What it is reported under. By default that is its functional's name.
    """

    def __init__(
        self, functional: FunctionalLike | Sequence[FunctionalLike], *, name: str | None = None
    ) -> None:
        several = isinstance(functional, list | tuple)
        terms = functional if isinstance(functional, list | tuple) else [functional]
        self.functionals = [_varying(term) for term in terms]
        self.names = [
            f"{name}[{k}]" if several and name else name or part.name
            for k, part in enumerate(self.functionals)
        ]


def _varying(term: FunctionalLike) -> Functional:
    functional = as_functional(term)
    if not any(leaves([functional])):
        raise ShapeoptError(
            "A constraint is a plain number, so it does not depend on the design. Pass the form "
            "or functional itself, not what assemble() or value() makes of it."
        )
    return functional
