"""The default preconditioner's choice between order 1 and order 2, made as the run goes."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.shape import Shape
from shapeopt.geometry.vectors import dot
from shapeopt.optimizers.objective import Point
from shapeopt.reduced.problem import ReducedProblem

# One step may mislead, above all a long one. So each counts for at most a third of the evidence
# that takes the order from one end to the other.
_DECISIVE = 0.45


class Secant:
    """The last step, and the change in the Lagrangian's gradient along it."""

    def __init__(self, reduced: ReducedProblem, before: Point, multipliers: Floats) -> None:
        self._reduced, after = reduced, reduced.point
        weights = multipliers * (np.arange(len(multipliers)) < len(reduced.constraints.functionals))
        self._step = after.x - before.x
        self._change = after.lagrangian_gradient(weights) - before.lagrangian_gradient(weights)

    def weigh(self, shape: Shape, evidence: float) -> float:
        """The evidence for order 2 so far, with that of this step."""
        normals = shape.admissible(shape.surface.normals)
        s, y = (dot(v.reshape(normals.shape), normals) for v in (self._step, self._change))
        if s @ y <= 0:
            return evidence
        new = np.clip(shape.secant_order.evidence(s, y), -_DECISIVE / 3, _DECISIVE / 3)
        # Rounding keeps the ranks' different rounding errors out of the choice.
        return round(float(np.clip(evidence + new, 0, _DECISIVE)), 4)

    def scale(self) -> float:
        """γ = sᵀy / yᵀBy, for the preconditioner as it is now."""
        reduced, change = self._reduced, self._change
        square = reduced.dot(change, reduced.precondition(change[None])[0])
        return abs(reduced.dot(change, self._step)) / square


def order_for(evidence: float, order: float) -> float:
    """Between the two ends, the order stays as it is."""
    return 2.0 if evidence >= _DECISIVE else 1.0 if evidence <= 0 else order
