"""What every preconditioner has in common."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Protocol

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.preconditioners.components import ComponentWise, Operator, SlidingOperator
from shapeopt.preconditioners.support import Support, SurfaceSupport

if TYPE_CHECKING:
    from firedrake import MeshGeometry

    from shapeopt.mesh.tags import Boundary


class Measurable(Protocol):
    """What a preconditioner may ask of the problem at its first point."""

    def hessian_order(self) -> float:
        """The order of the Hessian's symbol. It costs two gradients."""


class Preconditioner(ABC):
    """The base of preconditioners, which turn a gradient into a smooth direction.

    Each is a recipe for a symmetric operator, positive definite on the vertices that are not fixed.
    A class of your own needs only `build`.
    """

    @abstractmethod
    def build(self, support: Support) -> Operator:
        """Build the operator on `support`. It gives zero at the fixed vertices."""

    def build_for_displacements(self, support: SurfaceSupport, freedom: Floats) -> Operator:
        """Build the operator on arrays indexed by vertex, component and right-hand side.

        Args:
            support: The free boundary.
            freedom: Each vertex's projector onto the directions in which it may move.
        """
        if (freedom != np.eye(freedom.shape[1]))[~support.fixed].any():
            return SlidingOperator(self.build, support, freedom)
        return ComponentWise(self.build(support))

    def measure(self, objective: Measurable) -> dict[str, float]:
        """Find the numbers that this needs from the problem, once at the first point of a run."""
        return {}

    def with_measurements(self, measurements: dict[str, float]) -> "Preconditioner":
        """Return the preconditioner to use, given what `measure` found."""
        return self

    def on(self, mesh: "MeshGeometry", boundary: "Boundary | None" = None) -> Operator:
        """Build the operator on a boundary of `mesh`, or on all of it, to print or to apply."""
        # Only this needs Firedrake.
        from shapeopt.preconditioners.mesh_supports import support_of

        return self.build(support_of(mesh, boundary))
