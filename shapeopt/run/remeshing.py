"""When a run's mesh is made anew, and whether the new one is taken."""

from shapeopt.design.corners import has_spike
from shapeopt.design.shape import Shape
from shapeopt.errors import ChildKilled, ShapeoptError
from shapeopt.geometry.corners import Push
from shapeopt.output.history import Record
from shapeopt.reduced.discrete import Meshes
from shapeopt.reduced.optimality import Optimality
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.new_meshes import SizeField, remade, with_design_mesh
from shapeopt.run.state import LoopState

# After a remeshing that was of no use, the shape gets this many steps to change.
_PAUSE = 4
# A repair that goes further than this many cells must not lose more than this many resolutions.
_FAR, _LOSS = 2, 5


class Remeshing:
    """It keeps its attempts in `state`, and tells of failed ones in `notices`.

    Attributes:
        sizes: On rank 0, the cell sizes that new meshes keep, once there has been one.
        has_gone_far: Whether the last new mesh was repaired so much that it needs a check.
    """

    def __init__(self, allowed: bool, state: LoopState, notices: list[str]) -> None:
        self._allowed, self._state, self._notices = allowed, state, notices
        self.sizes: SizeField | None = None
        self.has_gone_far = False
        self._tried: tuple[SizeField | None, Push | None] = None, None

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
        state.remeshed_at, self._tried = state.iteration, (self.sizes, push)
        return self._remade(reduced, self.sizes, push, shape.worst_cell)

    def gentler(
        self, old: ReducedProblem, optimality: Optimality, new: ReducedProblem
    ) -> Meshes | None:
        """Other meshes for the shape of `old`, if the repair that led to `new` has done harm.

        A repair goes by the push where it starts. Along a thin plate, that soon is far off.
        """
        count, (sizes, push) = len(old.constraints.declared), self._tried
        changes = new.point.values[:count] - old.point.values[:count]
        rise = new.point.cost - old.point.cost + optimality.prices[:count] @ changes
        if not (push and old.shape and old.comm.bcast(rise > _LOSS * optimality.resolution)):
            return None
        least = min(old.shape.worst_cell, old.shape.floor.least)
        return self._remade(old, sizes, push._replace(forces=0 * push.forces), least)

    def _remade(
        self, reduced: ReducedProblem, sizes: SizeField | None, push: Push | None, least: float
    ) -> Meshes | None:
        """None unless the worst cell is better than `least`."""
        state, shape, known = self._state, reduced.shape, self._state.remesh_failure
        assert shape is not None
        state.remesh_failure, state.cornered = "", False
        try:
            new = remade(reduced.discrete, shape, sizes, push)
        except ChildKilled:
            raise
        except ShapeoptError as error:
            state.remesh_failure = f"remeshing failed ({error})"
            if state.remesh_failure != known:
                self._notices.append(f"Going on with the old mesh, since {state.remesh_failure}")
            return None
        if new.worst <= least:
            state.cornered = True
            return None
        self.sizes, self.has_gone_far = new.sizes, new.retreat > _FAR
        return with_design_mesh(reduced.discrete, new.data)
