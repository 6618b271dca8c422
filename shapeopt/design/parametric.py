"""What parametric design spaces share: above all, how a preconditioner carries over to them."""

import json
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from shapeopt.arrays import Floats
from shapeopt.design.charts import Chart, DescribedMetric, Lineage
from shapeopt.design.control import Control
from shapeopt.design.directions import smoothed_normals
from shapeopt.design.shape import Shape
from shapeopt.errors import ShapeoptError
from shapeopt.output.files import write_text
from shapeopt.parallel import total
from shapeopt.preconditioners.base import Operator, Preconditioner

_COLUMNS_AT_ONCE = 64


class ParametricChart(Chart):
    """Every rank holds all the parameters, and the rows of Z for its own vertices.

    Attributes:
        faintest: Combinations of parameters that move the vertices less than this, relative to
            the most telling combination, are left alone.
        slides: Whether the parameters can move vertices along the boundary as well as across it.
    """

    parametric = True
    faintest = 1e-2
    slides = False

    def __init__(self, control: Control, lineage: Lineage, initial: Floats) -> None:
        if not len(initial):
            raise ShapeoptError(
                "Every parameter of the design is held by a fixed boundary. Give it more control "
                "points or a higher degree."
            )
        self.control = control
        self.start = initial if lineage.parameters is None else lineage.parameters
        # A new mesh has the shape of its parameters, whereas `build` makes a field anew.
        self.zero = self.start if isinstance(control, Shape) else initial

    @abstractmethod
    def matrix(self, x: Floats) -> Any:
        """This rank's rows of Z, the derivative of the flattened values."""

    @abstractmethod
    def unit_modes(self, x: Floats) -> Floats:
        """Columns that span the design vectors, and are orthonormal in a mesh-free sense."""

    @abstractmethod
    def describe(self, x: Floats) -> dict[str, Any]:
        """The design as plain data."""

    def jacobian(self, x: Floats) -> Any:
        comm = self.control.support.comm
        return self.matrix(x) if comm.size == 1 else SpreadRows(self.matrix(x), comm)

    def parameters(self, x: Floats) -> Floats:
        return x.copy()

    def write(self, folder: Path, x: Floats) -> None:
        content = {**self.describe(x), "parameters": self.parameters(x).tolist()}
        write_text(folder / "design.json", json.dumps(content, indent=1) + "\n")

    def metric(self, preconditioner: Preconditioner, x: Floats) -> DescribedMetric:
        """(Zᵀ B⁻¹ Z)⁻¹ where B⁻¹ is known, and otherwise Z⁺ B Z⁺ᵀ (Ta'asan, section 2.2)."""
        operator = self.control.operator(preconditioner)
        inverse = getattr(getattr(operator, "scalar", None), "inverse", None)
        if self.slides:
            return DescribedMetric(self._projected(self._across(operator), x), operator)
        if inverse is None:
            return DescribedMetric(self._projected(operator, x), operator)
        solve = self._solver(inverse, x, self.faintest / 10)
        return DescribedMetric(lambda duals: solve(duals.T).T, operator)

    def _across(self, operator: Operator) -> Operator:
        """The operator without motion along the boundary, which the cost barely feels."""
        assert isinstance(self.control, Shape)
        normals = smoothed_normals(self.control.support.surface)
        projectors = normals[:, :, None] * normals[:, None, :]
        return lambda duals: projectors @ operator(projectors @ duals)

    def _projected(self, operator: Operator, x: Floats) -> Callable[[Floats], Floats]:
        """Z⁺ B Z⁺ᵀ, where Z⁺ = (Zᵀ M Z)⁻¹ Zᵀ M is the L2 projection onto the space."""
        support, matrix = self.control.support, self.matrix(x)
        measures = support.measures[:, None]
        solve = self._solver(lambda values: measures * values, x, self.faintest)
        masses = np.repeat(support.measures, self.control.start.shape[1])[:, None]

        def apply(duals: Floats) -> Floats:
            lifted = masses * (matrix @ solve(duals.T))
            moved = operator(lifted.reshape(*self.control.start.shape, len(duals)))
            return solve(total(support.comm, matrix.T @ (masses * moved.reshape(lifted.shape)))).T

        return apply

    def _solver(self, weigh: Operator, x: Floats, faintest: float) -> Operator:
        """The inverse of Zᵀ W Z. In the unit modes its rounding errors stay small for any basis."""
        matrix, modes = self.matrix(x), self.unit_modes(x)
        vertices, components = self.control.start.shape
        blocks = []
        for first in range(0, modes.shape[1], _COLUMNS_AT_ONCE):
            values = matrix @ modes[:, first : first + _COLUMNS_AT_ONCE]
            weighed = weigh(values.reshape(vertices, components * values.shape[1]))
            blocks.append(modes.T @ (matrix.T @ weighed.reshape(values.shape)))
        gram = total(self.control.support.comm, np.hstack(blocks))
        sizes, vectors = np.linalg.eigh((gram + gram.T) / 2)
        if not sizes[-1] > 0:
            raise ShapeoptError(
                "No parameter of the design moves any free vertex. Check where the design acts."
            )
        floor = faintest**2 * sizes[-1]
        factor = modes @ vectors / np.sqrt(np.hypot(sizes, floor))
        return lambda duals: factor @ (factor.T @ duals)


class SpreadRows:
    """A matrix of which each rank has some rows, to multiply from either side."""

    __array_ufunc__ = None

    def __init__(self, rows: Any, comm: MPI.Comm) -> None:
        self._rows, self._comm = rows, comm

    def __matmul__(self, direction: Floats) -> Floats:
        return self._rows @ direction

    def __rmatmul__(self, duals: Floats) -> Floats:
        return total(self._comm, duals @ self._rows)


class LinearChart(ParametricChart):
    """The values are Z (x − x₀)."""

    def __init__(self, control: Control, lineage: Lineage, matrix: Any) -> None:
        super().__init__(control, lineage, np.zeros(matrix.shape[1]))
        self._matrix = sp.csr_array(matrix)

    def values(self, x: Floats) -> Floats:
        return (self._matrix @ (x - self.zero)).reshape(self.control.start.shape)

    def matrix(self, x: Floats) -> Any:
        return self._matrix


def block_diagonal(blocks: Floats) -> Any:
    count, rows, columns = blocks.shape
    layout = (blocks, np.arange(count), np.arange(count + 1))
    matrix = sp.bsr_array(layout, shape=(count * rows, count * columns)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def orthonormalising(samples: Floats) -> Floats:
    """The matrix that makes the columns of `samples` orthonormal."""
    return np.linalg.inv(np.linalg.qr(samples, mode="r"))
