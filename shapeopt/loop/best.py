"""The best feasible design so far, for a run that fails to go back to."""

from dataclasses import dataclass, replace

from shapeopt.arrays import Floats
from shapeopt.loop.judgement import Judgement
from shapeopt.loop.stage import Stage
from shapeopt.mesh.convert import gather
from shapeopt.mesh.data import MeshData

# A design whose constraints are within this many tolerances, 0.1% on a state, is still of use.
_NEARLY_FEASIBLE = 1e3


@dataclass(frozen=True)
class Best:
    """
    Attributes:
        x: Its design vector, on the mesh that it was found on.
        kept: Whether that mesh has been replaced. Rank 0 then has it in `mesh`, at this design.
        doubt: How much the cost has risen by remeshing since. That part of its lead is not real.
    """

    cost: float
    x: Floats
    kept: bool = False
    mesh: MeshData | None = None
    doubt: float = 0.0

    def keeping_mesh(self, stage: Stage) -> "Best":
        """Call it before the mesh of `stage` is replaced."""
        if self.kept:
            return self
        stage.objective.place(self.x)
        mesh = gather(stage.level.mesh)
        stage.objective.place(stage.objective.point.x)
        return replace(self, kept=True, mesh=mesh)

    def beats(self, cost: float, judgement: Judgement) -> bool:
        """Whether it is clearly better than the design that has this cost and judgement."""
        lead = cost - self.cost - self.doubt - judgement.resolution
        return judgement.violation > _NEARLY_FEASIBLE or lead > 1e-9 * abs(cost)
