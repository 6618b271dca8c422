"""Constraints on functionals."""

from typing import Any

import numpy as np

from shapeopt.errors import ShapeoptError, require_number
from shapeopt.problem.functionals import as_functional


class Constraint:
    """lower ≤ functional ≤ upper. Equal bounds make it an equality.

    It is reported under `name`, or else under its functional's.
    """

    def __init__(
        self,
        functional: Any,
        lower: float | None = None,
        upper: float | None = None,
        *,
        name: str | None = None,
    ) -> None:
        self.functional = as_functional(functional)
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


class Keep:
    """Hold a functional at its value on the first shape, also on later meshes.

    A tuple of functionals, such as `barycentre(mesh)`, holds each.
    """

    def __init__(self, functional: Any, *, name: str | None = None) -> None:
        several = isinstance(functional, list | tuple)
        self.functionals = [as_functional(f) for f in (functional if several else [functional])]
        self.names = [
            f"{name}[{k}]" if several and name else name or part.name
            for k, part in enumerate(self.functionals)
        ]
