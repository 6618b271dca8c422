"""What a run writes down about each accepted design: for its user, and to judge its progress."""

from shapeopt.output.history import Record
from shapeopt.reduced.obstacles import ShapeObstacles
from shapeopt.reduced.optimality import Optimality
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.sharpening import smooth_lagrangian
from shapeopt.run.state import LoopState
from shapeopt.run.trend import Sample, Trend


def record_of(
    reduced: ReducedProblem, optimality: Optimality, state: LoopState, event: str
) -> Record:
    """The first ones also set the norm in `state` that gradients are compared with."""
    if not state.was_feasible:
        # Until the constraints are met, the part of the gradient along them may be zero.
        state.was_feasible = optimality.violation <= 1
        whole = reduced.norm(reduced.normal_part(reduced.point.gradient))
        state.first_norm = max(state.first_norm, optimality.norm, whole * (not state.was_feasible))
    counters, names = reduced.counters, [row.name for row in reduced.constraints.declared]
    return Record(
        iteration=state.iteration,
        cost=reduced.point.cost,
        gradient_norm=optimality.norm / (state.first_norm or 1),
        state_solves=counters.state_solves,
        vertices=reduced.discrete.vertices,
        work=counters.weighted_solves / reduced.discrete.vertices,
        quality=reduced.worst_cell,
        level=state.level,
        seconds=counters.elapsed,
        event=event,
        terms={term.name: value for term, value in reduced.cost.terms.items() if term.name},
        constraints=dict(zip(names, reduced.point.values.tolist(), strict=False)),
        multipliers=dict(zip(names, optimality.multipliers.tolist(), strict=False)),
    )


def sample_of(
    reduced: ReducedProblem, optimality: Optimality, state: LoopState, trend: Trend, event: str
) -> Sample:
    obstacle, resolution, holds = reduced.steps.obstacle, optimality.resolution, reduced.obstacles
    if shape := reduced.shape:
        # Held cells are an obstacle only if no new mesh will release them.
        if reduced.steps.cells_were_held and (state.remesh_failure or not shape.floor.renewable):
            obstacle = obstacle or shape.collapse_in_words()
        if shape.frozen.any():
            # Frozen contacts show no force, and cost as much as before.
            resolution = max(resolution, trend.samples[-1].resolution)
    return Sample(
        solves=reduced.counters.state_solves,
        lagrangian=smooth_lagrangian(reduced, optimality, state),
        gradient_norm=optimality.norm,
        resolution=resolution,
        violation=optimality.violation,
        fresh=event == "remeshed",
        obstacle=obstacle,
        wavering=isinstance(holds, ShapeObstacles) and holds.wavers,
    )
