"""What parametric design spaces share: above all, how a preconditioner carries over to them."""

import json
from abc import abstractmethod
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from shapeopt.arrays import Floats
from shapeopt.atomic import write_text
from shapeopt.design.control import Control
from shapeopt.design.directions import smoothed_normals
from shapeopt.design.shape import Shape
from shapeopt.design.spaces import DescribedMetric, DesignSpace, ReferenceConfiguration
from shapeopt.errors import ShapeoptError
from shapeopt.optimizers.objective import Metric
from shapeopt.parallel import total
from shapeopt.preconditioners.base import Operator, Preconditioner
from shapeopt.preconditioners.components import ComponentWise

_COLUMNS_AT_ONCE = 64
# A motion with less of its energy across the boundary would follow the discretisation error.
_LEAST_SHARE = 0.3


class ParametricSpace(DesignSpace):
    """Every rank holds all the parameters, and the rows of Z for its own vertices.

    Attributes:
        faintest: Combinations of parameters that move the vertices less than this, relative to
            the most telling combination, are left alone.
    """

    parametric = True
    faintest = 1e-2

    def __init__(
        self, control: Control, reference: ReferenceConfiguration, initial: Floats
    ) -> None:
        if not len(initial):
            raise ShapeoptError(
                "Every parameter of the design is held by a fixed boundary. Give it more control "
                "points or a higher degree."
            )
        self.control = control
        self.start = initial if reference.parameters is None else reference.parameters
        # A new mesh has the shape of its parameters, whereas `build` makes a field anew.
        self.zero = self.start if isinstance(control, Shape) else initial

    @abstractmethod
    def matrix(self, x: Floats) -> sp.csr_array:
        """This rank's rows of Z, the derivative of the flattened values."""

    @abstractmethod
    def unit_modes(self, x: Floats) -> Floats:
        """Columns that span the design vectors, and are orthonormal in a mesh-free sense."""

    def roughness(self) -> Floats | None:
        """A matrix on the unit modes, of norm 1, that decides between what the mesh cannot."""
        return None

    @abstractmethod
    def describe(self, x: Floats) -> dict[str, object]:
        """The design as plain data."""

    def jacobian(self, x: Floats) -> "sp.csr_array | SpreadRows":
        comm = self.control.support.comm
        return self.matrix(x) if comm.size == 1 else SpreadRows(self.matrix(x), comm)

    def parameters(self, x: Floats) -> Floats:
        return x.copy()

    def write(self, folder: Path, x: Floats) -> None:
        content = {**self.describe(x), "parameters": self.parameters(x).tolist()}
        write_text(folder / "design.json", json.dumps(content, indent=1) + "\n")

    def metric(self, preconditioner: Preconditioner, x: Floats) -> DescribedMetric:
        """(Zᵀ B⁻¹ Z)⁻¹ where B⁻¹ is known, and otherwise Z⁺ B Z⁺ᵀ (Ta'asan, section 2.2).

        Z⁺ = (Zᵀ M Z)⁻¹ Zᵀ M is the L2 projection onto the space.
        """
        operator, support = self.control.operator(preconditioner), self.control.support
        matrix, modes, shape = self.matrix(x), self.unit_modes(x), self.control.start.shape
        inverse = getattr(getattr(operator, "scalar", None), "inverse", None)
        exact = inverse is not None and not self.slides
        across = self._across() if self.slides else None
        masses = support.measures[:, None, None]

        def smooth(duals: Floats) -> Floats:
            return operator(duals) if across is None else across @ operator(across @ duals)

        def weigh(values: Floats) -> Floats:
            return ComponentWise(inverse)(values) if inverse and exact else masses * values

        def sandwich(middle: Operator, columns: Floats) -> Floats:
            if columns.shape[1] > _COLUMNS_AT_ONCE:
                halves = np.array_split(columns, 2, axis=1)
                return np.hstack([sandwich(middle, half) for half in halves])
            values = matrix @ columns
            duals = middle(values.reshape(*shape, columns.shape[1])).reshape(values.shape)
            return total(support.comm, matrix.T @ duals)

        # In the unit modes, rounding errors stay small however ill-conditioned the basis is.
        gram = modes.T @ sandwich(weigh, modes)
        if not gram.any():
            raise ShapeoptError(
                "No parameter of the design moves any free vertex. Check where the design acts."
            )

        # B⁻¹ spreads the sizes by itself.
        floor = (self.faintest / 10 if exact else self.faintest) ** 2 * np.linalg.eigvalsh(gram)[-1]
        if (roughness := self.roughness()) is not None:
            gram, floor = gram + 10 * floor * roughness, floor / 100

        def carried(modes: Floats, gram: Floats) -> Metric:
            sizes, vectors = np.linalg.eigh((gram + gram.T) / 2)
            factor = modes @ vectors / np.sqrt(np.hypot(sizes, floor))
            if across is not None:
                factor = factor[:, sizes > floor]
                crossing = factor.T @ sandwich(lambda values: masses * (across @ values), factor)
                shares, vectors = np.linalg.eigh(crossing)
                factor = factor @ vectors[:, shares > _LEAST_SHARE * shares.max(initial=0)]

            def apply(duals: Floats) -> Floats:
                steps = factor @ (factor.T @ duals.T)
                if not exact:
                    smoothed = sandwich(lambda values: masses * smooth(masses * values), steps)
                    steps = factor @ (factor.T @ smoothed)
                return steps.T

            return apply

        def within(basis: Floats) -> Metric:
            span = np.linalg.qr(np.linalg.solve(modes, basis))[0]
            return carried(modes @ span, span.T @ gram @ span)

        return DescribedMetric(carried(modes, gram), operator, within=within)

    def _across(self) -> Floats:
        """Projectors onto the motion across the boundary. The cost barely feels the rest."""
        assert isinstance(self.control, Shape)
        normals = smoothed_normals(self.control.support.surface)
        return normals[:, :, None] * normals[:, None, :]


class SpreadRows:
    """A matrix of which each rank has some rows, to multiply from either side."""

    __array_ufunc__ = None

    def __init__(self, rows: sp.csr_array, comm: MPI.Comm) -> None:
        self._rows, self._comm = rows, comm

    def __matmul__(self, direction: Floats) -> Floats:
        return self._rows @ direction

    def __rmatmul__(self, duals: Floats) -> Floats:
        return total(self._comm, duals @ self._rows)


class LinearSpace(ParametricSpace):
    """The values are Z (x − x₀)."""

    def __init__(
        self, control: Control, reference: ReferenceConfiguration, matrix: sp.sparray
    ) -> None:
        super().__init__(control, reference, np.zeros(matrix.shape[1]))
        self._matrix = sp.csr_array(matrix)

    def values(self, x: Floats) -> Floats:
        return (self._matrix @ (x - self.zero)).reshape(self.control.start.shape)

    def matrix(self, x: Floats) -> sp.csr_array:
        return self._matrix


def block_diagonal(blocks: Floats) -> sp.csr_array:
    count, rows, columns = blocks.shape
    layout = (blocks, np.arange(count), np.arange(count + 1))
    matrix = sp.bsr_array(layout, shape=(count * rows, count * columns)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def orthonormalising(samples: Floats) -> Floats:
    """The matrix that makes the columns of `samples` orthonormal."""
    return np.linalg.inv(np.linalg.qr(samples, mode="r"))
