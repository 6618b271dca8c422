"""The additive multilevel preconditioner of Marco, Koobus and Dervieux."""

from dataclasses import dataclass

import numpy as np

from shapeopt.errors import ShapeoptError, require_count, require_number
from shapeopt.parallel import total
from shapeopt.preconditioners.agglomeration import Hierarchy, agglomerate
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.preconditioners.multilevel import MultilevelOperator
from shapeopt.preconditioners.support import Support


@dataclass(frozen=True)
class Additive(Preconditioner):
    """The additive multilevel preconditioner of Marco, Koobus and Dervieux (eq. 20 and 33).

    It is B = Σₖ (ρₖ − ρₖ₋₁) Tₖ Mₖ⁻¹ Tₖᵀ. Their levels double the cell size h, and have ρₖ =
    growthᵏ. Agglomeration only roughly does, so ρₖ = growth^log₂(hₖ / h₀). `method=Multilevel()`
    visits the same levels in turn.

    Args:
        smoothing: Whether each prolongation is followed by the averaging L of their eq. 29.
        growth: The ratio of the weights ρ of successive levels. By default it is theirs for a
            Hessian of order 2, which is 5 with smoothing and 2 without.
        theta: The strength of L.
        sweeps: How often L is applied. The paper has one sweep, with which the rate worsens slowly
            on finer meshes.
        levels: The most levels to use.
        coarsest: The largest cell size, as a fraction of the diameter.
    """

    smoothing: bool = True
    growth: float | None = None
    theta: float = 1.0
    sweeps: int = 2
    levels: int | None = None
    coarsest: float = 0.35

    def __post_init__(self) -> None:
        if not isinstance(self.smoothing, bool):
            raise ShapeoptError(f"Additive's smoothing is {self.smoothing!r}. Give True or False.")
        if self.growth is not None:
            require_number("Additive's growth", self.growth, least=1)
        require_number("Additive's theta", self.theta, least=0, most=1)
        require_count("Additive's sweeps", self.sweeps, least=1)
        if self.levels is not None:
            require_count("Additive's levels", self.levels, least=1)
        require_number("Additive's coarsest", self.coarsest, above=0)

    def build(self, support: Support) -> MultilevelOperator:
        hierarchy = agglomerate(
            support,
            theta=self.theta,
            sweeps=self.sweeps * self.smoothing,
            coarsest=self.coarsest,
            creases=False,
        )
        return self.weighted(hierarchy, support.dimension)

    def weighted(self, hierarchy: Hierarchy, dimension: int) -> MultilevelOperator:
        """The operator on given levels."""
        levels = hierarchy.levels[: self.levels]
        joins = slice(len(levels) - 1)
        hierarchy = Hierarchy(
            levels, hierarchy.transfers[joins], hierarchy.averages[joins], hierarchy.fixed
        )
        measures = [total(k.graph.comm, k.measures.sum()) / k.graph.total for k in levels]
        doublings = np.log2(np.maximum.accumulate(measures) / measures[0]) / dimension
        growth = self.growth or (5.0 if self.smoothing else 2.0)
        gains = np.diff(growth**doublings, prepend=0)
        return MultilevelOperator(
            f"additive multilevel, growth {growth:g}",
            hierarchy,
            [np.full(level.graph.size, gain) for level, gain in zip(levels, gains, strict=True)],
        )
