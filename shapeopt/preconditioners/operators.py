"""Small parts from which preconditioners put their operators together."""

import numpy as np

from shapeopt.arrays import Bools, Floats
from shapeopt.errors import ShapeoptError
from shapeopt.preconditioners.components import Operator
from shapeopt.preconditioners.support import Support, SurfaceSupport


class Described:
    """An operator that prints as the preconditioner that it comes from."""

    def __init__(self, title: str, apply: Operator) -> None:
        self._title, self._apply = title, apply

    def __call__(self, duals: Floats) -> Floats:
        return self._apply(duals)

    def __repr__(self) -> str:
        return self._title


class Invertible(Described):
    """`inverse` lets a parametric design restrict the operator exactly (Ta'asan, eq. 34 to 36)."""

    def __init__(self, title: str, apply: Operator, inverse: Operator) -> None:
        super().__init__(title, apply)
        self.inverse = inverse


def scaled(factors: Floats | Bools | float, values: Floats) -> Floats:
    """Each vertex's values times its factor."""
    return (values.T * factors).T


def on_movable(operator: Operator, fixed: Bools) -> Operator:
    """The operator without the rows and columns of the fixed vertices."""
    return lambda values: scaled(~fixed, operator(scaled(~fixed, values)))


def column_by_column(operator: Operator) -> Operator:
    """An operator on arrays of any shape, from one on single vectors."""

    def apply(values: Floats) -> Floats:
        result = np.empty(values.shape)
        for k in np.ndindex(values.shape[1:]):
            result[:, *k] = operator(values[:, *k])
        return result

    return apply


def require_boundary(name: str, support: Support) -> SurfaceSupport:
    if not isinstance(support, SurfaceSupport):
        raise ShapeoptError(
            f"{name} works on a boundary, and this design is a field on the whole mesh. Use BPX or "
            "Sobolev, or name a boundary in `free`."
        )
    return support
