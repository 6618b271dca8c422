"""The agglomeration BPX preconditioner of Courty and Dervieux."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.errors import require_count, require_number
from shapeopt.geometry.surface import Surface, range_projectors
from shapeopt.preconditioners.agglomeration import Hierarchy, agglomerate
from shapeopt.preconditioners.base import Measurable, Operator, Preconditioner
from shapeopt.preconditioners.multilevel import MultilevelOperator
from shapeopt.preconditioners.support import Support, SurfaceSupport

_COARSEST_FOR_SCALARS, _COARSEST_FOR_DISPLACEMENTS = 0.35, 0.17
# Below this eigenvalue of the mean n nᵀ, a direction counts as a tangent more than as a normal.
_TANGENT, _TANGENT_AT_CORNERS = 0.15, 0.05
# A vertex counts more and more as a corner as its facets' turn grows between these angles.
_CORNER_ANGLES = np.radians([25, 50])
# The finest level is not smoothed, so its waves are about this much shorter than the others'.
_FINEST = 0.35


@dataclass(frozen=True)
class BPX(Preconditioner):
    """The agglomeration BPX preconditioner of Courty and Dervieux (eq. 19), which is the default.

    It is B = Σₖ Tₖ (wₖ − wₖ₋₁) Mₖ⁻¹ Tₖᵀ with wₖ = hₖ^order. Tₖ is the smoothed prolongation from
    level k, Mₖ holds the integrals of its basis functions, and hₖ is that level's cell size, or the
    mesh's where that is larger.

    Args:
        order: The gain in regularity. 0 gives the L2 gradient, and "auto" measures the problem's at
            the start. By default it is 1, and 2 while a shape's steps show that they need it.
        theta: The strength of the smoother of the transfers. The paper has 0.5.
        sweeps: How often that smoother is applied. The paper has 1. By default there are 4 sweeps
            on curves, and 2 elsewhere.
        coarsest: The largest cell size, as a fraction of the diameter of its piece of boundary.
        creases: Whether scalar designs get the crease weights of eq. 22.
        by_measure: Whether the smoother weights neighbours by their measures, as eq. 14 does,
            instead of by their nearness.
    """

    order: float | Literal["auto"] | None = None
    theta: float = 1.0
    sweeps: int | None = None
    coarsest: float | None = None
    creases: bool = True
    by_measure: bool = False

    def __post_init__(self) -> None:
        if self.order not in ("auto", None):
            require_number("BPX's order", self.order, least=0)
        require_number("BPX's theta", self.theta, least=0, most=1)
        if self.sweeps is not None:
            require_count("BPX's sweeps", self.sweeps, least=0)
        if self.coarsest is not None:
            require_number("BPX's coarsest", self.coarsest, above=0)

    def measure(self, objective: Measurable) -> dict[str, float]:
        return {"order": objective.hessian_order()} if self.order == "auto" else {}

    def with_measurements(self, measurements: dict[str, float]) -> "BPX":
        return replace(self, order=measurements.get("order", self.order))

    def build(self, support: Support) -> MultilevelOperator:
        hierarchy = agglomerate(
            support,
            theta=self.theta,
            sweeps=self._sweeps(support),
            coarsest=self.coarsest or _COARSEST_FOR_SCALARS,
            creases=self.creases,
            by_distance=not self.by_measure,
            absorb=True,
        )
        return MultilevelOperator(self._title, hierarchy, self._gains(hierarchy, support))

    def build_for_displacements(self, support: SurfaceSupport, freedom: Floats) -> Operator:
        """A displacement must be continuous, so corners get mitres in place of crease weights."""
        if self.order == 0:
            return super().build_for_displacements(support, freedom)
        planes = (np.eye(freedom.shape[1]) - freedom) * ~support.fixed[:, None, None]
        hierarchy = agglomerate(
            support,
            theta=self.theta,
            sweeps=self._sweeps(support),
            coarsest=self.coarsest or _COARSEST_FOR_DISPLACEMENTS,
            creases=False,
            absorb=True,
            by_distance=not self.by_measure,
            planes=planes if planes.any() else None,
        )
        mitres = _mitres(hierarchy, support.surface)
        gains = self._gains(hierarchy, support)
        weight = (self.coarsest or _COARSEST_FOR_DISPLACEMENTS) ** self._order
        translations = _translations(support, freedom, weight)
        return MultilevelOperator(self._title, hierarchy, gains, mitres, freedom, translations)

    def _sweeps(self, support: Support) -> int:
        if self.sweeps is not None:
            return self.sweeps
        return 4 if support.dimension == 1 else 2

    @property
    def _order(self) -> float:
        return 1.0 if self.order is None or self.order == "auto" else self.order

    @property
    def _title(self) -> str:
        return f"BPX of order {self._order:g}"

    def _gains(self, hierarchy: Hierarchy, support: Support) -> list[Floats]:
        """wₖ − wₖ₋₁. They are equal across a uniform level, so a smooth gradient stays smooth."""
        levels, masses = hierarchy.levels, hierarchy.masses
        mesh_sizes = hierarchy.moments(_FINEST * levels[0].sizes)

        def weights(k: int, of: int) -> Floats:
            size = np.inf if 0 < of == len(levels) - 1 else levels[of].scale
            sizes = np.minimum(np.maximum(mesh_sizes[k] / masses[k], size), levels[k].size_limits)
            # Lengths count in diameters, so that no order overflows.
            return (sizes / support.diameter) ** self._order

        return [weights(k, k) - (weights(k, k - 1) if k else 0) for k in range(len(levels))]


def _translations(support: SurfaceSupport, freedom: Floats, weight: float) -> Operator:
    """Moves each piece rigidly with its net force, in the directions that its vertices allow."""
    pieces, dimension = support.surface.pieces, freedom.shape[1]
    members = sp.csr_array((np.ones(len(pieces)), (pieces, np.arange(len(pieces)))))
    blocked = members @ (np.eye(dimension) - freedom).reshape(len(pieces), -1)
    allowed = np.eye(dimension) - range_projectors(blocked.reshape(-1, dimension, dimension), 1e-10)
    mobilities = allowed * (dimension * weight / (members @ support.measures))[:, None, None]

    def apply(forces: Floats) -> Floats:
        net = members @ forces.reshape(len(pieces), -1)
        return (mobilities @ net.reshape(-1, *forces.shape[1:]))[pieces]

    return apply


def _mitres(hierarchy: Hierarchy, surface: Surface) -> list[Floats]:
    """About the inverse of the mean n nᵀ under each basis function, and 1 along its tangents.

    A uniform pressure then moves a corner as far as both its sides. Without this the corner lags,
    and turns into a spike.
    """
    corners = np.interp(surface.turns, _CORNER_ANGLES, [0, 1])
    moments = map(hierarchy.moments, (surface.normal_tensors(), corners, corners**2))
    mitres = []
    for tensors, first, second in zip(*moments, strict=True):
        means = tensors / np.trace(tensors, axis1=1, axis2=2)[:, None, None]
        values, vectors = np.linalg.eigh(means)
        smooth, sharp = (
            np.maximum((1 + tangent**2) * values / (values**2 + tangent**2), 1)
            for tangent in (_TANGENT, _TANGENT_AT_CORNERS)
        )
        scales = smooth + (second / np.maximum(first, 1e-200))[:, None] * (sharp - smooth)
        mitres.append((vectors * scales[:, None, :]) @ vectors.transpose(0, 2, 1))
    return mitres
