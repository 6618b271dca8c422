"""The loop: step, judge, look after the mesh, and go on to the next mesh."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shapeopt.design.shape import Shape
from shapeopt.loop.ledger import Ledger
from shapeopt.loop.level import Build, Level
from shapeopt.loop.reduced import ReducedObjective
from shapeopt.loop.rows import Rows
from shapeopt.loop.settings import Settings
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import NoProgress
from shapeopt.output.history import Record

# Constraints are given up when this many steps bring them less than 1% closer.
_PATIENCE = 12


@dataclass
class Tally:
    """The plain numbers of a run's state."""

    iteration: int = 0
    first_norm: float = 0.0
    was_feasible: bool = False
    held: list[tuple[float, float]] = field(default_factory=list)
    violations: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Ending:
    converged: bool
    reason: str


class Run:
    def __init__(self, build: Build, settings: Settings) -> None:
        self.build, self.settings = build, settings
        self.ledger, self.tally, self.memory = Ledger(), Tally(), Memory()
        self.history: list[Record] = []

    def start(self, given: Any) -> None:
        with self.ledger.timing("setting up"):
            self.level = Level(self.build, given)
            chart = self.level.chart(self.settings.design)
            self.first_surface = getattr(chart.control, "first_surface", None)
            rows = Rows(self.level.problem, chart, self.first_surface)
            self.objective = ReducedObjective(
                self.level.problem, chart, rows, self.settings.preconditioner, self.ledger,
                self.level.vertices,
            )
            self.objective.begin(chart.start)
            self._record()

    def go(self, report: Callable[[], str | None]) -> Ending:
        """Iterate to the end. `report` sees each new record, and may give a reason to stop."""
        while True:
            interruption = report()
            with self.ledger.timing("optimiser"):
                ending = self._verdict()
                if ending is None and interruption:
                    ending = Ending(False, interruption)
                ending = ending or self._advance()
            if ending:
                if not self.objective.is_current:
                    self.objective.evaluate(self.objective.point.x)
                return ending

    def _verdict(self) -> Ending | None:
        violations = self.tally.violations
        if not self._unmet():
            if self.history[-1].gradient_norm <= self.settings.rtol:
                return Ending(True, f"the gradient fell below {self.settings.rtol:g} of the first")
            if self._vanishes:
                return Ending(True, "the gradient is zero to rounding")
        elif len(violations) > _PATIENCE and violations[-1] > 0.99 * violations[-1 - _PATIENCE] > 1e3:
            return self._failure("the constraints came no closer")
        if self.tally.iteration >= self.settings.max_iterations:
            return self._failure(f"the limit of {self.settings.max_iterations} iterations was reached")
        return None

    def _failure(self, cause: str) -> Ending:
        unmet = self._unmet()
        return Ending(False, f"{cause}, and these could not be met: {unmet}" if unmet else cause)

    def _unmet(self) -> str:
        objective = self.objective
        limits, values, names = objective.limits, objective.point.values, objective.rows.names
        violations, excess, parts = limits.violations(values), limits.excess(values), []
        for name in dict.fromkeys(names[violations > 1]):
            row = np.argmax(violations * (names == name))
            wanted = values[row] - excess[row]
            parts.append(f"'{name}' is {values[row]:.6g}, against a bound of {wanted:.6g}")
        return "; ".join(parts)

    def _advance(self) -> Ending | None:
        objective = self.objective
        shape = objective.control if isinstance(objective.control, Shape) else None
        if shape is not None and shape.wear > 1:
            objective.rebuild()
        if objective.normal_only or self._sliding_dominates:
            self._keep_to_normals()
        while True:
            try:
                self.settings.method.step(objective, objective.point, self.memory)
                break
            except NoProgress as obstacle:
                objective.restore()
                if shape is not None and shape.wear > 0.1:
                    objective.rebuild()
                elif self.memory.directions:
                    self.memory = Memory()
                elif objective.can_slide and not objective.normal_only:
                    self._keep_to_normals()
                else:
                    return self._failure(f"no further step is possible: {obstacle}")
        self.tally.iteration += 1
        self._record()
        return None

    def _keep_to_normals(self) -> None:
        objective = self.objective
        if not objective.normal_only:
            objective.normal_only = True
            objective.pull_back()
        self.memory = self.memory.mapped(objective.normal_part, objective.normal_part)

    def _judge(self) -> tuple[float, Any]:
        objective, point = self.objective, self.objective.point
        norm, multipliers = objective.stationarity()
        gradient = point.lagrangian_gradient(multipliers)
        normal = objective.normal_part(gradient)
        self._sliding_dominates = objective.can_slide and objective.norm(gradient - normal) > norm
        gain = objective.total(np.abs(normal).sum()) * objective.control.size
        self._vanishes = norm == 0 or 0 < gain < 1e-12 * abs(point.cost)
        return norm, multipliers

    def _record(self, event: str = "") -> None:
        objective, point, tally, ledger = self.objective, self.objective.point, self.tally, self.ledger
        norm, multipliers = self._judge()
        violation = float(objective.limits.violations(point.values).max(initial=0))
        tally.violations.append(violation)
        if not tally.was_feasible:
            # Until the constraints are met, the part of the gradient along them may be zero.
            whole = objective.norm(objective.normal_part(point.gradient)) if violation > 1 else 0
            tally.first_norm = max(tally.first_norm, norm, whole)
            tally.was_feasible = violation <= 1
        control, constraints = objective.control, objective.rows.constraints
        self.history.append(
            Record(
                iteration=tally.iteration,
                cost=point.cost,
                gradient_norm=norm / (tally.first_norm or 1),
                state_solves=ledger.state_solves,
                vertices=self.level.vertices,
                work=ledger.weighted_solves / self.level.vertices,
                quality=control.worst_cell if isinstance(control, Shape) else self.level.quality,
                level=0,
                seconds=ledger.elapsed,
                event=event,
                terms={f.name: v for f, v in objective.terms.items() if f.name},
                constraints={r.name: float(v) for r, v in zip(constraints, point.values, strict=False)},
                multipliers={r.name: float(m) for r, m in zip(constraints, multipliers, strict=False)},
            )
        )
