"""The pipeline from a design vector to a cost, and back from the adjoint to a gradient."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np

from shapeopt.aborting import user_code
from shapeopt.arrays import Floats
from shapeopt.design.shape import Shape
from shapeopt.design.spaces import DesignSpace
from shapeopt.errors import ShapeoptError, SolveError
from shapeopt.optimizers.objective import Point, Rejected
from shapeopt.parallel import anywhere
from shapeopt.problem.forms import Sensitivities
from shapeopt.problem.functionals import Values, prepare, values_of
from shapeopt.problem.ranked import with_stand_ins
from shapeopt.reduced.constraints import ConstraintSet
from shapeopt.reduced.counters import Counters
from shapeopt.reduced.discrete import DiscreteProblem
from shapeopt.reduced.stand_ins import StandIns


class ReducedCost:
    """The cost and the constraints as functions of the design alone, with the states eliminated.

    Attributes:
        point: The accepted design, and `terms` the values of its functionals.
        rejections: Why the trials since then were unusable.
        sensitivity: How much the cost changes if iteratively solved states change by their size.
        stand_ins: Those for the peaks and eigenvalues, which trials see. `point` is true.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        space: DesignSpace,
        constraints: ConstraintSet,
        counters: Counters,
    ) -> None:
        self.problem, self.space, self.constraints = discrete.problem, space, constraints
        self.control, self.comm, self.counters = space.control, discrete.mesh.comm, counters
        self._vertices = discrete.vertices
        self.point: Point
        self.has_begun = False
        self.terms: Values = {}
        self.rejections: list[str] = []
        self.sensitivity = 0.0
        self._trial_adjoints: list[Sensitivities] | None = None
        self._placed: Floats | None = None
        self._solved: Point | None = None
        self._saved: list[fd.Function] = []
        functionals = [row.functional for row in constraints.functionals]
        self._roots = [self.problem.cost, constraints.smooth_cost, *functionals]
        self.stand_ins = StandIns(self._roots, functionals)
        prepare(self._roots, [*self.problem.solutions, self.control.variable])

    def place(self, x: Floats) -> None:
        """Go to `x` without solving anything."""
        if self._placed is None or anywhere(self.comm, not np.array_equal(x, self._placed)):
            self._placed, self._solved = None, None
            with self.counters.timing("moving the mesh"):
                self.control.place(self.space.values(x))
            self._placed = x

    @contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
        except Rejected as rejection:
            self.rejections.append(str(rejection))
            raise

    def geometric_values(self, x: Floats) -> Floats:
        """The constraints' values, with NaN for those that need a solve."""
        self.place(x)
        if isinstance(self.control, Shape):
            with self._trying():
                self.control.require_untangled()
        geometric = [row.functional for row in self.constraints.functionals if row.geometric]
        return self.constraints.values(x, values_of(geometric))

    def evaluate(self, x: Floats) -> Point:
        with self._trying():
            self.place(x)
            with self.counters.timing("moving the mesh"):
                if self.has_begun and x is not self.point.x:
                    self.control.verify()
            self._solve()
            cost = self._trial_terms[self.problem.cost]
            values = self.constraints.values(x, self._trial_terms)
            if not np.isfinite(cost):
                raise Rejected(f"the cost is {'NaN' if np.isnan(cost) else 'infinite'}")
            if not np.isfinite(values).all():
                raise Rejected("a constraint is NaN or infinite")
        self._solved = Point(x, cost, values)
        return self._solved

    def _solve(self) -> None:
        self._solved = None
        with self.counters.solving(self._vertices):
            self._restore_solutions()
            try:
                with user_code(self.comm):
                    self._solve_and_evaluate()
            except SolveError as error:
                raise Rejected(str(error).rstrip(".")) from error

    def _solve_and_evaluate(self) -> None:
        try:
            self.problem.solve()
            self._true_terms = true = values_of(self._roots)
            self._take(with_stand_ins(self._roots, true))
        except fd.ConvergenceError as error:
            # Only as a `SolveError` does one rank's failure make all of them reject the trial.
            raise SolveError(str(error)) from error

    def _take(self, terms: Values) -> None:
        self._trial_terms, self._trial_adjoints = terms, None
        if self.is_inexact and np.isfinite(terms[self.problem.cost]):
            self._correct()

    def _anchor(self, point: Point) -> None:
        """Make the stand-ins true at the point last evaluated, and give it the true values."""
        if not self.stand_ins.anchor(self._true_terms):
            return
        self._take(dict(self._true_terms))
        point.cost = self._trial_terms[self.problem.cost]
        point.values = self.constraints.values(point.x, self._trial_terms)

    @property
    def is_inexact(self) -> bool:
        return any(state.is_inexact for state in self.problem.states)

    def _correct(self) -> None:
        """Add the adjoint-weighted residuals, which leaves errors of second order.

        The gradient needs the same adjoints, so they cost something only if the trial fails.
        """
        self._adjoints()
        assert self._trial_adjoints is not None
        defects = [adjoint.defect for adjoint in self._trial_adjoints]
        # The cost differs from its smooth part by terms that need no state.
        for root, defect in dict(zip(self._roots, [defects[0], *defects], strict=True)).items():
            self._trial_terms[root] += defect

    def finish(self) -> tuple[Point, Values]:
        """Carry the accepted point's solves on to full accuracy. That counts as no further one."""
        self.restore()
        for state in self.problem.states:
            if state.is_inexact:
                state.sharpen()
        with self.counters.timing("states"), user_code(self.comm):
            self._solve_and_evaluate()
        x, terms = self.point.x, self._trial_terms
        self._anchor(point := Point(x, terms[self.problem.cost], self.constraints.values(x, terms)))
        return point, self._trial_terms

    def _restore_solutions(self) -> None:
        for solution, saved in zip(self.problem.solutions, self._saved, strict=False):
            saved.dat.copy(solution.dat)

    def accept(self, point: Point) -> None:
        """Solve the adjoints of the point last evaluated. Follow it with `pull_back`."""
        assert point is self._solved
        self._anchor(point)
        self._derivatives = self._adjoints()
        self.point, self.terms, self.has_begun, self.rejections = point, self._trial_terms, True, []
        self._saved = [solution.copy(deepcopy=True) for solution in self.problem.solutions]

    def _adjoints(self) -> list[fd.Cofunction]:
        variable = self.control.variable
        with self.counters.timing("adjoints"):
            self._trial_adjoints = self._trial_adjoints or [
                self.problem.sensitivities(functional, self._trial_terms, variable)
                for functional in self._roots[1:]
            ]
        self.sensitivity = self._trial_adjoints[0].scale
        return [adjoint.of(variable) for adjoint in self._trial_adjoints]

    def pull_back(self) -> None:
        """Set the accepted point's derivatives from those by the coordinates or the control."""
        self._by_values = self._differentiate(self.point, self._derivatives)

    def _differentiate(self, point: Point, derivatives: list[fd.Cofunction]) -> Floats:
        """Fill in the point's derivatives, and give them by the control's values."""
        with self.counters.timing("moving the mesh"):
            by_values = np.array([self.control.pull_back(d).ravel() for d in derivatives])
        if anywhere(self.comm, not np.isfinite(by_values).all()):
            raise ShapeoptError(
                "The gradient is NaN or infinite. Look for a square root, power or logarithm whose "
                "argument is zero, and add a small constant to it."
            )
        gradients = by_values @ self.space.jacobian(point.x)
        point.gradient = gradients[0]
        point.jacobian = self.constraints.jacobian(point.x, gradients[1:])
        return by_values.reshape(len(by_values), *self.control.start.shape)

    @property
    def is_current(self) -> bool:
        """Whether the last solve was at the accepted point."""
        return self._solved is self.point

    def restore(self) -> None:
        """Put the mesh and the states back at the accepted point."""
        if not self.is_current:
            self.place(self.point.x)
            self._restore_solutions()

    def make_current(self) -> None:
        """`restore`, by a solve, so that the states' matrices and tapes are that point's too."""
        if not self.is_current:
            self.evaluate(self.point.x)

    def gradient_at(self, x: Floats) -> Point:
        """A point with its derivatives, which is not accepted. It costs a solve."""
        point = self.evaluate(x)
        self._differentiate(point, self._adjoints())
        return point

    def terms_at(self, x: Floats) -> Values:
        """The functionals' values at a design that is no trial of the optimiser's, by a solve."""
        try:
            self.evaluate(x)
        finally:
            self.rejections = []
            self.restore()
        return self._trial_terms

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
