"""What the optimiser changes, as an array with one row for each vertex of a support."""

from abc import ABC, abstractmethod

import firedrake as fd

from shapeopt.arrays import Floats
from shapeopt.geometry.surface import Surface
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.preconditioners.components import ComponentWise, Operator
from shapeopt.preconditioners.support import Support


class Control(ABC):
    """Values are changes since the control was made, so they start at zero.

    Attributes:
        variable: The Firedrake function that the values end up in.
        start: The positions or field values that the changes are added to.
        support: The vertices, at the shape for which operators are built.
        size: The length against which steps are measured, or 0 if the values have no scale.
    """

    variable: fd.Function
    start: Floats
    support: Support
    size: float = 0.0

    @property
    def surface(self) -> Surface | None:
        """The boundary that the values are on, at its current shape."""
        return None

    @abstractmethod
    def place(self, values: Floats) -> None:
        """Put the values into the variable. Raises `Rejected` if that spoils the mesh."""

    def verify(self) -> None:  # noqa: B027
        """The costlier checks of the placed values, made just before a solve."""

    @abstractmethod
    def pull_back(self, derivative: fd.Cofunction) -> Floats:
        """The derivative by the values, from a `Cofunction` that is the one by the variable."""

    @abstractmethod
    def push_forward(self, direction: Floats) -> fd.Function:
        """The change in the variable, as a `Function`, for a change in the values."""

    def admissible(self, values: Floats) -> Floats:
        """The part of a change, or of a stack of them, that the fixed vertices allow."""
        return values * ~self.support.fixed[:, None]

    def operator(self, preconditioner: Preconditioner) -> Operator:
        """The preconditioner, on arrays indexed by vertex, component and right-hand side."""
        return ComponentWise(preconditioner.build(self.support))
