"""Waves on a design's vertices, with which to probe a Hessian. No partition shows in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.control import Control
from shapeopt.design.shape import Shape
from shapeopt.errors import ShapeoptError
from shapeopt.parallel import largest, total
from shapeopt.preconditioners.components import Operator

# Mostly along x, where the flow models have their stream, and along no line of a regular mesh.
_OBLIQUE = (1.0, 0.37, 0.23)
# The distance over which waves fade towards fixed vertices, in diameters.
_FADING = 0.1
_SHARPENINGS = 2


@dataclass(frozen=True)
class Wave:
    """`wavenumber` is measured along the support. `smooth` removes what is shorter than that."""

    heights: Floats
    wavenumber: float
    smooth: Operator


class Waves:
    """Plane waves, which fade towards fixed vertices and towards the corners of a shape.

    Attributes:
        axes: The change in each vertex's values for a unit height. A shape moves along its normal.
        cell_size: The mean size of the cells.
    """

    def __init__(self, control: Control, direction: Sequence[float] | None = None) -> None:
        self.support = support = control.support
        held = support.fixed
        if isinstance(control, Shape):
            self.axes = control.admissible(control.support.surface.normals)
            # Normal motion is not continuous at a corner, and would look like a short wave there.
            corners = np.trace(control.normal_projectors(), axis1=1, axis2=2) > 1.5
            held = held | corners if corners.mean() < 0.3 and (~held & ~corners).any() else held
        else:
            self.axes = np.full(control.start.shape, control.start.shape[1] ** -0.5)
        masses = support.measures / (_FADING * support.diameters) ** 2
        self._window = support.with_fixed(held).screened_solver(masses)(masses[:, None])[:, 0] ** 2
        self.cell_size = float(self._mean(support.measures ** (1 / support.dimension)))
        points = support.points - self._mean(support.points)
        extents, axes = np.linalg.eigh(total(support.comm, (points.T * support.measures) @ points))
        span = axes[:, extents > 1e-4 * extents[-1]]
        self._curved = span.shape[1] > support.dimension
        self._distances = points @ _within(span, direction)
        self._shift = 1e3 / self.cell_size**2
        self._barely_smooth = self._smoother(self._shift)

    def _mean(self, values: Floats) -> Floats:
        support = self.support
        weighted = total(support.comm, support.measures @ values)
        return weighted / total(support.comm, support.measures.sum())

    def dot(self, dual: Floats, primal: Floats) -> float:
        return float(total(self.support.comm, dual @ primal))

    def _smoother(self, shift: float) -> Operator:
        """(shift − Δ)⁻¹, from derivatives to values."""
        solver = self.support.screened_solver(shift * self.support.measures)
        return lambda dual: solver(dual[:, None])[:, 0]

    def of(self, wavenumber: float) -> Wave:
        measures, smooth = self.support.measures, self._smoother(wavenumber**2)
        heights = np.sin(wavenumber * self._distances + 0.7)
        # Where a curved boundary runs along the crests, the wave is long. This takes that part out.
        for _ in range(_SHARPENINGS * self._curved):
            heights = heights - wavenumber**2 * smooth(measures * heights)
        heights = self._window * heights
        heights /= largest(self.support.comm, np.abs(heights))
        # To first order in 1 / shift, this is the mean square of the wavenumber.
        dual = measures * heights
        square = self.dot(dual, heights) / self.dot(dual, self._barely_smooth(dual)) - self._shift
        return Wave(heights, math.sqrt(max(square, 1e-12 * wavenumber**2)), smooth)


def _within(span: Floats, direction: Sequence[float] | None) -> Floats:
    """The unit direction, without its part across a flat support."""
    dimension = len(span)
    given = np.array(_OBLIQUE[:dimension] if direction is None else direction, float)
    along = span @ (span.T @ given) if given.shape == (dimension,) else np.zeros(1)
    if np.linalg.norm(along) > 1e-3 * np.linalg.norm(given):
        return along / np.linalg.norm(along)
    if direction is None:
        return span[:, -1]
    raise ShapeoptError(
        f"Waves cannot run in the direction {direction!r}. Give a vector of {dimension} numbers "
        "that points along the free boundary."
    )
