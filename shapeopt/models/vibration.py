"""Free vibration."""

from math import pi

import ufl

from shapeopt.problem.eigenproblem import Eigenproblem
from shapeopt.problem.forms import differentiate
from shapeopt.problem.functionals import sqrt
from shapeopt.problem.state import State


class Vibration(Eigenproblem):
    """The natural modes of a linear state, K u = ω² M u. `Elasticity.vibration` makes one.

    Attributes:
        frequencies: The `count` lowest ω / 2π, rising, as functionals. `values` holds their ω².
    """

    def __init__(self, state: State, mass: ufl.Form, count: int = 1) -> None:
        super().__init__(differentiate(state.residual, state.solution), mass, state.bcs, count)
        # Rounding can leave a rigid motion's eigenvalue just below zero.
        self.frequencies = [sqrt(abs(value)) / (2 * pi) for value in self.values]
        for frequency in self.frequencies:
            frequency.kind = "frequency"
