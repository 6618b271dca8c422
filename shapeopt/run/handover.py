"""Carrying what a run has found from one mesh to the next."""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.control import Control
from shapeopt.design.spaces import Design, DesignSpace
from shapeopt.geometry.closest import ClosestPoints
from shapeopt.mesh.sampling import carry_over
from shapeopt.mesh.topology import set_vertex_rows, vertex_rows
from shapeopt.optimizers.method import Memory
from shapeopt.problem.problem import Problem
from shapeopt.problem.ranked import copy_anchors
from shapeopt.problem.state import State
from shapeopt.reduced.discrete import DiscreteProblem
from shapeopt.reduced.problem import ReducedProblem

Interpolation = Callable[[Floats], Floats]


def handed_over(
    old: ReducedProblem,
    discrete: DiscreteProblem,
    control: Control,
    design: Design | None,
    memory: Memory,
    x: Floats,
) -> tuple[ReducedProblem, Memory]:
    """The reduced problem on a new mesh at the design `x` of `old`, and the memory for there."""
    interpolate = interpolation(old.control, control)
    if old.shape is None and not old.space.parametric:
        values = interpolate(old.control.start + old.space.values(x))
        control.start = control.start + control.admissible(values - control.start)
    carry_states(old.problem, discrete.problem)
    origins = interpolate(old.reference.origins) if old.shape else control.support.points
    parameters = x if old.space.parametric else None
    reference = replace(old.reference, origins=origins, parameters=parameters)
    preconditioner, kept = old.metric.preconditioner, old.constraints.bounds
    new = ReducedProblem(discrete, control, design, preconditioner, old.counters, reference, kept)
    new.cost.stand_ins.sharpness = old.cost.stand_ins.sharpness
    new.steps.stride, new.steps.travel = old.steps.stride, old.steps.travel
    return new, carry_memory(memory, old.space, new.space, interpolate)


def carry_states(old: Problem, new: Problem) -> None:
    """The old solutions become first guesses, where a guess saves work."""
    copy_anchors(old, new)
    if len(old.solutions) != len(new.solutions):
        return
    for before, after in zip(old.states, new.states, strict=False):
        # Between meshes, interpolating takes longer than the multigrid steps that it would save.
        cheap = isinstance(after, State) and after.linear and after.backend.is_adjustable
        if after.wants_guess and not cheap:
            for source, target in zip(before.solutions, after.solutions, strict=True):
                carry_over(source, target)


def interpolation(old: Control, new: Control) -> Interpolation:
    """The map from values at the old control's vertices to values at the new one's."""
    if old.surface is None:
        source, target = (fd.Function(c.variable.function_space()) for c in (old, new))

        def through_cells(values: Floats) -> Floats:
            carry_over(set_vertex_rows(source, values), target)
            return vertex_rows(target).copy()

        return through_cells
    matrix = ClosestPoints(old.surface).interpolation(new.support.points)
    return lambda values: matrix @ values


def carry_memory(
    memory: Memory, old: DesignSpace, new: DesignSpace, interpolate: Interpolation
) -> Memory:
    """Directions are interpolated, and derivatives too once they are densities."""
    if memory.directions.get("s"):
        memory.numbers["steps on this mesh"] = 0
    if new.parametric:
        if new.slides:
            memory.forget_steps()
        return memory
    before, after = old.jacobian(old.start), new.jacobian(new.start)
    shape = old.control.start.shape
    old_measures = (old.control.surface or old.control.support).measures[:, None]
    new_measures = new.control.support.measures[:, None]
    inside = ~old.control.support.fixed[:, None]
    # Next to a fixed vertex, whose density is not known, only the known neighbours count.
    coverage = np.maximum(interpolate(np.broadcast_to(inside * 1.0, shape)), 0.1)

    def onto_new(values: Floats) -> Floats:
        return new.control.admissible(values).ravel() @ after

    def direction(vector: Floats) -> Floats:
        return onto_new(interpolate((before @ vector).reshape(shape)))

    def derivative(vector: Floats) -> Floats:
        densities = (before @ vector).reshape(shape) / old_measures
        return onto_new(interpolate(densities) / coverage * new_measures)

    return memory.mapped(direction, derivative)
