"""The best feasible design so far, for a run that fails to go back to."""

from dataclasses import dataclass, replace

from shapeopt.arrays import Floats
from shapeopt.loop.judgement import Judgement
from shapeopt.loop.stage import Stage
from shapeopt.mesh.convert import gather
from shapeopt.mesh.data import MeshData
from shapeopt.mesh.numbering import gather_rows

# A design whose constraints are within this many tolerances, 0.1% on a state, is still of use.
NEARLY_FEASIBLE = 1e3


@dataclass(frozen=True)
class Best:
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

    def gathered(self, stage: Stage) -> "Best":
        """This design without its ties to the mesh of `stage`."""
        if self.points is None:
            return self
        mesh, points = gather(stage.level.mesh), gather_rows(stage.level.mesh.comm, self.points)
        return replace(self, points=None, mesh=mesh and replace(mesh, points=points))

    def beats(self, cost: float, judgement: Judgement) -> bool:
        """Whether it is clearly better than the design that has this cost and judgement."""
        lead = cost - self.cost - self.doubt - judgement.resolution
        return judgement.violation > NEARLY_FEASIBLE or lead > 1e-9 * abs(cost)


def current(stage: Stage) -> Best:
    point, shape = stage.objective.point, stage.shape
    return Best(point.cost, point.x, shape.variable.dat.data_ro.copy() if shape else None)


def best_of(best: Best | None, stage: Stage, judgement: Judgement, rise: float) -> Best | None:
    """The better of `best` and the stage's point. `rise` is what remeshing has just added."""
    best = best and replace(best, doubt=best.doubt + max(rise, 0))
    better = not best or stage.objective.point.cost <= best.cost + best.doubt
    return current(stage) if better and judgement.violation <= 1 else best
