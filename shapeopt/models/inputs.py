"""From a model's arguments to UFL."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.classes import Expr

import shapeopt as so
from shapeopt.mesh.tags import Boundary
from shapeopt.mesh.topology import Space
from shapeopt.problem.frames import Frame
from shapeopt.problem.measures import boundary_measure, region_measure

# A number, a vector of numbers, a `Constant`, or a scalar or vector UFL expression.
Quantity: TypeAlias = ArrayLike | fd.Constant | Expr | Sequence[Expr | float]
# Values by `Boundary` or by `Region`. As the keys' type, those would shut out a dict by `str`.
ByPart: TypeAlias = Mapping[Any, Quantity]


def expression(value: Quantity, shape: tuple[int, ...] = ()) -> Expr:
    """A number, a tuple or an expression as UFL. Numbers become constants, to compile less."""
    parts = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if isinstance(value, Mapping) or (callable(value) and not isinstance(value, Expr)):
        raise so.ShapeoptError(
            f"This model cannot take {value!r} here. Give numbers or a UFL expression, such as a "
            "conditional of SpatialCoordinate(mesh) for a value that varies."
        )
    if not any(isinstance(part, Expr) for part in parts):
        result = fd.Constant(np.zeros(shape) if np.shape(value) == () and value == 0 else value)
    else:
        result = value if isinstance(value, Expr) else fd.as_vector(parts)
    if result.ufl_shape != shape:
        wanted = f"a vector of {shape[0]} components" if shape else "a scalar"
        raise so.ShapeoptError(f"The value {value!s} does not fit this model. Give {wanted}.")
    return result


def by_region(mesh: fd.MeshGeometry, value: Quantity | ByPart) -> list[tuple[Expr, ufl.Measure]]:
    """Pairs of a scalar and the measure where it holds, from one value or a dict by region."""
    if not isinstance(value, Mapping):
        return [(expression(value), fd.dx(domain=mesh))]
    pairs = [(expression(v), region_measure(mesh, key)) for key, v in value.items()]
    covered = sum(fd.assemble(1 * measure) for _, measure in pairs)
    if not np.isclose(covered, fd.assemble(1 * fd.dx(domain=mesh)), rtol=1e-9, atol=0):
        raise so.ShapeoptError(
            f"The regions {list(value)} do not cover the mesh exactly once. Give each a value."
        )
    return pairs


def by_boundary(values: ByPart | None) -> list[tuple[Boundary, Quantity]]:
    if not isinstance(values, Mapping) and values not in (None, (), []):
        raise so.ShapeoptError(
            f"{values!r} does not pair boundaries with values. Give a dict, such as "
            '{"wall": 0} or {"tip": (0, -1)}.'
        )
    return list((values or {}).items())


def conditions(
    space: Space, values: ByPart | None, frame: Frame | None = None
) -> list[fd.DirichletBC]:
    frame = frame or Frame(space.mesh())
    return [
        fd.DirichletBC(space, expression(value, space.value_shape), frame.tags(boundary))
        for boundary, value in by_boundary(values)
    ]


def boundary_load(test: Expr, mesh: fd.MeshGeometry, values: ByPart | None) -> ufl.Form | int:
    return sum(
        fd.inner(expression(value, test.ufl_shape), test) * boundary_measure(mesh, boundary)
        for boundary, value in by_boundary(values)
    )
