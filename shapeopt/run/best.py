"""The best feasible design so far, for a run that fails to go back to."""

from dataclasses import dataclass, replace

from shapeopt.arrays import Floats
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.mesh.convert import gather
from shapeopt.mesh.numbering import gather_rows
from shapeopt.reduced.optimality import Optimality
from shapeopt.reduced.problem import ReducedProblem

# A design whose constraints are within this many tolerances, 0.1% on a state, is still of use.
NEARLY_FEASIBLE = 1e3


@dataclass(frozen=True)
class BestDesign:
    """
    Attributes:
        x: Its design vector, on the mesh that it was found on.
        points: For a shape, this rank's vertices, for as long as that mesh is in use.
        mesh: After that, the whole mesh at this design, on rank 0.
        doubt: How much the cost has risen by remeshing since. That part of its lead is not real.
    """

    cost: float
    x: Floats
    points: Floats | None = None
    mesh: MeshData | None = None
    doubt: float = 0.0

    def gathered(self, reduced: ReducedProblem) -> "BestDesign":
        """This design without its ties to the mesh of `reduced`."""
        if self.points is None:
            return self
        mesh, points = (
            gather(reduced.discrete.mesh),
            gather_rows(reduced.discrete.mesh.comm, self.points),
        )
        return replace(self, points=None, mesh=mesh and replace(mesh, points=points))

    def beats(self, cost: float, optimality: Optimality) -> bool:
        """Whether it is clearly better than the design that has this cost and optimality."""
        lead = cost - self.cost - self.doubt - optimality.resolution
        return optimality.violation > NEARLY_FEASIBLE or lead > 1e-9 * abs(cost)


def current(reduced: ReducedProblem) -> BestDesign:
    point, shape = reduced.point, reduced.shape
    return BestDesign(
        point.cost, point.x, shape.mesh.coordinates.dat.data_ro.copy() if shape else None
    )


def best_of(
    best: BestDesign | None, reduced: ReducedProblem, optimality: Optimality, rise: float
) -> BestDesign | None:
    """The better of `best` and the accepted point. `rise` is what remeshing has just added."""
    best = best and replace(best, doubt=best.doubt + max(rise, 0))
    better = not best or reduced.point.cost <= best.cost + best.doubt
    return current(reduced) if better and optimality.violation <= 1 else best
