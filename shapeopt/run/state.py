"""The plain numbers of a run's state, which checkpoints hold as they are."""

from dataclasses import dataclass, field


@dataclass
class LoopState:
    """
    Attributes:
        accuracy: Polak's ε on this mesh, relative to the first gradient.
        depth: How many levels this mesh is below the user's, after a coarse start.
        on_given_cells: Whether a coarse start has arrived there, and has kept the user's cells.
        meshes: How many meshes came before this one.
        remeshed_at: The iteration of the last attempt to remesh, and `remesh_failure` its error.
        cornered: Whether that attempt made a mesh, but no better one.
        first_pressure: The mean size of the cost's pressure on the first shape.
        evidence: What the steps say for a preconditioner of order 2.
        disagreements: How many steps in a row the cost has not changed as its gradient says.
        lost_slope: Whether a taped program's gradient missed part of its slope at the start.
        settled: What the mesh can tell, once the run gains less than that; else 0.
        searched_at: The iteration of the last change of topology, or search for holes.
        retried_at: The iteration at which this topology last had all its trials, before an end.
        trials: For each such change that failed: the iteration to wait for, its radius and centre.
        told_of_trials: Whether the user has heard that one could not be made.
        zones_are_cut: Whether the keep-out zones have been taken out of the mesh.
        sharpness: How often the stand-ins for peaks and eigenvalues have been sharpened.
        jumps: What making them true at each design has added to the Lagrangian.
        corners: Those where a peak has been tested for a singularity.
    """

    iteration: int = 0
    level: int = 0
    meshes: int = 0
    accuracy: float = 0.0
    first_norm: float = 0.0
    was_feasible: bool = False
    measurements: dict[str, float] = field(default_factory=dict)
    locally_refined: bool = False
    remeshed_at: int = -1
    remesh_failure: str = ""
    first_pressure: float = 0.0
    evidence: float = 0.0
    settled: float = 0.0
    cornered: bool = False
    disagreements: int = 0
    lost_slope: bool = False
    depth: int = 0
    on_given_cells: bool = False
    searched_at: int = 0
    retried_at: int = -1
    trials: list[list[float]] = field(default_factory=list)
    told_of_trials: bool = False
    zones_are_cut: bool = False
    sharpness: int = 0
    jumps: float = 0.0
    corners: list[list[float]] = field(default_factory=list)
