"""One step on one mesh: what is brought up to date before it, and what is tried if it fails."""

from dataclasses import dataclass

from shapeopt.arrays import Bools
from shapeopt.design.corners import corner_cut
from shapeopt.loop.consistency import SlopeCheck
from shapeopt.loop.judgement import Judgement
from shapeopt.loop.obstacles import Obstacles
from shapeopt.loop.settings import Settings
from shapeopt.loop.smoothness import Secant, order_for
from shapeopt.loop.stage import Stage
from shapeopt.loop.tally import Tally
from shapeopt.mesh.corners import Push
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import Blocked, NoProgress, Point
from shapeopt.optimizers.restoration import step_to_feasibility
from shapeopt.preconditioners.bpx import BPX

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
    """`judgement` is that of the point that it starts from. `tally` and `memory` are updated."""

    stage: Stage
    settings: Settings
    judgement: Judgement
    tally: Tally
    memory: Memory

    def freeze_necks(self) -> None:
        if isinstance(holds := self.stage.objective.holds, Obstacles):
            self._freeze(holds.necks(self.judgement.forces))

    def to_constraints(self, exactly: bool) -> bool:
        """Only bring the constraints closer, and tell if that was possible."""
        objective = self.stage.objective
        self._update_operators()
        reached = step_to_feasibility(objective, objective.point, _NEWTON_STEPS if exactly else 1)
        objective.restore()
        return reached is not None

    def downhill(self, push: Push | None) -> None:
        """The method's step with the corners cut; failing that, a plain one with nothing stale.

        Raises `NoProgress` if that fails too.
        """
        objective, shape = self.stage.objective, self.stage.shape
        self._update_operators()
        if shape and push and objective.can_slide:
            objective.shortcut = corner_cut(shape, push, objective.pace.stride).ravel()
        objective.least_gain = _LEAST_GAIN * self.judgement.resolution
        plain, check = not (self.memory or shape), SlopeCheck(objective, self.judgement.multipliers)
        while True:
            before = objective.point
            try:
                self.settings.method.step(objective, before, self.memory)
                break
            except NoProgress as obstacle:
                objective.restore()
                frozen = plain and isinstance(obstacle, Blocked) and self._freeze_at_collision()
                if plain and not (frozen or objective.sharpen()):
                    raise
                if shape and not plain:
                    self._rebuild()
                    self._keep_to_normals()
                self.memory.clear()
                objective.shortcut, plain = 0.0, True
        if (disagrees := check.disagrees()) is not None:
            self.tally.disagreements = (self.tally.disagreements + 1) * disagrees
        self._choose_order(before)
        reach, gradient = objective.reach(objective.point.x - before.x), self.judgement.norm
        if reach and reach * self.tally.first_norm < _TIMID * gradient and not objective.obstacle:
            self.memory.clear()
        if objective.obstacle and self._freeze_at_collision():
            objective.obstacle = ""

    def _update_operators(self) -> None:
        objective, shape = self.stage.objective, self.stage.shape
        if shape and objective.can_slide and objective.pace.is_travelling(shape.size):
            # What was learnt lies far behind, and would keep deforming the shape in the same way.
            self.memory.forget_steps()
        if shape and shape.wear > 1:
            self._rebuild()
        if self.judgement.sliding_matters:
            self._keep_to_normals()

    def _rebuild(self) -> None:
        self.stage.objective.rebuild()
        if self.stage.objective.chart.slides:
            # Steps that crossed the old shape may slide along this one.
            self.memory.forget_steps()

    def _keep_to_normals(self) -> None:
        objective, memory = self.stage.objective, self.memory
        if not objective.can_slide:
            return
        if not objective.normal_only:
            objective.normal_only = True
            objective.pull_back()
        normal = memory.mapped(objective.normal_part, objective.normal_part)
        memory.directions, memory.derivatives = normal.directions, normal.derivatives

    def _freeze_at_collision(self) -> bool:
        """Freeze where the trials failed, if the shape has reached its cells' limits there."""
        holds, shape = self.stage.objective.holds, self.stage.shape
        if not (shape and isinstance(holds, Obstacles)):
            return False
        around = shape.free_near(shape.collision[None], _FROZEN_CELLS)
        return (self.tally.cornered or holds.touches(around)) and self._freeze(around)

    def _freeze(self, vertices: Bools) -> bool:
        """Contacts let a thin place crumple, which its cells mind and the cost may not."""
        objective, shape = self.stage.objective, self.stage.shape
        if not (shape and objective.can_slide):
            return False
        if not (vertices & ~shape.support.fixed).any() or (vertices | shape.support.fixed).all():
            return False
        shape.freeze(vertices)
        objective.rebuild()
        self.memory.forget_steps()
        return True

    def _choose_order(self, before: Point) -> None:
        objective, shape, tally = self.stage.objective, self.stage.shape, self.tally
        given = self.settings.preconditioner
        if not (shape and objective.can_slide and isinstance(given, BPX) and given.order is None):
            return
        if self.judgement.norm < 2 * self.judgement.noise:
            # The gradient's error is rough, whatever the problem's order.
            return
        secant = Secant(objective, before, self.judgement.multipliers)
        tally.evidence = secant.weigh(shape, tally.evidence)
        order = tally.measurements.get("order", 1.0)
        if (better := order_for(tally.evidence, order)) != order:
            tally.measurements = {"order": better}
            self.stage.apply_measurements(tally.measurements)
            if "scale" in self.memory.numbers:
                self.memory.numbers["scale"] = secant.scale()
