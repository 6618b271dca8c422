"""The value of a field at a point that is fixed in space."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, GeometricQuantity, SpatialCoordinate
from ufl.domain import extract_domains

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.mesh.sensors import Sensors
from shapeopt.problem.dirichlet import data_derivative
from shapeopt.problem.forms import expanded, is_coordinates, mentions
from shapeopt.problem.functionals import Functional
from shapeopt.problem.recording import recorded


class PointValue(Functional):
    """The value of an expression at a point that stays where it is while the mesh moves.

    A step that would leave the point outside the shape is shortened. In a `Taped` program,
    `value()` gives the present value as a number that the tape follows.

    Args:
        expression: A scalar in UFL, such as a state's solution or one component of it.
        point: Its coordinates. With a row for each of several sensors, this is a sequence of
            functionals, to index or to loop over.
        name: What the history calls it. Several sensors are numbered from 0.
    """

    kind = "point value"

    def __init__(self, expression: Expr, point: ArrayLike, name: str | None = None) -> None:
        self._mesh = _mesh_of(expression)
        self._expression, self.name = expression, name
        self._points = _rows(point, self._mesh.geometric_dimension)
        self._sensors = Sensors.of(self._mesh)
        self._numbers = [self._sensors.add(row) for row in self._points]
        self._slopes: dict[fd.Function, Expr | None] = {}
        self._parts: dict[int, PointValue] = {}

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, index: int) -> "PointValue":
        index = range(len(self))[index]
        if index not in self._parts:
            name = self.name and f"{self.name} {index}"
            self._parts[index] = PointValue(self._expression, self._points[index], name)
            self._parts[index]._slopes = self._slopes  # noqa: SLF001 (of this class)
        return self._parts[index]

    def __iter__(self) -> Iterator["PointValue"]:
        return (self[index] for index in range(len(self)))

    def _located(self) -> int:
        if len(self) > 1:
            raise ShapeoptError(
                f"This PointValue has {len(self)} points, so it is not one number. Index it or "
                "loop over it, as in sum((s - d) ** 2 for s, d in zip(sensors, data))."
            )
        self._sensors.locate()
        self._sensors.require_inside(self._numbers[0])
        return self._numbers[0]

    def value(self) -> float:
        with stop_annotating():
            number = self._located()
            value = float(self._sensors.values(self._expression)[number])
        return recorded(value, self._expression, self._mesh, self._derivative_with)

    def depends_on(self, variable: fd.Function) -> bool:
        return mentions(self._expression, variable)

    def derivative(self, variable: fd.Function) -> fd.Cofunction | None:
        return self._derivative_with(variable, {})

    def _derivative_with(
        self, variable: fd.Function, values: dict[fd.Function, fd.Function]
    ) -> fd.Cofunction | None:
        """With other `values` in place of the expression's functions."""
        number = self._located()
        if variable not in self._slopes:
            self._slopes[variable] = self._slope(variable)
        if (slope := self._slopes[variable]) is None:
            return None
        slope = ufl.replace(slope, values) if values else slope
        return fd.assemble(fd.interpolate(slope, self._sensors.selector(number)))

    def _slope(self, variable: fd.Function) -> Expr | None:
        """Along a motion V it is the material derivative less ∇e·V, since the point stays."""
        test = fd.TestFunction(variable.function_space())
        slope = data_derivative(self._expression, variable, test, self._sensors.space)
        if is_coordinates(variable) and self.depends_on(variable):
            drift = ufl.dot(ufl.grad(self._expression), test)
            slope = expanded(-drift if slope is None else slope - drift)
        return None if isinstance(slope, ufl.classes.Zero) else slope


def _mesh_of(expression: Expr) -> fd.MeshGeometry:
    if not isinstance(expression, Expr) or extract_arguments(expression):
        raise ShapeoptError(
            "PointValue needs a UFL expression without a measure or a test function, such as a "
            "state's solution."
        )
    if expression.ufl_shape or expression.ufl_free_indices:
        raise ShapeoptError(
            f"PointValue needs a scalar, and this expression has shape {expression.ufl_shape}. "
            "Take a component, as in u[0], or a square, as in inner(u, u)."
        )
    for quantity in extract_type(expression, GeometricQuantity):
        if not isinstance(quantity, SpatialCoordinate):
            raise ShapeoptError(
                f"{type(quantity).__name__} belongs to a cell or a facet, not to a point. Write "
                "PointValue's expression in terms of position and of functions."
            )
    if len(meshes := extract_domains(expression)) != 1:
        raise ShapeoptError(
            f"PointValue's expression is on {len(meshes)} meshes. Write it in terms of the "
            "functions of one mesh."
        )
    return meshes[0]


def _rows(point: ArrayLike, dimension: int) -> Floats:
    message = f"{point!r} is no point of this mesh. Give {dimension} numbers, or rows of as many."
    try:
        rows = np.atleast_2d(np.array(point, float))
    except (TypeError, ValueError) as error:
        raise ShapeoptError(message) from error
    if rows.shape[1:] != (dimension,) or not len(rows) or not np.isfinite(rows).all():
        raise ShapeoptError(message)
    return rows
