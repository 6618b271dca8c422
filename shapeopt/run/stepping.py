"""One step on one mesh: what is brought up to date before it, and what is tried if it fails."""

from dataclasses import dataclass

from shapeopt.arrays import Bools
from shapeopt.design.corners import corner_cut
from shapeopt.geometry.corners import Push
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import Blocked, NoProgress, Point
from shapeopt.optimizers.restoration import step_to_feasibility
from shapeopt.preconditioners.bpx import BPX
from shapeopt.reduced.consistency import SlopeCheck
from shapeopt.reduced.obstacles import ShapeObstacles
from shapeopt.reduced.optimality import Optimality
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.settings import Settings
from shapeopt.run.smoothness import Secant, order_for
from shapeopt.run.state import LoopState

# A line search that keeps failing ends when it could gain this share of what the mesh can tell.
_LEAST_GAIN = 1e-3
# Newton's method takes a broken constraint to its tolerance in about this many steps.
_NEWTON_STEPS = 3
# A step whose reach is below this share of the relative gradient shows that the method has learnt a
# false curvature. It would gain nothing, and pass for the end of the run.
_TIMID = 1e-5
# How far round a failed cell or facet the boundary is frozen: to its neighbours' far sides.
_FROZEN_CELLS = 2


@dataclass(frozen=True)
class Step:
    """`optimality` is that of the point that it starts from. `state` and `memory` are updated."""

    reduced: ReducedProblem
    settings: Settings
    optimality: Optimality
    state: LoopState
    memory: Memory

    def freeze_necks(self) -> None:
        if isinstance(holds := self.reduced.obstacles, ShapeObstacles):
            self._freeze(holds.necks(self.optimality.forces))

    def to_constraints(self, exactly: bool) -> bool:
        """Only bring the constraints closer, and tell if that was possible."""
        reduced = self.reduced
        self._update_operators()
        reached = step_to_feasibility(reduced, reduced.point, _NEWTON_STEPS if exactly else 1)
        reduced.cost.restore()
        return reached is not None

    def downhill(self, push: Push | None) -> None:
        """The method's step with the corners cut; failing that, a plain one with nothing stale.

        Raises `NoProgress` if that fails too.
        """
        reduced, shape = self.reduced, self.reduced.shape
        self._update_operators()
        if shape and push and reduced.metric.can_slide:
            reduced.shortcut = corner_cut(shape, push, reduced.steps.stride).ravel()
        reduced.least_gain = _LEAST_GAIN * self.optimality.resolution
        plain, check = not (self.memory or shape), SlopeCheck(reduced, self.optimality.multipliers)
        while True:
            before = reduced.point
            try:
                self.settings.method.step(reduced, before, self.memory)
                break
            except NoProgress as obstacle:
                reduced.cost.restore()
                frozen = plain and isinstance(obstacle, Blocked) and self._freeze_at_collision()
                if plain and not (frozen or reduced.sharpen()):
                    raise
                if shape and not plain:
                    self._rebuild()
                    self._keep_to_normals()
                self.memory.clear()
                reduced.shortcut, plain = 0.0, True
        if (disagrees := check.disagrees()) is not None:
            self.state.disagreements = (self.state.disagreements + 1) * disagrees
        self._choose_order(before)
        reach = reduced.reach(reduced.point.x - before.x)
        timid = reach * self.state.first_norm < _TIMID * self.optimality.norm
        if reach and timid and not reduced.steps.obstacle:
            self.memory.clear()
        if reduced.steps.obstacle and self._freeze_at_collision():
            reduced.steps.obstacle = ""

    def _update_operators(self) -> None:
        reduced, shape = self.reduced, self.reduced.shape
        if shape and reduced.metric.can_slide and reduced.steps.is_travelling(shape.size):
            # What was learnt lies far behind, and would keep deforming the shape in the same way.
            self.memory.forget_steps()
        if shape and shape.wear > 1:
            self._rebuild()
        if self.optimality.sliding_matters:
            self._keep_to_normals()

    def _rebuild(self) -> None:
        self.reduced.rebuild()
        if self.reduced.space.slides:
            # Steps that crossed the old shape may slide along this one.
            self.memory.forget_steps()

    def _keep_to_normals(self) -> None:
        reduced, memory = self.reduced, self.memory
        if not reduced.metric.can_slide:
            return
        reduced.keep_to_normals()
        normal = memory.mapped(reduced.normal_part, reduced.normal_part)
        memory.directions, memory.derivatives = normal.directions, normal.derivatives

    def _freeze_at_collision(self) -> bool:
        """Freeze where the trials failed, if the shape has reached its cells' limits there."""
        holds, shape = self.reduced.obstacles, self.reduced.shape
        if not (shape and isinstance(holds, ShapeObstacles)):
            return False
        around = shape.free_near(shape.collision[None], _FROZEN_CELLS)
        return (self.state.cornered or holds.touches(around)) and self._freeze(around)

    def _freeze(self, vertices: Bools) -> bool:
        """Contacts let a thin place crumple, which its cells mind and the cost may not."""
        reduced, shape = self.reduced, self.reduced.shape
        if not (shape and reduced.metric.can_slide):
            return False
        if not (vertices & ~shape.support.fixed).any() or (vertices | shape.support.fixed).all():
            return False
        shape.freeze(vertices)
        reduced.rebuild()
        self.memory.forget_steps()
        return True

    def _choose_order(self, before: Point) -> None:
        reduced, shape, state = self.reduced, self.reduced.shape, self.state
        given = self.settings.preconditioner
        by_default = isinstance(given, BPX) and given.order is None
        if not (shape and reduced.metric.can_slide and by_default):
            return
        if self.optimality.norm < 2 * self.optimality.noise:
            # The gradient's error is rough, whatever the problem's order.
            return
        secant = Secant(reduced, before, self.optimality.multipliers)
        state.evidence = secant.weigh(shape, state.evidence)
        order = state.measurements.get("order", 1.0)
        if (better := order_for(state.evidence, order)) != order:
            state.measurements = {"order": better}
            reduced.metric.use(given.with_measurements(state.measurements))
            if "scale" in self.memory.numbers:
                self.memory.numbers["scale"] = secant.scale()
