"""Design spaces: the maps from a design vector to a control's values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from shapeopt.arrays import Floats
from shapeopt.design.control import Control
from shapeopt.design.shape import Shape
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.surface import Surface
from shapeopt.optimizers.objective import Metric
from shapeopt.parallel import largest, smallest
from shapeopt.preconditioners.base import Operator, Preconditioner
from shapeopt.preconditioners.multilevel import MultilevelOperator
from shapeopt.preconditioners.sobolev import LaplaceBeltrami


@dataclass(frozen=True)
class ReferenceConfiguration:
    """How a control descends from that on the run's first mesh, where design spaces are defined.

    Attributes:
        first: The first free boundary, or None for a field in the volume.
        origins: For each vertex of the control, the point of the first shape that it comes from.
        parameters: The parametric design that the mesh already has.
        first_freedom: The projectors onto the ways in which the first boundary's values may change.
        first_box: The lowest and highest coordinates of the first control's vertices.
    """

    first: Surface | None
    origins: Floats
    parameters: Floats | None = None
    first_freedom: Floats | None = None
    first_box: Floats | None = None

    @classmethod
    def of(cls, control: Control) -> "ReferenceConfiguration":
        """That of the control on the first mesh."""
        freedom = None if control.surface is None else freedom_of(control)
        return cls(control.surface, control.support.points, None, freedom, box_of(control))


def freedom_of(control: Control) -> Floats:
    """For each vertex, the projector onto the changes that its values may have."""
    if isinstance(control, Shape):
        return control.freedom
    return ~control.support.fixed[:, None, None] * np.eye(control.start.shape[1])


def box_of(control: Control) -> Floats:
    comm, points = control.support.comm, control.support.points
    return np.array([[extreme(comm, x) for x in points.T] for extreme in (smallest, largest)])


class DesignSpace(ABC):
    """A design space on one mesh. The control's values are zero at the design vector `start`.

    The vectors of a `parametric` space mean the same on every mesh. One that `slides` has
    parameters that move vertices along the boundary, which its metric leaves alone.
    """

    parametric = False
    slides = False
    control: Control
    start: Floats

    @abstractmethod
    def values(self, x: Floats) -> Floats: ...

    @abstractmethod
    def jacobian(self, x: Floats) -> Any:
        """The matrix of the derivative of the flattened values."""

    @abstractmethod
    def metric(self, preconditioner: Preconditioner, x: Floats) -> "DescribedMetric":
        """The preconditioner, carried over to design vectors."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks over which design vectors are spread. Every rank holds all parameters."""
        return MPI.COMM_SELF if self.parametric else self.control.support.comm

    def norm(self, x: Floats) -> "DescribedMetric":
        """The metric in which convergence is judged."""
        return self.metric(LaplaceBeltrami(), x)

    def embeddings(self) -> list[Floats]:
        """For ever coarser design spaces, the matrix that takes each into the one before it."""
        return []

    def curvature(self, x: Floats, direction: Floats, dual: Floats) -> Floats:
        """The change along `direction` of `dual` times the Jacobian."""
        return np.zeros(len(x))

    def bounds(self) -> tuple[Floats, Floats] | None:
        return None

    def parameters(self, x: Floats) -> Floats | None:
        """The design as the user sees it in `Result.parameters`."""
        return None

    def write(self, folder: Path, x: Floats) -> None:  # noqa: B027
        """Write the design into the output folder, as `design.json`. Runs on rank 0."""


@dataclass(frozen=True)
class DescribedMetric:
    """A metric, with the operator on vertices that it comes from.

    Attributes:
        levels: For a multilevel operator, the metric of each level alone.
        within: For a parametric design, the metric on the span of a matrix's columns.
    """

    apply: Metric
    operator: Operator
    levels: tuple[Metric, ...] = ()
    within: Callable[[Floats], Metric] | None = None


def levels_of(operator: Operator) -> list[Operator]:
    scalar = getattr(operator, "scalar", operator)
    if not isinstance(scalar, MultilevelOperator):
        return []
    return [partial(scalar.hierarchy.through, k) for k in range(len(scalar.hierarchy.levels))]


class Design(ABC):
    """A value for `optimize`'s `design`."""

    @abstractmethod
    def space_on(self, control: Control, reference: ReferenceConfiguration) -> DesignSpace:
        """Make the design space of `control` on its mesh. `optimize` calls this for each mesh."""


class VertexSpace(DesignSpace):
    """CAD-free: the design vector is the values themselves."""

    def __init__(self, control: Control) -> None:
        self.control, self.start = control, np.zeros(control.start.size)
        self._identity = sp.eye_array(len(self.start), format="csr")

    def values(self, x: Floats) -> Floats:
        return x.reshape(self.control.start.shape)

    def jacobian(self, x: Floats) -> sp.csr_array:
        return self._identity

    def metric(self, preconditioner: Preconditioner, x: Floats) -> DescribedMetric:
        operator, shape = self.control.operator(preconditioner), self.control.start.shape

        def apply(operator: Operator, duals: Floats) -> Floats:
            return operator(duals.T.reshape(*shape, len(duals))).reshape(duals.shape[::-1]).T

        def admissible(duals: Floats) -> Floats:
            return self.control.admissible(duals.reshape(len(duals), *shape)).reshape(duals.shape)

        def confined(level: Operator) -> Metric:
            return lambda duals: admissible(apply(level, admissible(duals)))

        levels = tuple(map(confined, levels_of(operator)))
        return DescribedMetric(partial(apply, operator), operator, levels)


@dataclass(frozen=True)
class Normal(Design):
    """Each free vertex moves along its first normal (Courty and Dervieux, eq. 20)."""

    def space_on(self, control: Control, reference: ReferenceConfiguration) -> DesignSpace:
        if not isinstance(control, Shape):
            raise ShapeoptError(
                "design=Normal() is for shapes. With a control, leave `design` out."
            )
        return NormalSpace(control)


def unit_normals(shape: Shape) -> Floats:
    """The vertex normals, turned into the planes of sliding vertices, and zero at fixed ones."""
    normals = shape.admissible(shape.first_surface.normals)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.where(lengths > 1e-8, lengths, np.inf)


class NormalSpace(DesignSpace):
    def __init__(self, shape: Shape) -> None:
        self.control, self.start = shape, np.zeros(len(shape.start))
        self._normals = unit_normals(shape)
        count, dimension = self._normals.shape
        where = (np.arange(count * dimension), np.repeat(np.arange(count), dimension))
        self._jacobian = sp.csr_array((self._normals.ravel(), where))

    def values(self, x: Floats) -> Floats:
        return x[:, None] * self._normals

    def jacobian(self, x: Floats) -> sp.csr_array:
        return self._jacobian

    def metric(self, preconditioner: Preconditioner, x: Floats) -> DescribedMetric:
        fixed = np.linalg.norm(self._normals, axis=1) == 0
        operator = preconditioner.build(self.control.support.with_fixed(fixed))

        def on_rows(operator: Operator) -> Metric:
            return lambda duals: operator(duals.T).T

        levels = tuple(map(on_rows, levels_of(operator)))
        return DescribedMetric(on_rows(operator), operator, levels)
