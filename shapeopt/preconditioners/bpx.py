"""The agglomeration BPX preconditioner of Courty and Dervieux."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.support import Support, SurfaceSupport
from shapeopt.errors import require_count, require_number
from shapeopt.parallel import total
from shapeopt.preconditioners.agglomeration import Hierarchy, agglomerate
from shapeopt.preconditioners.base import Operator, Preconditioner


@dataclass(frozen=True)
class BPX(Preconditioner):
    """B = Σₖ Tₖ (wₖ − wₖ₋₁) Mₖ⁻¹ Tₖᵀ with wₖ = hₖ^order (Courty and Dervieux, eq. 19).

    Tₖ is the smoothed prolongation from level k, and Mₖ and hₖ hold that level's cell measures and
    sizes.

    Args:
        order: The gain in regularity. 0 gives the L2 gradient, and "auto" measures the problem's.
        theta, sweeps: The smoother of the transfers. The paper has 0.5 and 1.
        coarsest: The largest cell size, as a fraction of the boundary piece's diameter.
        creases: Whether to weight by normals (eq. 22). By default, scalar designs are weighted and
            vector displacements are not, since they must stay continuous across a crease.
    """

    order: float | Literal["auto"] = 1.0
    theta: float = 1.0
    sweeps: int = 4
    coarsest: float = 0.4
    creases: bool = True

    def __post_init__(self) -> None:
        if self.order != "auto":
            require_number("BPX's order", self.order, least=0)
        require_number("BPX's theta", self.theta, least=0, most=1)
        require_count("BPX's sweeps", self.sweeps, least=0)
        require_number("BPX's coarsest", self.coarsest, above=0)

    def build(self, support: Support) -> "MultilevelOperator":
        return self._operator(support, self._hierarchy(support, self.creases, None), None)

    def build_for_displacements(self, support: SurfaceSupport, freedom: Floats) -> Operator:
        """The crease weights are left out, since a displacement must be continuous."""
        planes = (np.eye(freedom.shape[1]) - freedom) * ~support.fixed[:, None, None]
        hierarchy = self._hierarchy(support, False, planes if planes.any() else None)
        moments = hierarchy.moments(support.surface.normal_tensors())
        operator = self._operator(support, hierarchy, [_mitre(moment) for moment in moments])
        operator.freedom = freedom
        return operator

    def _hierarchy(self, support: Support, creases: bool, planes: Floats | None) -> Hierarchy:
        return agglomerate(
            support,
            theta=self.theta,
            sweeps=self.sweeps,
            coarsest=self.coarsest,
            creases=creases,
            planes=planes,
        )

    def _operator(
        self, support: Support, hierarchy: Hierarchy, tensors: list[Floats] | None
    ) -> "MultilevelOperator":
        order = 1.0 if self.order == "auto" else self.order
        levels = hierarchy.levels
        masses = hierarchy.moments(np.ones(len(support.measures)))
        mesh_sizes = hierarchy.moments(levels[0].sizes)
        bounds = [0.0, *(level.scale for level in levels[1:-1]), np.inf]
        gains = []
        for k, level in enumerate(levels):
            # Lengths count in diameters, so that no order overflows.
            weights = [
                (
                    np.minimum(np.maximum(mesh_sizes[k] / masses[k], bound), level.size_limits)
                    / support.diameter
                )
                ** order
                for bound in (bounds[k], bounds[k - 1])
            ]
            gains.append(weights[0] - (weights[1] if k else 0))
        return MultilevelOperator(f"BPX of order {order:g}", hierarchy, gains, masses, tensors)


CC, PP = 1, 2
EPS, BASE = 0.15, 1.0


def _mitre(moments: Floats) -> Floats:
    values, vectors = np.linalg.eigh(moments / np.trace(moments, axis1=1, axis2=2)[:, None, None])
    scales = (
        np.maximum((1 + EPS**2) * values / (values**2 + EPS**2), BASE) if EPS else 0 * values + 1
    )
    return (vectors * scales[:, None, :]) @ vectors.transpose(0, 2, 1)


class MultilevelOperator:
    """Σₖ Tₖ gainₖ Mₖ⁻¹ Tₖᵀ, applied in one sweep down and up. Printing it shows the levels."""

    def __init__(
        self,
        title: str,
        hierarchy: Hierarchy,
        gains: list[Floats],
        masses: list[Floats],
        tensors: list[Floats] | None = None,
    ) -> None:
        self.hierarchy, self._tensors = hierarchy, tensors
        self.stride = 0.0
        self.freedom: Floats | None = None
        self._scales = [gain / mass for gain, mass in zip(gains, masses, strict=True)]
        # Made here, so that one rank alone can print it.
        self._description = _describe(title, hierarchy, gains)

    def __call__(self, dual: Floats) -> Floats:
        transfers = self.hierarchy.transfers
        duals = [self._admissible(dual)]
        for transfer in transfers:
            duals.append(transfer.restrict(duals[-1]))
        result = self._scaled(len(transfers), duals[-1])
        for k in reversed(range(len(transfers))):
            result = transfers[k].prolong(result) + self._scaled(k, duals[k])
        return self._admissible(result)

    def _scaled(self, level: int, dual: Floats) -> Floats:
        H = np.minimum(self.hierarchy.levels[level].scale or self.hierarchy.levels[0].sizes, self.hierarchy.levels[level].size_limits)
        if level == len(self._scales) - 1:
            H = self.hierarchy.levels[level].size_limits
        scaled = (dual.T * self._scales[level] / (1 + (self.stride * CC / H) ** PP)).T
        return scaled if self._tensors is None else self._tensors[level] @ scaled

    def _admissible(self, values: Floats) -> Floats:
        return (
            (values.T * ~self.hierarchy.fixed).T if self.freedom is None else self.freedom @ values
        )

    def __repr__(self) -> str:
        return self._description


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
