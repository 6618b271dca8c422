"""Multilevel cycles over nested design spaces (Chaigne and Désidéri, sections 4 and 5.5)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError, require_count, require_number
from shapeopt.optimizers import transfers
from shapeopt.optimizers.line_search import first_scale, tangent_step
from shapeopt.optimizers.method import Memory, Method
from shapeopt.optimizers.objective import Metric, NoProgress, Objective, Point
from shapeopt.optimizers.quasi_newton import InverseHessian, learn
from shapeopt.optimizers.relaxation import Relaxation

_CHOICES = {
    "cycle": ("v", "sawtooth", "nested", "full"),
    "transfer": ("embedded", "permutation", "eigenspace"),
    "relaxation": ("preconditioned", "plain", "jacobi"),
    "hessian": ("products", "quasi-newton"),
}
# Nested iteration leaves a level once its gradient has fallen this much, or after this many steps.
_NESTED_FALL, _NESTED_STEPS = 0.1, 10
# The Hessian is taken anew once the design has moved this far, in the objective's `reach`.
_STALE = 0.15
_PAIRS = 100


@dataclass(frozen=True)
class Multilevel(Method):
    """A method that cycles over nested design spaces (Chaigne and Désidéri).

    It minimises J(x + Q y) over each level's y in turn, and an iteration is one step on one level.
    The levels are a parametric design's coarser spaces. With any other design they are those of the
    preconditioner, which gives the multiplicative method of Marco, Koobus and Dervieux.

    Args:
        cycle: "v" goes from the finest level to the coarsest and back, and "sawtooth" only down.
            "nested" works up from the coarsest once. "full" does so with a V-cycle from each.
        transfer: Q is "embedded" (Y), the same after a "permutation" of the Hessian's spectrum (Z),
            or the "eigenspace" of its smallest eigenvalues (Ω).
        relaxation: Each level takes conjugate gradient steps with line searches, "preconditioned"
            or in the "plain" parameters, or else "jacobi" steps.
        steps: How many of those steps each visit to a level takes.
        levels: The most levels to use.
        damping: The length of a Jacobi step.
        ideal: Whether the coarsest level takes one Newton step instead.
        hessian: The Hessian comes from "products", one for each parameter, or from the
            "quasi-newton" matrix.
    """

    cycle: Literal["v", "sawtooth", "nested", "full"] = "v"
    transfer: Literal["embedded", "permutation", "eigenspace"] = "embedded"
    relaxation: Literal["preconditioned", "plain", "jacobi"] = "preconditioned"
    steps: int = 2
    levels: int | None = None
    damping: float = 0.8
    ideal: bool = False
    hessian: Literal["products", "quasi-newton"] = "products"

    needs_exact_gradients = True

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ShapeoptError(
                    f"Multilevel's {name} is {getattr(self, name)!r}. Choose from "
                    f"{', '.join(choices)}."
                )
        require_count("Multilevel's steps", self.steps, least=1)
        if self.levels is not None:
            require_count("Multilevel's levels", self.levels, least=1)
        require_number("Multilevel's damping", self.damping, above=0, most=2)
        if self.hessian == "quasi-newton" and (self.ideal or self.relaxation == "jacobi"):
            raise ShapeoptError(
                'Jacobi steps and ideal cycles need the true Hessian. Use hessian="products".'
            )

    @property
    def _needs_hessian(self) -> bool:
        return self.transfer != "embedded" or self.relaxation == "jacobi" or self.ideal

    def visits(self, count: int) -> tuple[list[int], list[int]]:
        """The levels that are visited first, and those of the cycle that then repeats."""

        def v_cycle(top: int) -> list[int]:
            return [*range(top, count), *range(count - 2, top - 1, -1)]

        coarse_first = list(range(count - 1, 0, -1))
        return {
            "v": ([], v_cycle(0)),
            "sawtooth": ([], list(range(count))),
            "nested": (coarse_first, [0]),
            "full": ([level for top in coarse_first for level in v_cycle(top)], v_cycle(0)),
        }[self.cycle]

    def step(self, objective: Objective, point: Point, memory: Memory) -> Point:
        count, numbers = self._count(objective), memory.numbers
        opening, cycle = self.visits(count)
        if "scale" not in numbers:
            numbers.update(scale=first_scale(objective, point), visit=0, taken=0)
        failures = 0
        while True:
            place = int(numbers["visit"]) - len(opening)
            level = opening[place] if place < 0 else cycle[place % len(cycle)]
            between_cycles = numbers["taken"] == 0 and (place < 0 or place % len(cycle) == 0)
            if self._needs_hessian and between_cycles:
                self._update_spaces(objective, point, memory, count)
            newton = self.ideal and level == count - 1
            metric = self._metric(objective, memory, level, count)
            relaxation = Relaxation(objective, memory, metric, level)
            try:
                new = relaxation.step(point, fixed=newton or self.relaxation == "jacobi")
            except NoProgress:
                failures += 1
                numbers.update(visit=numbers["visit"] + 1, taken=0)
                if failures >= len(cycle) and place >= 0:
                    raise
                continue
            numbers["taken"] += 1
            if newton or self._has_finished(relaxation, new, level, int(numbers["taken"])):
                numbers.update(visit=numbers["visit"] + 1, taken=0)
            if self._needs_hessian and self.hessian == "quasi-newton":
                multipliers = relaxation.guide(new).multipliers
                change = new.lagrangian_gradient(multipliers) - point.lagrangian_gradient(
                    multipliers
                )
                learn(objective, memory, new.x - point.x, change, _PAIRS)
            return new

    def _has_finished(self, relaxation: Relaxation, point: Point, level: int, taken: int) -> bool:
        if self.cycle != "nested":
            return taken >= self.steps
        return level > 0 and (taken >= _NESTED_STEPS or relaxation.fall(point) < _NESTED_FALL)

    def _count(self, objective: Objective) -> int:
        if objective.has_parameters:
            count = 1 + len(objective.embeddings())
        elif self._needs_hessian or self.relaxation == "plain":
            raise ShapeoptError(
                f"{self!r} needs a parametric design. Give one, such as design=BSpline(16), or "
                "keep Multilevel's default transfer and relaxation."
            )
        else:
            count = len(objective.level_metrics())
        if not count and self.levels != 1:
            raise ShapeoptError(
                "Multilevel finds no levels in this design or preconditioner. Give a parametric "
                "design such as BSpline(16), or the preconditioner BPX()."
            )
        return max(min(count, self.levels or count), 1)

    def _metric(self, objective: Objective, memory: Memory, level: int, count: int) -> Metric:
        if not objective.has_parameters:
            return objective.level_metrics()[level] if count > 1 else objective.precondition
        basis = None
        if f"level {level}" in memory.directions:
            basis = np.array(memory.directions[f"level {level}"]).T
        elif level:
            basis = transfers.embedded(objective.embeddings()[:level])[-1]
        if self.relaxation == "preconditioned" and not (self.ideal and level == count - 1):
            return objective.precondition if basis is None else objective.precondition_within(basis)
        return lambda duals: duals if basis is None else duals @ basis @ basis.T

    def _update_spaces(
        self, objective: Objective, point: Point, memory: Memory, count: int
    ) -> None:
        """Keep each level's Q, scaled so that Q Qᵀ is the matrix of a Jacobi or Newton step."""
        identity, limits = np.eye(len(point.x)), objective.limits
        if self.hessian == "quasi-newton":
            matrix = InverseHessian(objective, memory)(identity)
        else:
            origin = memory.directions.get("origin")
            if origin and objective.reach(point.x - origin[0]) < _STALE:
                return
            memory.directions["origin"] = [point.x]
            multipliers = tangent_step(objective, point, objective.precondition, True)[
                1
            ].multipliers
            matrix = np.array([objective.hessian_product(unit, multipliers) for unit in identity])

        spaces = transfers.embedded(objective.embeddings()[: count - 1])
        if self.transfer != "embedded":
            # Penalties are stiff enough to count as equalities.
            equalities = point.jacobian[np.flatnonzero(limits.lower == limits.upper)].toarray()
            modes = transfers.softest_first(matrix, equalities, self.hessian == "quasi-newton")
            choose = transfers.permuted if self.transfer == "permutation" else transfers.eigenspaces
            spaces = choose(spaces, modes)
        for level, basis in enumerate([identity, *spaces]):
            if self.ideal and level == count - 1:
                curvatures, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
                basis = basis @ vectors / np.sqrt(_positive(curvatures))
            elif self.relaxation == "jacobi":
                curvatures = (basis * (matrix @ basis)).sum(axis=0)
                basis = basis * np.sqrt(self.damping / _positive(curvatures))
            elif level == 0:
                continue
            memory.directions[f"level {level}"] = list(basis.T)


def _positive(curvatures: Floats) -> Floats:
    sizes = np.abs(curvatures)
    return np.maximum(sizes, 1e-14 * sizes.max(initial=0) or 1.0)
