"""Bringing a finer mesh of the first shape to the design that a coarser one has reached."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.design.control import Control
from shapeopt.design.spaces import Design, NormalSpace
from shapeopt.errors import ChildKilled, ShapeoptError
from shapeopt.geometry.closest import ClosestPoints
from shapeopt.geometry.smooth.quadratic import lifted
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import Rejected
from shapeopt.reduced.discrete import DiscreteProblem, Meshes
from shapeopt.reduced.feasibility import feasible_start
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.handover import carry_memory, carry_states, interpolation
from shapeopt.run.new_meshes import SizeField, keep_sizes, remade, with_design_mesh
from shapeopt.run.settings import Settings
from shapeopt.status import notice

# The extension is linear, so it is built anew before a cell has lost more than this share.
_KEPT = 0.7
# Shares of the whole way: below the first only a cell's floor shortens a move, and below the
# second the mesh has gone as far as it can.
_SHORT, _SHORTEST = 1 / 8, 1 / 64
_MOST_MESHES = 8
# In cells. A corner that the coarse run cut off never quite vanishes, and the next steps see to it.
_NEAR = 0.5


class Morphed(NamedTuple):
    """The problem, placed at `x`. `sizes` are on rank 0, if its mesh is a new one."""

    reduced: ReducedProblem
    x: Floats
    remeshed: bool = False
    sizes: SizeField | None = None


def carried_up(
    coarse: ReducedProblem, fine: ReducedProblem, memory: Memory, settings: Settings
) -> tuple[Morphed, Memory]:
    """`fine` at the accepted design of `coarse`, with its constraints met as well as there."""
    coarse.cost.restore()
    fine.metric.use(coarse.metric.preconditioner)
    fine.keep_first_values()
    if isinstance(fine.space, NormalSpace):
        # Its normals are those of the shape that it starts from, so it starts where the mesh ends.
        free = _continued(Morphed(fine, fine.space.start), fine.discrete, fine.control, None)
        result = _morphed(coarse, free.reduced, replace(settings, design=None))
        result = _rebuilt(result, result.reduced.discrete.given, result.sizes, settings)
    else:
        result = _morphed(coarse, fine, settings)
    fine, earlier = result.reduced, coarse.point.values.copy()
    fine.steps.stride, fine.steps.travel = coarse.steps.stride, coarse.steps.travel
    # `Keep` holds each mesh's own first value, and other bounds may come from the mesh too.
    for k, bounds in enumerate(
        zip(coarse.constraints.bounds, fine.constraints.bounds, strict=True)
    ):
        side = np.abs(np.array(bounds[0]) - earlier[k]).argmin()
        earlier[k] += bounds[1][side] - bounds[0][side]
    x = feasible_start(fine, result.x, earlier)
    fine.place(x)
    carry_states(coarse.problem, fine.problem)
    interpolate = interpolation(coarse.control, fine.control)
    return result._replace(x=x), carry_memory(memory, coarse.space, fine.space, interpolate)


def _morphed(coarse: ReducedProblem, fine: ReducedProblem, settings: Settings) -> Morphed:
    """Where the cells cannot follow, a new mesh of the same sizes takes over from them.

    If those cannot either, the design that they have reached is as good a start as any.
    """
    if fine.shape is None:
        return Morphed(fine, _like(coarse, fine))
    result = Morphed(fine, fine.space.start)
    for attempt in range(1, _MOST_MESHES + 1):
        x, arrived = _approach(result.reduced, _like(coarse, result.reduced))
        result = result._replace(x=x)
        if arrived:
            return result
        if attempt == _MOST_MESHES or not settings.remesh:
            break
        try:
            result = _remeshed(result, settings)
        except ChildKilled:
            raise
        except ShapeoptError as error:
            notice(f"Going on with the old mesh, since remeshing failed ({error})")
            break
    notice("The finer mesh could follow the coarse shape only part of the way, and goes on there.")
    return result


def _like(coarse: ReducedProblem, fine: ReducedProblem) -> Floats:
    """The design vector of `fine` that is nearest the accepted design of `coarse`."""
    x, control = coarse.point.x, fine.control
    if fine.space.parametric:
        return x
    if shape := coarse.shape:
        before = shape.surface.at(coarse.reference.origins)
        corners, weights = ClosestPoints(before).locate(fine.reference.origins)
        values = lifted(shape.surface, shape.roles.free_patches, corners, weights)
    else:
        values = interpolation(coarse.control, control)(
            coarse.control.start + coarse.space.values(x)
        )
    return control.admissible(values - control.start).ravel()


def _approach(reduced: ReducedProblem, goal: Floats) -> tuple[Floats, bool]:
    """Move the mesh towards the goal. Gives how far it got, and whether that is near enough."""
    shape, start = reduced.shape, reduced.space.start
    assert shape is not None
    x, reached, stride = start, 0.0, 1.0
    while reached < 1 and stride >= _SHORTEST:
        stride = min(stride, 1 - reached)
        trial = start + (reached + stride) * (goal - start)
        try:
            reduced.place(trial)
            shape.verify()
        except Rejected:
            stride /= 2
            continue
        if stride > _SHORT and shape.kept_since_rebuild < _KEPT:
            stride /= 2
            continue
        with reduced.counters.timing("moving the mesh"):
            shape.rebuild()
        x, reached, stride = trial, reached + stride, 2 * stride if stride < _SHORT else stride
    reduced.place(x)
    reduced.metric.rebuild(x)
    left = np.linalg.norm(reduced.space.values(goal) - shape.values, axis=1)
    return x, bool((left <= _NEAR * shape.free_sizes).all())


def _remeshed(old: Morphed, settings: Settings) -> Morphed:
    before = old.reduced
    assert before.shape is not None
    data, sizes, *_ = remade(before.discrete, before.shape, old.sizes, None)
    meshes = with_design_mesh(before.discrete, data)
    return _rebuilt(old, meshes, sizes, settings)._replace(remeshed=True)


def _rebuilt(old: Morphed, meshes: Meshes, sizes: SizeField | None, settings: Settings) -> Morphed:
    """The problem built on meshes that have the present shape."""
    discrete = DiscreteProblem(old.reduced.discrete.build, meshes)
    control = discrete.control(settings.remesh)
    keep_sizes(control, sizes)
    return _continued(old, discrete, control, settings.design)._replace(sizes=sizes)


def _continued(
    old: Morphed, discrete: DiscreteProblem, control: Control, design: Design | None
) -> Morphed:
    before = old.reduced
    reference = replace(
        before.reference,
        origins=interpolation(before.control, control)(before.reference.origins),
        parameters=old.x if before.space.parametric else None,
    )
    preconditioner, kept = before.metric.preconditioner, before.constraints.bounds
    reduced = ReducedProblem(
        discrete, control, design, preconditioner, before.counters, reference, kept
    )
    return old._replace(reduced=reduced, x=reduced.space.start)
