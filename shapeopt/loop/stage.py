"""A run's stay on one mesh, and the move to the next."""

from dataclasses import replace
from typing import Any

import numpy as np

from shapeopt.arrays import Bools, Floats
from shapeopt.design.charts import Chart, Lineage, VertexChart
from shapeopt.design.shape import Shape
from shapeopt.loop.handover import carry_memory, carry_states, interpolation
from shapeopt.loop.ledger import Ledger
from shapeopt.loop.level import Level
from shapeopt.loop.reduced import ReducedObjective
from shapeopt.loop.rows import Rows
from shapeopt.loop.settings import Settings
from shapeopt.optimizers.method import Memory
from shapeopt.parallel import total
from shapeopt.problem.error_indicators import error_indicators, mark
from shapeopt.problem.functionals import leaf_weights, values_of

_MARKED_SHARE = 0.7


class Stage:
    """A level with its design space and objective. It has no point until the objective begins."""

    def __init__(self, level: Level, settings: Settings, ledger: Ledger) -> None:
        self.level, self._settings, self._ledger = level, settings, ledger
        self.control = level.control(settings.remesh)
        self.shape = self.control if isinstance(self.control, Shape) else None

    def bind(self, lineage: Lineage | None = None, held: list[Any] | None = None) -> None:
        """`held` gives the constraints' bounds on the first mesh, for `Keep`."""
        control, design, problem = self.control, self._settings.design, self.level.problem
        self.lineage = lineage or Lineage.of(control)
        chart: Chart = (
            VertexChart(control) if design is None else design.chart(control, self.lineage)
        )
        rows = Rows(problem, chart, self.lineage.first, held)
        self.objective = ReducedObjective(
            problem, chart, rows, self._settings.preconditioner, self._ledger, self.level.vertices
        )

    def take_over(self, old: "Stage", memory: Memory, x: Floats) -> Memory:
        """Bind to the design `x` of `old`, and return the optimiser's memory for here."""
        before, control = old.objective, self.control
        interpolate = interpolation(old.control, control)
        if self.shape is None and not before.chart.parametric:
            values = interpolate(old.control.start + before.chart.values(x))
            control.start = control.start + control.admissible(values - control.start)
        carry_states(old.level.problem, self.level.problem)
        origins = control.support.points if self.shape is None else interpolate(old.lineage.origins)
        parameters = x if before.chart.parametric else None
        self.bind(replace(old.lineage, origins=origins, parameters=parameters), before.rows.held)
        self.objective.preconditioner = before.preconditioner
        self.objective.pace = replace(before.pace)
        return carry_memory(memory, before.chart, self.objective.chart, interpolate)

    def apply_measurements(self, measurements: dict[str, float]) -> None:
        self.objective.preconditioner = self._settings.preconditioner.with_measurements(
            measurements
        )
        self.objective.forget_operators()

    @property
    def worst_cell(self) -> float:
        return self.shape.worst_cell if self.shape else self.level.quality

    @property
    def relative_cell_size(self) -> float:
        """The design's mean cell size over its radius."""
        support = self.control.support
        measure, count = (total(support.comm, f(support.measures)) for f in (np.sum, len))
        return float((measure / count) ** (1 / support.dimension) / (support.diameter / 2))

    def cells_to_refine(self, multipliers: Floats) -> Bools:
        """The owned cells that cause most of the error in the Lagrangian."""
        objective, problem = self.objective, self.level.problem
        if not objective.is_current:
            objective.evaluate(objective.point.x)
        lagrangian = problem.cost
        for row, multiplier in zip(objective.rows.constraints, multipliers, strict=False):
            lagrangian = lagrangian + float(multiplier) * row.functional
        values = values_of([lagrangian])
        problem.derivative(lagrangian, values, self.control.variable)
        indicators = error_indicators(problem, leaf_weights(lagrangian, values), self.level.mesh)
        return mark(indicators, _MARKED_SHARE, self.level.mesh.comm)
