"""Tracking of data that are given on another mesh."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr
from ufl.domain import extract_unique_domain

from shapeopt.errors import ShapeoptError, SolveError
from shapeopt.mesh.sampling import is_nodal, node_positions, sample, touched_nodes
from shapeopt.parallel import anywhere
from shapeopt.problem.forms import Sensitivities, is_coordinates
from shapeopt.problem.functionals import Functional, Integral


class Tracking(Functional):
    """The functional ∫ |field − data|², for data that are given on a mesh of their own.

    The data stay where they are in space. They are interpolated to the moving mesh whenever the
    nodes under `measure` have moved, and the gradient includes that.

    Args:
        field: An expression on the moving mesh, such as a state's solution.
        data: A Lagrange `Function` of the same shape, on another mesh.
        measure: Where to integrate.
        name: What the history calls it.

    Attributes:
        target: The data, interpolated to the nodes of the moving mesh under `measure`.
    """

    def __init__(
        self, field: Expr, data: fd.Function, measure: ufl.Measure = fd.dx, name: str | None = None
    ) -> None:
        if not isinstance(data, fd.Function) or not is_nodal(data.function_space()):
            raise ShapeoptError(
                "Tracking needs its data as a Function in a CG or DG space. Interpolate them, or "
                "write data that have a formula straight into an Integral."
            )
        if field.ufl_shape != data.ufl_shape:
            raise ShapeoptError(
                f"Tracking's field has shape {field.ufl_shape} and its data {data.ufl_shape}. Pass "
                "matching parts, such as split(w)[0] and data.sub(0)."
            )
        self._mesh, self._data, self.name = extract_unique_domain(field), data, name
        if data.function_space().mesh() is self._mesh:
            raise ShapeoptError(
                "Tracking's data are on the mesh that moves. Make them outside `build`, on a mesh "
                "of their own; or, if they should move with the mesh, use an Integral."
            )
        element = data.ufl_element().reconstruct(cell=self._mesh.ufl_cell())
        self.target = fd.Function(fd.FunctionSpace(self._mesh, element), name="target")
        misfit, measure = (
            fd.inner(field - self.target, field - self.target),
            measure(domain=self._mesh),
        )
        interior = measure.integral_type() == "interior_facet"
        self._integral = Integral((fd.avg(misfit) if interior else misfit) * measure)
        self.form = self._integral.form
        self._nodes = touched_nodes(self.target.function_space(), measure)
        self._positions = node_positions(self.target.function_space())
        self._sampled_at = np.full((len(self._nodes), self._mesh.geometric_dimension), np.nan)

    def value(self) -> float:
        self._positions.interpolate(fd.SpatialCoordinate(self._mesh))
        points = self._positions.dat.data_ro.reshape(-1, self._sampled_at.shape[1])[self._nodes]
        if anywhere(self._mesh.comm, not np.array_equal(points, self._sampled_at)):
            source = self._data.function_space().mesh()
            values, slopes = sample([self._data, fd.grad(self._data)], source, points)
            if anywhere(self._mesh.comm, np.isnan(values).any()):
                raise SolveError(
                    "the tracked data do not cover the shape. Give them on a larger mesh, or keep "
                    "the shape InsideBox"
                )
            self.target.dat.data[self._nodes] = values
            self._slopes, self._sampled_at = slopes, points
        return self._integral.value()

    def depends_on(self, variable: fd.Function) -> bool:
        return self._integral.depends_on(variable)

    def derivative(self, variable: fd.Function) -> fd.Cofunction | None:
        if not is_coordinates(variable):
            return self._integral.derivative(variable)
        by_values = self._integral.derivative(self.target)
        assert by_values is not None
        by_target = by_values.dat.data_ro[self._nodes]
        by_positions = fd.Cofunction(self._positions.function_space().dual())
        by_positions.dat.data[self._nodes] = (by_target[..., None] * self._slopes).sum(
            axis=tuple(range(1, by_target.ndim))
        )
        totals = Sensitivities()
        totals.add(variable, self._integral.derivative(variable))
        test = fd.TestFunction(variable.function_space())
        totals.add(variable, fd.assemble(fd.interpolate(test, by_positions)))
        return totals.of(variable)
