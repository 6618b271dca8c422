"""When a run's mesh is made anew, and whether the new one is taken."""

from shapeopt.design.corners import has_spike
from shapeopt.design.shape import Shape
from shapeopt.errors import ChildKilled, ShapeoptError
from shapeopt.geometry.corners import Push
from shapeopt.output.history import Record
from shapeopt.reduced.discrete import Meshes
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.new_meshes import SizeField, remade, with_design_mesh
from shapeopt.run.state import LoopState

# After a remeshing that was of no use, the shape gets this many steps to change.
_PAUSE = 4


class Remeshing:
    """It keeps its attempts in `state`, and tells of failed ones in `notices`.

    Attributes:
        sizes: On rank 0, the cell sizes that new meshes keep, once there has been one.
    """

    def __init__(self, allowed: bool, state: LoopState, notices: list[str]) -> None:
        self._allowed, self._state, self._notices = allowed, state, notices
        self.sizes: SizeField | None = None

    def is_due(self, shape: Shape | None, push: Push | None, history: list[Record]) -> bool:
        state = self._state
        # The user's mesh gets its step too, in which the cut may do.
        due = max(state.remeshed_at, 0) + (_PAUSE if state.remesh_failure or state.cornered else 1)
        if not (self._allowed and shape) or shape.floor.layered or state.iteration < due:
            return False
        # Splitting cells bends their sides, which can take them below the floor.
        split = history[-1].event == "refined" and shape.floor.renewable
        sunk = split and shape.worst_cell < shape.floor.least <= history[-2].quality
        return sunk or shape.spent or bool(push and has_spike(shape, push))

    def attempt(self, reduced: ReducedProblem, push: Push | None) -> Meshes | None:
        """Repair the boundary and mesh it anew, unless that gives a worse mesh."""
        state, shape = self._state, reduced.shape
        if not (self._allowed and shape) or state.remeshed_at == state.iteration:
            return None
        known = state.remesh_failure
        state.remeshed_at, state.remesh_failure, state.cornered = state.iteration, "", False
        try:
            data, sizes, worst = remade(reduced.discrete, shape, self.sizes, push)
        except ChildKilled:
            raise
        except ShapeoptError as error:
            state.remesh_failure = f"remeshing failed ({error})"
            if state.remesh_failure != known:
                self._notices.append(f"Going on with the old mesh, since {state.remesh_failure}")
            return None
        if worst <= shape.worst_cell:
            state.cornered = True
            return None
        self.sizes = sizes
        return with_design_mesh(reduced.discrete, data)
