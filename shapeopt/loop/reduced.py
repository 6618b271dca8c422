"""The pipeline from a design vector to a cost, and back from the adjoint to a gradient."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from shapeopt.aborting import user_code
from shapeopt.arrays import Floats
from shapeopt.design.charts import Chart, DescribedMetric, VertexChart
from shapeopt.design.contacts import Contacts
from shapeopt.design.shape import Shape
from shapeopt.errors import ShapeoptError, SolveError
from shapeopt.loop.ledger import Ledger
from shapeopt.loop.obstacles import Obstacles
from shapeopt.loop.pace import Pace
from shapeopt.loop.rows import Rows
from shapeopt.optimizers.objective import Metric, Objective, Point, Rejected
from shapeopt.optimizers.projection import Projector
from shapeopt.optimizers.restoration import restore
from shapeopt.optimizers.stationarity import Stationarity, stationarity
from shapeopt.parallel import anywhere, largest, total
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.preconditioners.multilevel import MultilevelOperator
from shapeopt.problem.functionals import Values, prepare, values_of
from shapeopt.problem.problem import Problem

_FIRST_SHARE_OF_THICKNESS = 0.25
# A step that unusable trials halved this often, to this share of a cell, tells nothing of what is
# left to gain.
_HALVINGS, _SHORT_STEP = 2, 0.2


class ReducedObjective(Objective):
    """The cost as a function of the design alone, on one mesh.

    Sliding vertices along the boundary changes the discrete cost a little, and only by spoiling the
    mesh. So convergence is judged by the gradient's normal part, and with `normal_only` the
    optimiser sees that part alone.
    """

    def __init__(
        self,
        problem: Problem,
        chart: Chart,
        rows: Rows,
        preconditioner: Preconditioner,
        ledger: Ledger,
        vertices: int,
    ) -> None:
        self.problem, self.chart, self.rows, self.control = problem, chart, rows, chart.control
        self.preconditioner, self.ledger, self.vertices = preconditioner, ledger, vertices
        self.comm = self.control.variable.comm
        self.can_slide = isinstance(self.control, Shape) and isinstance(chart, VertexChart)
        self.normal_only, self.has_parameters = False, chart.parametric
        if isinstance(self.control, Shape):
            self._contacts = Contacts(self.control)
            longest = _FIRST_SHARE_OF_THICKNESS * self.control.thickness
            self.first_reach = min(self.first_reach, longest / self.control.size)
        self.pace = Pace(self.first_reach * self.control.size)
        # Why the trials since the accepted point were unusable, and how the step to it went.
        self._rejections: list[str] = []
        self.obstacle, self.cells_were_held = "", False
        self.point: Point
        # The design at which the operators are built.
        self.base = chart.start
        self.terms: Values = {}
        self._placed: Floats | None = None
        self._solved: Point | None = None
        self._saved: list[Any] = []
        self._begun = False
        self._roots = [problem.cost, rows.smooth_cost, *(r.functional for r in rows.functionals)]
        prepare(self._roots, [*problem.solutions, self.control.variable])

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
        self._set_limits(point)
        return point

    def _set_limits(self, point: Point) -> None:
        sizes = self.total(abs(point.jacobian).sum(axis=1)) * self.control.size
        self.limits = self.rows.limits(point.values, sizes)

    def feasible_start(self, earlier: Floats) -> Floats:
        """The chart's start, moved to where the geometric rows are as good as on the last mesh.

        `earlier` holds that mesh's values of the functionals' rows.
        """
        x, rows = self.chart.start, self.rows.functionals
        if not any(row.geometric for row in rows) and len(self.rows.names) == len(rows):
            return x
        self.place(x)
        known = values_of([row.functional for row in rows if row.geometric])
        gradients = np.zeros((len(rows), len(x)))
        for k, row in enumerate(rows):
            if row.geometric:
                derivative = self.problem.derivative(row.functional, known, self.control.variable)
                gradients[k] = self.control.pull_back(derivative).ravel() @ self.chart.jacobian(x)
        values = np.nan_to_num(self.rows.values(x, known))
        point = Point(x, 0.0, values, jacobian=self.rows.jacobian(x, gradients))
        self._set_limits(point)
        before = np.clip(values, self.limits.lower, self.limits.upper)
        before[: len(rows)] = earlier[: len(rows)]
        limits, geometric = self.limits, self.limits.geometric
        gaps = np.minimum(np.abs(before - limits.lower), np.abs(before - limits.upper))
        # A functional that was at a bound goes back onto it.
        hard = limits.hard & ((gaps > 10 * limits.tolerance) | (np.arange(len(gaps)) >= len(rows)))
        lower = np.where(hard, np.minimum(self.limits.lower, before), before)
        upper = np.where(hard, np.maximum(self.limits.upper, before), before)
        lower, upper = np.where(geometric, lower, -np.inf), np.where(geometric, upper, np.inf)
        try:
            x = restore(self, Projector(self, point, self.precondition), x, lower, upper, values)
            self.place(x)
            self.control.verify()
        except Rejected:
            # Then the optimiser's steps meet the constraints, a little at a time.
            return self.chart.start
        return x

    def place(self, x: Floats) -> None:
        if self._placed is None or self.total(int(not np.array_equal(x, self._placed))):
            self._placed, self._solved = None, None
            with self.ledger.timing("moving the mesh"):
                self.control.place(self.chart.values(x))
            self._placed = x

    @contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
        except Rejected as rejection:
            self._rejections.append(str(rejection))
            raise

    def geometric_values(self, x: Floats) -> Floats:
        self.place(x)
        if isinstance(self.control, Shape):
            with self._trying():
                self.control.require_untangled()
        rows = self.rows.functionals
        values = self.rows.values(x, values_of([row.functional for row in rows if row.geometric]))
        if not np.isfinite(values[self.limits.geometric]).all():
            raise Rejected("a constraint is NaN or infinite")
        return values

    def evaluate(self, x: Floats) -> Point:
        with self._trying():
            return self._evaluate(x)

    def _evaluate(self, x: Floats) -> Point:
        self.place(x)
        with self.ledger.timing("moving the mesh"):
            if self._begun and x is not self.point.x:
                self.control.verify()
        self._solve()
        cost, values = self._trial_terms[self.problem.cost], self.rows.values(x, self._trial_terms)
        if not np.isfinite(cost):
            raise Rejected(f"the cost is {'NaN' if np.isnan(cost) else 'infinite'}")
        if not np.isfinite(values).all():
            raise Rejected("a constraint is NaN or infinite")
        self._solved = Point(x, cost, values)
        return self._solved

    def _solve(self) -> None:
        self._solved = None
        self.ledger.state_solves += 1
        self.ledger.weighted_solves += self.vertices
        with self.ledger.timing("states"):
            self._restore_solutions()
            try:
                with user_code(self.comm):
                    self._solve_and_evaluate()
            except SolveError as error:
                raise Rejected(str(error).rstrip(".")) from error

    def _solve_and_evaluate(self) -> None:
        try:
            self.problem.solve()
            self._trial_terms = values_of(self._roots)
        except fd.ConvergenceError as error:
            # Only as a `SolveError` does one rank's failure make all of them reject the trial.
            raise SolveError(str(error)) from error

    def _restore_solutions(self) -> None:
        for solution, saved in zip(self.problem.solutions, self._saved, strict=False):
            saved.dat.copy(solution.dat)

    def accept(self, point: Point) -> None:
        assert point is self._solved
        self._derivatives = self._adjoints()
        if self._begun and point.x is not self.point.x:
            reach = self.reach(point.x - self.point.x)
            self.pace.note(reach, self.control.size, len(self._rejections))
            self.obstacle = self._rejections[-1] if self._was_cut_short(reach) else ""
        self.cells_were_held = isinstance(self.holds, Obstacles) and self.holds.holds_cells
        self._begun, self._rejections, self.shortcut = True, [], 0.0
        self.point, self.terms = point, self._trial_terms
        self._saved = [solution.copy(deepcopy=True) for solution in self.problem.solutions]
        self.pull_back()

    def _was_cut_short(self, reach: float) -> bool:
        shape = self.control
        cell = shape.free_sizes.mean() / shape.size if isinstance(shape, Shape) else 0
        return len(self._rejections) >= _HALVINGS and reach <= _SHORT_STEP * cell

    def _adjoints(self) -> list[Any]:
        with self.ledger.timing("adjoints"):
            return [
                self.problem.derivative(functional, self._trial_terms, self.control.variable)
                for functional in self._roots[1:]
            ]

    def pull_back(self) -> None:
        """Set the current point's derivatives from those by the coordinates or the control."""
        if isinstance(shape := self.control, Shape):
            with self.ledger.timing("moving the mesh"):
                self.holds = Obstacles(shape, self._contacts, self.chart.jacobian(self.point.x))
            self.normal_projectors = blocks = shape.normal_projectors()
            normal = sp.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
            self._normal = self.holds.cavities.confining(normal)
            # The cost does not care what shape a closed hole has, so it would crumple.
            self.normal_only |= self.can_slide and bool(self.holds.cavities.tiny.any())
        self._by_values = self._differentiate(self.point, self._derivatives)

    def _differentiate(self, point: Point, derivatives: list[Any]) -> Floats:
        """Fill in the point's derivatives, and give them by the control's values."""
        with self.ledger.timing("moving the mesh"):
            by_values = np.array([self.control.pull_back(d).ravel() for d in derivatives])
        if anywhere(self.comm, not np.isfinite(by_values).all()):
            raise ShapeoptError(
                "The gradient is NaN or infinite. Look for a square root, power or logarithm whose "
                "argument is zero, and add a small constant to it."
            )
        gradients = by_values @ self.chart.jacobian(point.x)
        point.gradient, point.jacobian = gradients[0], self.rows.jacobian(point.x, gradients[1:])
        if self.normal_only:
            point.gradient = self.normal_part(point.gradient)
            point.jacobian = sp.csr_array(point.jacobian @ self._normal)
        return by_values.reshape(len(by_values), *self.control.start.shape)

    def normal_part(self, vectors: Floats) -> Floats:
        return (self._normal @ vectors.T).T if self.can_slide else vectors

    @property
    def is_current(self) -> bool:
        """Whether the last solve was at the accepted point."""
        return self._solved is self.point

    def restore(self) -> None:
        """Put the mesh and the states back at the accepted point."""
        if not self.is_current:
            self.place(self.point.x)
            self._restore_solutions()

    def sharpen(self) -> bool:
        """Solve the states more exactly, at the accepted point too, if any of them can be."""
        if not any([state.sharpen() for state in self.problem.states]):  # noqa: C419 (all of them)
            return False
        self.accept(self.evaluate(self.point.x))
        return True

    def rebuild(self) -> None:
        """Build the extension and the preconditioner anew on the accepted shape."""
        assert isinstance(self.control, Shape)
        self.restore()
        with self.ledger.timing("moving the mesh"):
            self.control.rebuild()
        self.base = self.point.x
        self.forget_operators()
        self.pull_back()

    def forget_operators(self) -> None:
        for name in ("_metric", "_norm"):
            vars(self).pop(name, None)

    @cached_property
    def _metric(self) -> DescribedMetric:
        return self.chart.metric(self.preconditioner, self.base)

    @property
    def metric(self) -> DescribedMetric:
        if self.pace.stride and isinstance(self._metric.operator, MultilevelOperator):
            self._metric.operator.set_pace(self.pace.stride, self.pace.travel)
        return self._metric

    @cached_property
    def _norm(self) -> DescribedMetric:
        return self.chart.norm(self.base)

    def precondition(self, duals: Floats) -> Floats:
        if self.normal_only:
            return self.normal_part(self.metric.apply(self.normal_part(duals)))
        return self.metric.apply(duals)

    def precondition_within(self, basis: Floats) -> Metric:
        assert self.metric.within is not None
        return self.metric.within(basis)

    def embeddings(self) -> list[Floats]:
        return self.chart.embeddings()

    def level_metrics(self) -> list[Metric]:
        def confined(metric: Metric) -> Metric:
            return lambda duals: self.normal_part(metric(self.normal_part(duals)))

        return [confined(level) if self.normal_only else level for level in self.metric.levels]

    def gradient_at(self, x: Floats) -> Point:
        """A point with its derivatives, which is not accepted. It costs a solve."""
        point = self.evaluate(x)
        self._differentiate(point, self._adjoints())
        return point

    def derivative_by_values(self, multipliers: Floats, values: Floats | None = None) -> Floats:
        """The Lagrangian's derivative by the control's values, here or at other `values`.

        Those need not lie in the design space, and cost a solve.
        """
        derivatives = self._by_values
        if values is not None:
            self._placed, self._solved = None, None
            self.control.place(values)
            self.control.verify()
            self._solve()
            derivatives = np.array([self.control.pull_back(d) for d in self._adjoints()])
        pairs = zip([1.0, *multipliers], derivatives, strict=False)
        result = np.sum([weight * derivative for weight, derivative in pairs], axis=0)
        if anywhere(self.comm, not np.isfinite(result).all()):
            raise Rejected("the gradient is NaN or infinite")
        return result

    def hessian_product(self, direction: Floats, multipliers: Floats) -> Floats:
        self.ledger.hessian_products += 1
        with self.ledger.timing("Hessian products"):
            return self._hessian.product(direction, multipliers)

    @cached_property
    def _hessian(self) -> Any:
        from shapeopt.loop.hessian import Hessian

        return Hessian(self)

    def _normal_norm(self, duals: Floats) -> Floats:
        return self.normal_part(self._norm.apply(self.normal_part(duals)))

    def stationarity(self) -> Stationarity:
        """The H⁻¹ norm of the normal part of the Lagrangian's gradient, and its multipliers."""
        return stationarity(self, self.point, self._normal_norm)

    def norm(self, dual: Floats) -> float:
        return float(np.sqrt(max(self.dot(dual, self._norm.apply(dual[None])[0]), 0)))

    def reach(self, direction: Floats) -> float:
        if not self.control.size:
            return 0.0
        change = self.chart.jacobian(self.point.x) @ direction
        lengths = np.linalg.norm(change.reshape(self.control.start.shape), axis=1)
        return largest(self.comm, lengths) / self.control.size

    def total(self, partial: Any) -> Any:
        if self.comm.size == 1:
            return partial
        return self.comm.bcast(total(self.chart.comm, partial))
