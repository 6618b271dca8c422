"""What the models that may be axisymmetric have in common."""

import firedrake as fd

from shapeopt.problem.frames import Frame
from shapeopt.problem.state import State


class Model(State):
    """A state that refuses a shape which has crossed its axis, so that the step is shortened."""

    _frame: Frame

    def solve(self) -> fd.Function:
        self._frame.require_valid()
        return super().solve()
