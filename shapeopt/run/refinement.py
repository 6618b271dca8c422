"""Polak's loop of consistent approximations: how far to optimise on each mesh, and when to stop."""

import math
import os
from dataclasses import dataclass

from shapeopt.errors import ShapeoptError, require_count, require_number
from shapeopt.output.history import Record

# How much of a mesh's estimated gradient error the optimiser may leave.
_SHARE = 0.5


@dataclass(frozen=True)
class Refinement:
    """Refine the mesh within the run, by Polak's method of consistent approximations.

    The run optimises on each mesh until the gradient is as small as that mesh's own error.

    Args:
        levels: The number of refinements. With `tolerance`, the most that may be made.
        tolerance: Refine until the estimated error in the optimal cost is below this.
        local: Split only the cells with the largest adjoint-weighted residuals.
        geometry: The Gmsh recipe or CAD file whose curved boundaries the fixed ones follow. A mesh
            from `generate_mesh` knows its own.
        max_vertices: With `tolerance`, no mesh is refined if that would pass this size.
    """

    levels: int | None = None
    tolerance: float | None = None
    local: bool = False
    geometry: str | os.PathLike[str] | None = None
    max_vertices: int = 3_000_000

    def __post_init__(self) -> None:
        if self.levels is None and self.tolerance is None:
            raise ShapeoptError("Refinement does not know when to stop. Give levels or tolerance.")
        if self.levels is not None:
            require_count("Refinement's levels", self.levels, least=0)
        if self.tolerance is not None:
            require_number("Refinement's tolerance", self.tolerance, above=0)
        require_count("Refinement's max_vertices", self.max_vertices, least=1)

    def exhausted(self, record: Record, dimension: int) -> bool:
        """Whether no finer mesh may follow."""
        if self.levels is not None and record.level >= self.levels:
            return True
        growth = 2 if self.local else 2**dimension
        return self.tolerance is not None and growth * record.vertices > self.max_vertices


@dataclass(frozen=True)
class CoarseStart:
    """Do most steps on coarser meshes that are made from the given one, and end on the given one.

    If its cells cannot follow the deformation, the run says so, and ends on a new mesh with cells
    of the same sizes.
    """


def first_accuracy(relative_cell_size: float) -> float:
    """ε on the first mesh, where the gradient's error can only be guessed to be of order h²."""
    return min(_SHARE * relative_cell_size**2, 0.1)


def next_accuracy(accuracy: float, before: Record, after: Record, dimension: int) -> float:
    """ε after a refinement. The jump in the gradient shows the error of the mesh before."""
    shrink = min((before.vertices / after.vertices) ** (2 / dimension), 0.7)
    jump = math.sqrt(max(after.gradient_norm**2 - before.gradient_norm**2, 0))
    return shrink * max(accuracy, _SHARE * jump)


def error_estimate(history: list[Record], dimension: int) -> float | None:
    """Richardson's estimate of the last cost's error, from the optima of the earlier meshes.

    The order in h is measured from three that are equally far apart, and else taken as 2.
    """
    optima = list({record.level: record for record in history}.values())
    chosen = [optima.pop()]
    while optima and len(chosen) < 3:
        earlier = optima.pop()
        if earlier.vertices < 0.55 * chosen[-1].vertices or (not optima and len(chosen) == 1):
            chosen.append(earlier)
    if len(chosen) < 2 or chosen[0].vertices <= chosen[1].vertices:
        return None
    pairs = list(zip(chosen, chosen[1:], strict=False))
    changes = [abs(fine.cost - coarse.cost) for fine, coarse in pairs]
    ratios = [(fine.vertices / coarse.vertices) ** (1 / dimension) for fine, coarse in pairs]
    order = 2.0
    if len(pairs) == 2 and min(changes) > 0 and max(ratios) < 1.15 * min(ratios):
        order = math.log(changes[1] / changes[0]) / math.log(math.sqrt(ratios[0] * ratios[1]))
        order = min(max(order, 1.0), 4.0)
    return changes[0] / (ratios[0] ** order - 1)
