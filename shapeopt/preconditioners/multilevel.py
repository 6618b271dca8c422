"""The additive multilevel operator on an agglomeration hierarchy."""

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.geometry.vectors import times
from shapeopt.parallel import total
from shapeopt.preconditioners.agglomeration import Hierarchy
from shapeopt.preconditioners.components import Operator

# Levels finer than this many strides are damped.
_STRIDES = 1.5


class MultilevelOperator:
    """Σₖ Tₖ gainₖ Mₖ⁻¹ Tₖᵀ, applied in one sweep down and up. Printing it shows the levels.

    For displacements, `tensors` multiply each cell's vector and `freedom` projects each vertex's.
    """

    def __init__(
        self,
        title: str,
        hierarchy: Hierarchy,
        gains: list[Floats],
        tensors: list[Floats] | None = None,
        freedom: Floats | None = None,
        translations: Operator | None = None,
    ) -> None:
        self.hierarchy, self._tensors, self._freedom = hierarchy, tensors, freedom
        self._undamped = [gain / mass for gain, mass in zip(gains, hierarchy.masses, strict=True)]
        self._scales, self._stride = self._undamped, 0.0
        self._translations, self._travel = translations, 0.0
        # Made here, so that one rank alone can print it.
        self._description = _describe(title, hierarchy, gains)

    def set_pace(self, length: float, travel: float) -> None:
        """Damp the levels that are finer than the boundary's steps are long.

        The gradient knows nothing of details that small on the shape a step ahead, and following
        it there grows kinks. As the steps shrink, the operator returns to its own order.
        While the shape travels, rigid translation gains that many times the coarsest weight, so
        that its rear is not drawn out into a tail.
        """
        self._travel = travel
        levels = self.hierarchy.levels
        if length == self._stride or not any(scales.any() for scales in self._undamped[1:]):
            return
        self._scales, self._stride = [], length
        for level, scales in zip(levels, self._undamped, strict=True):
            limits = level.size_limits
            sizes = (
                limits if level is levels[-1] else np.minimum(level.scale or level.sizes, limits)
            )
            damping = (1 + (_STRIDES * length / limits) ** 2) / (
                1 + (_STRIDES * length / sizes) ** 2
            )
            self._scales.append(scales * damping)

    def __call__(self, dual: Floats) -> Floats:
        transfers = self.hierarchy.transfers
        duals = [self._admissible(dual)]
        for transfer in transfers:
            duals.append(transfer.restrict(duals[-1]))
        result = self._scaled(len(transfers), duals[-1])
        for k in reversed(range(len(transfers))):
            result = transfers[k].prolong(result) + self._scaled(k, duals[k])
        if self._translations is not None and self._travel > 0.01:
            result = result + self._travel * self._translations(duals[0])
        return self._admissible(result)

    def _scaled(self, level: int, dual: Floats) -> Floats:
        scaled = (dual.T * self._scales[level]).T
        return scaled if self._tensors is None else _each_times(self._tensors[level], scaled)

    def _admissible(self, values: Floats) -> Floats:
        if self._freedom is None:
            return (values.T * ~self.hierarchy.fixed).T
        return _each_times(self._freedom, values)

    def __repr__(self) -> str:
        return self._description


def _each_times(matrices: Floats, vectors: Floats) -> Floats:
    """For a single right-hand side, `@` takes several times as long."""
    return (
        times(matrices, vectors[..., 0])[..., None] if vectors.shape[2] == 1 else matrices @ vectors
    )


def _describe(title: str, hierarchy: Hierarchy, gains: list[Floats]) -> str:
    comm = hierarchy.levels[0].graph.comm
    lines = [title, "level     cells  mean size  mean weight"]
    for k, (level, gain) in enumerate(zip(hierarchy.levels, gains, strict=True)):
        cells = level.graph.total
        size, weight = total(comm, np.array([level.sizes.sum(), gain.sum()])) / max(cells, 1)
        lines.append(f"{k:5d} {cells:9d} {size:10.3g} {weight:12.3g}")
    cells = sum(level.graph.total for level in hierarchy.levels)
    lines.append(f"all levels hold {cells / hierarchy.levels[0].graph.total:.2f} times the finest")
    return "\n".join(lines)
