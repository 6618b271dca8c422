"""The problem on one mesh as the optimisers see it, in the design alone."""

from functools import cached_property

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.contacts import Contacts
from shapeopt.design.control import Control
from shapeopt.design.shape import Shape
from shapeopt.design.spaces import Design, ReferenceConfiguration, VertexSpace
from shapeopt.errors import ShapeoptError
from shapeopt.optimizers.objective import Metric, Objective, Point, Rejected, Summand
from shapeopt.optimizers.stationarity import Stationarity, stationarity
from shapeopt.parallel import largest, total
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.reduced.constraints import Bounds, ConstraintSet
from shapeopt.reduced.cost import ReducedCost
from shapeopt.reduced.counters import Counters
from shapeopt.reduced.discrete import DiscreteProblem
from shapeopt.reduced.hessian import Hessian
from shapeopt.reduced.metric import DesignMetric
from shapeopt.reduced.obstacles import ShapeObstacles
from shapeopt.reduced.steps import StepHistory
from shapeopt.reduced.symbol import estimate_order

_FIRST_SHARE_OF_THICKNESS = 0.25
# In cell sizes.
_GRAIN = 0.1


class ReducedProblem(Objective):
    """Joins the `cost`, the `metric` and the record of the `steps`. It has no point until `begin`.

    On a run's later meshes, `reference` and `kept` give the first mesh's design and bounds.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        control: Control,
        design: Design | None,
        preconditioner: Preconditioner,
        counters: Counters,
        reference: ReferenceConfiguration | None = None,
        kept: list[Bounds] | None = None,
    ) -> None:
        self.discrete, self.problem, self.control = discrete, discrete.problem, control
        self.comm, self.counters = discrete.mesh.comm, counters
        self.shape = control if isinstance(control, Shape) else None
        self.reference = reference or ReferenceConfiguration.of(control)
        self.space = (
            VertexSpace(control) if design is None else design.space_on(control, self.reference)
        )
        self.has_parameters = self.space.parametric
        self.constraints = ConstraintSet(self.problem, self.space, self.reference.first, kept)
        self.pointwise_rows = len(self.constraints.names) - len(self.constraints.functionals)
        if self.shape:
            self._contacts = Contacts(self.shape)
            longest = _FIRST_SHARE_OF_THICKNESS * self.shape.thickness
            self.first_reach = min(self.first_reach, longest / control.size)
            self.grain = _GRAIN * float(np.median(self.shape.free_sizes)) / control.size
        if not self.has_parameters:
            measures = control.support.measures.repeat(control.start.shape[1])
            masses = measures @ self.space.jacobian(self.space.start) ** 2
            self.masses = np.where(masses > 0, masses, np.inf)
        self.cost = ReducedCost(discrete, self.space, self.constraints, counters)
        self.steps = StepHistory(self.first_reach * control.size)
        self.metric = DesignMetric(self.space, preconditioner, self.steps)

    @property
    def point(self) -> Point:
        return self.cost.point

    @property
    def worst_cell(self) -> float:
        return self.shape.worst_cell if self.shape else self.discrete.quality

    def begin(self, x: Floats) -> Point:
        """Evaluate and accept the first point, where a failure is the user's to mend."""
        try:
            point = self.evaluate(x)
        except Rejected as rejection:
            raise ShapeoptError(
                f"The problem fails on its starting shape: {rejection}. Check the equations, their "
                "data and the cost there."
            ) from rejection
        self.accept(point)
        self.set_limits(point)
        return point

    def keep_first_values(self) -> None:
        """Give `Keep` its values at the start, for a run that begins elsewhere on this mesh."""
        rows, start = self.constraints.declared, self.space.start
        if unknown := [row for row in rows if row.bounds is None]:
            geometric = all(row.geometric for row in unknown)
            values = self.cost.geometric_values(start) if geometric else self.evaluate(start).values
            self.constraints.keep(values)

    def set_limits(self, point: Point) -> None:
        sizes = self.total(abs(point.jacobian).sum(axis=1)) * self.control.size
        self.limits = self.constraints.limits(point.values, sizes)

    def place(self, x: Floats) -> None:
        self.cost.place(x)

    def geometric_values(self, x: Floats) -> Floats:
        values = self.cost.geometric_values(x)
        if not np.isfinite(values[self.limits.geometric]).all():
            raise Rejected("a constraint is NaN or infinite")
        return values

    def onto_curved_limits(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        return self.constraints.onto_zones(x, lower, upper) if self.metric.can_slide else x

    def evaluate(self, x: Floats) -> Point:
        return self.cost.evaluate(x)

    def accept(self, point: Point) -> None:
        if self.cost.has_begun and point.x is not self.point.x:
            self.steps.note(self.reach(point.x - self.point.x), self.control, self.cost.rejections)
        obstacles, self.shortcut = self.obstacles, 0.0
        self.steps.cells_were_held = isinstance(obstacles, ShapeObstacles) and obstacles.holds_cells
        self.cost.accept(point)
        self._linearise()

    def _linearise(self) -> None:
        if self.shape:
            jacobian = self.space.jacobian(self.point.x)
            with self.counters.timing("limits"):
                required = self.constraints.obstacles()
            self.obstacles = ShapeObstacles(
                self.shape, self._contacts, required, jacobian, self.counters
            )
            self.metric.follow(self.shape, self.obstacles.cavities)
        self.cost.pull_back()
        self.metric.confine(self.point)

    def keep_to_normals(self) -> None:
        if not self.metric.normal_only:
            self.metric.normal_only = True
            self._linearise()

    def sharpen(self) -> bool:
        """Solve the states more exactly, at the accepted point too, if any of them can be."""
        if not any([state.sharpen() for state in self.problem.states]):  # noqa: C419 (all of them)
            return False
        self.accept(self.evaluate(self.point.x))
        return True

    def rebuild(self) -> None:
        """Build the extension and the preconditioner anew on the accepted shape."""
        assert self.shape is not None
        self.cost.restore()
        with self.counters.timing("moving the mesh"):
            self.shape.rebuild()
        self.metric.rebuild(self.point.x)
        self._linearise()

    def precondition(self, duals: Floats) -> Floats:
        return self.metric.precondition(duals)

    def precondition_within(self, basis: Floats) -> Metric:
        assert self.metric.whole.within is not None
        return self.metric.whole.within(basis)

    def normal_part(self, vectors: Floats) -> Floats:
        return self.metric.normal_part(vectors)

    def embeddings(self) -> list[Floats]:
        return self.space.embeddings()

    def level_metrics(self) -> list[Metric]:
        return self.metric.levels()

    def hessian_product(self, direction: Floats, multipliers: Floats) -> Floats:
        self.counters.hessian_products += 1
        with self.counters.timing("Hessian products"):
            return self._hessian.product(direction, multipliers)

    @cached_property
    def _hessian(self) -> Hessian:
        return Hessian(self.cost, self.metric)

    def hessian_order(self) -> float:
        """The order of the Hessian's symbol, from two more gradients."""
        if self.cost.is_inexact:
            self.sharpen()
        return estimate_order(self.cost, self.stationarity().multipliers)

    def stationarity(self, leeway: Floats | float = 0.0) -> Stationarity:
        """The H⁻¹ norm of the normal part of the Lagrangian's gradient, and its multipliers."""
        return stationarity(self, self.point, self.metric.normal_riesz_map, leeway)

    def norm(self, dual: Floats) -> float:
        return float(np.sqrt(max(self.dot(dual, self.metric.riesz_map(dual[None])[0]), 0)))

    def reach(self, direction: Floats) -> float:
        if not self.control.size:
            return 0.0
        change = (
            self.space.jacobian(self.point.x if self.cost.has_begun else self.space.start)
            @ direction
        )
        lengths = np.linalg.norm(change.reshape(self.control.start.shape), axis=1)
        return largest(self.comm, lengths) / self.control.size

    def total(self, partial: Summand) -> Summand:
        if self.comm.size == 1:
            return partial
        return self.comm.bcast(total(self.space.comm, partial))
