"""What Dirichlet conditions and null spaces were made from."""

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.classes import Expr


def data_of(bc: fd.DirichletBC) -> Expr:
    """The values as they were given, before they were interpolated."""
    given = bc._original_arg
    if hasattr(given, "__array__") or isinstance(given, list | tuple):
        return ufl.as_tensor(given)
    return ufl.as_ufl(given)


def indices_of(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The calls of `sub` that lead from the whole space to the condition's."""
    return bc._indices


def condition_at(
    given_nodes: NDArray[np.integer], values: fd.Function, boundary: object
) -> fd.DirichletBC:
    """A condition on some of a boundary's nodes."""

    class Condition(fd.DirichletBC):
        nodes = given_nodes

    return Condition(values.function_space(), values, boundary)


def modes_of(basis: fd.VectorSpaceBasis) -> list[fd.Function | float]:
    return [*basis._vecs, *[1.0] * basis._constant]
