"""A problem's constraints, penalties and pointwise limits as the optimiser's rows."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats
from shapeopt.design.fields import VolumeField
from shapeopt.design.kinks import HeldKinks
from shapeopt.design.shape import Shape
from shapeopt.design.spaces import DesignSpace
from shapeopt.design.widths import HeldWidths, Widths
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.surface import Surface
from shapeopt.optimizers.objective import Limits
from shapeopt.problem.constraints import Constraint, Keep
from shapeopt.problem.functionals import (
    Functional,
    Number,
    Values,
    leaves,
    square_root_of,
    summands,
)
from shapeopt.problem.limits import NearStart, PointwiseLimit
from shapeopt.problem.problem import Problem
from shapeopt.problem.widths import LeastWidth, MinGap
from shapeopt.problem.zones import Zone
from shapeopt.reduced.obstacles import Required

# Relative tolerances. A geometric row is met without solves, so it can be kept much more tightly.
_GEOMETRIC, _THROUGH_STATE = 1e-9, 1e-6

Bounds = tuple[float, float]


@dataclass
class FunctionalConstraint:
    """Its bounds are None until `Keep` has seen its first value."""

    functional: Functional
    name: str
    bounds: Bounds | None
    geometric: bool
    compliance: float = 0.0


class ConstraintSet:
    """The functionals' rows come first, then the pointwise limits', then the parameters' bounds.

    A term w·r² of the cost with r geometric becomes a row too. Its stiff curvature is then known
    exactly, and does not have to be learnt. `smooth_cost` is the cost without those terms.
    """

    def __init__(
        self, problem: Problem, space: DesignSpace, first: Surface | None, kept: list[Bounds] | None
    ) -> None:
        self._space, self._first = space, first
        self.declared = constraint_rows(problem)
        if kept is not None and len(kept) != len(self.declared):
            raise ShapeoptError(
                "`build` gave different numbers of constraints on two meshes. Give the same."
            )
        for row, bounds in zip(self.declared, kept or [], strict=False):
            row.bounds = row.bounds or (bounds[0], bounds[1])
        self.smooth_cost, penalties = _split_penalties(problem)
        self.functionals = self.declared + penalties
        self._pointwise = [c for c in problem.constraints if isinstance(c, PointwiseLimit)]
        control = space.control
        for limit in self._pointwise:
            on_field = isinstance(limit, NearStart) and not isinstance(control, Shape)
            if on_field or isinstance(control, VolumeField):
                raise ShapeoptError(
                    f"{type(limit).__name__} does not apply to this control. Bound a boundary "
                    "control with InsideBox, and any other with a Constraint on an integral."
                )
        self.zones = [limit for limit in self._pointwise if isinstance(limit, Zone)]
        widths = [c for c in problem.constraints if isinstance(c, LeastWidth)]
        for geometric in [*self.zones, *widths]:
            if not isinstance(control, Shape):
                raise ShapeoptError(
                    f"{type(geometric).__name__} limits a shape, and this problem has a control. "
                    "Leave one of them out."
                )
        self.widths = [
            Widths(control, limit.width, limit.name, isinstance(limit, MinGap))
            for limit in widths
            if isinstance(control, Shape)
        ]
        self._movable = np.flatnonzero(~control.support.fixed)
        self._blocks = [(row.name, 1) for row in self.functionals]
        self._fixed_bounds: list[Floats] = []
        for limit in self._pointwise:
            at_one = limit.bounds(control.start.shape[1])
            self._add_block(limit.name, np.tile(at_one, len(self._movable)))
        if (parameter_bounds := space.bounds()) is not None:
            self._add_block("parameter bounds", np.array(parameter_bounds))
        self.names = np.array([name for name, count in self._blocks for _ in range(count)], str)

    @property
    def bounds(self) -> list[Bounds]:
        """Those of the declared constraints, once `Keep` has seen its values."""
        return [row.bounds for row in self.declared if row.bounds]

    @property
    def digest(self) -> list[list[float]]:
        """The pointwise limits' distinct bounds, and the least widths."""
        widths = [[widths.least] for widths in self.widths]
        return [np.unique(bounds).tolist() for bounds in self._fixed_bounds] + widths

    def _add_block(self, name: str, bounds: Floats) -> None:
        self._blocks.append((name, bounds.shape[1]))
        self._fixed_bounds.append(bounds)

    def values(self, x: Floats, known: Values) -> Floats:
        parts = [np.array([known.get(row.functional, np.nan) for row in self.functionals])]
        parts += [numbers.ravel() for numbers, _ in self._measure(x)]
        return np.concatenate(parts + [x] * (self._space.bounds() is not None))

    def _measure(self, x: Floats) -> list[tuple[Floats, Floats]]:
        if not self._pointwise:
            return []
        assert self._first is not None
        positions = (self._space.control.start + self._space.values(x))[self._movable]
        return [limit.measure(positions, self._first) for limit in self._pointwise]

    def obstacles(self) -> list[Required]:
        """The constraints whose rows change with the shape, as that stands."""
        shape, first = self._space.control, self._first
        if not (isinstance(shape, Shape) and first):
            return []
        found: list[Required] = [HeldWidths(shape, widths) for widths in self.widths]
        points, held = (
            shape.surface.points,
            np.setdiff1d(np.arange(len(shape.start)), self._movable),
        )
        for zone in self.zones:
            depths, normals = np.zeros(len(points)), np.zeros_like(points)
            depths[self._movable, None], normals[self._movable, None] = zone.measure(
                points[self._movable], first
            )
            if len(held):
                depths[held], normals[held] = zone.trespass(points[held], first)
            found.append(
                HeldKinks(shape, partial(zone.trespass, first=first), (depths, normals), zone.name)
            )
        return found

    def onto_zones(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """Move each vertex by Newton's method, since its nearest face changes on the way.

        `x` must be the vertices' own displacement, and the bounds those of all rows.
        """
        shape, start = self._space.control, len(self.functionals)
        for limit, (_, count) in zip(self._pointwise, self._blocks[start:], strict=False):
            rows, start = slice(start, start + count), start + count
            if isinstance(limit, Zone) and isinstance(shape, Shape) and self._first:
                values = x.reshape(shape.start.shape).copy()
                points, freedom = (
                    (shape.start + values)[self._movable],
                    shape.freedom[self._movable],
                )
                values[self._movable] += limit.way_back(
                    points, freedom, (lower[rows], upper[rows]), self._first
                )
                x = values.ravel()
        return x

    @property
    def least_widths(self) -> tuple[float, float]:
        """Of a wall and of a gap, or 0."""
        wall, gap = (
            max([0.0, *(width.least for width in self.widths if width.gaps == gaps)])
            for gaps in (False, True)
        )
        return wall, gap

    def allows(self, points: Floats) -> Bools:
        """Whether the free boundary may be at these points."""
        allowed = np.ones(len(points), bool)
        for limit in self._pointwise if len(points) else []:
            assert self._first is not None
            numbers, (lower, upper) = (
                limit.measure(points, self._first)[0],
                limit.bounds(points.shape[1]),
            )
            allowed &= ((lower <= numbers) & (numbers <= upper)).all(axis=1)
        return allowed

    def jacobian(self, x: Floats, functional_gradients: Floats) -> sp.csr_array:
        blocks = [sp.csr_array(functional_gradients)]
        control = self._space.control
        for _, gradients in self._measure(x):
            if isinstance(control, Shape):
                gradients = gradients @ control.freedom[self._movable]
            count, numbers, _ = gradients.shape
            layout = (gradients, self._movable, np.arange(count + 1))
            by_values = sp.bsr_array(layout, shape=(count * numbers, control.start.size))
            blocks.append(sp.csr_array(by_values @ self._space.jacobian(x)))
        blocks += [sp.eye_array(len(x))] * (self._space.bounds() is not None)
        return sp.vstack(blocks, format="csr")

    def keep(self, values: Floats) -> None:
        """Hold the rows that have no bounds yet at these values."""
        for row, value in zip(self.functionals, values, strict=False):
            row.bounds = row.bounds or (float(value), float(value))

    def limits(self, values: Floats, sensitivities: Floats) -> Limits:
        """`sensitivities` says how much each row can change when the design changes by its size."""
        self.keep(values)
        ours = np.array([row.bounds for row in self.functionals], float).reshape(-1, 2).T
        lower, upper = np.concatenate([ours, *self._fixed_bounds], axis=1)
        others = len(lower) - len(self.functionals)
        geometric = np.array([row.geometric for row in self.functionals] + [True] * others, bool)
        bounds = np.abs(np.where(np.isfinite([lower, upper]), [lower, upper], np.inf)).min(axis=0)
        scale = np.maximum(np.where(np.isfinite(bounds), bounds, 0), 0.01 * sensitivities)
        scale = np.where(scale > 0, scale, np.where(values != 0, np.abs(values), 1))
        return Limits(
            lower=lower,
            upper=upper,
            tolerance=scale * np.where(geometric, _GEOMETRIC, _THROUGH_STATE),
            compliance=np.array([row.compliance for row in self.functionals] + [0.0] * others),
            geometric=geometric,
        )


def constraint_rows(problem: Problem) -> list[FunctionalConstraint]:
    rows: list[FunctionalConstraint] = []

    def add(functional: Functional, name: str | None, bounds: Bounds | None) -> None:
        name = name or functional.kind
        if name is None or name in [row.name for row in rows]:
            name = f"{name or 'constraint'} {len(rows) + 1}"
        rows.append(
            FunctionalConstraint(functional, name, bounds, problem.is_geometric(functional))
        )

    for constraint in problem.constraints:
        if isinstance(constraint, Constraint):
            add(constraint.functional, constraint.name, (constraint.lower, constraint.upper))
        elif isinstance(constraint, Keep):
            for functional, name in zip(constraint.functionals, constraint.names, strict=True):
                add(functional, name, None)
    return rows


def _split_penalties(problem: Problem) -> tuple[Functional, list[FunctionalConstraint]]:
    rest: Functional = Number(0.0)
    rows = []
    for factor, term in summands(problem.cost):
        root = square_root_of(term)
        if root is not None and factor > 0 and problem.is_geometric(root):
            rows.append(FunctionalConstraint(root, "penalty", (0.0, 0.0), True, 1 / (2 * factor)))
        else:
            rest = rest + factor * term
    return (rest, rows) if rows and any(leaves([rest])) else (problem.cost, [])
