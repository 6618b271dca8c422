"""Telling a peak at a singular fixed corner, by what refinement there does to it."""

import math

import numpy as np

from shapeopt.aborting import user_code
from shapeopt.arrays import Bools, Floats
from shapeopt.errors import SolveError, place_in_words
from shapeopt.geometry.surface import Surface
from shapeopt.mesh.sampling import carry_over
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.topology import Topology
from shapeopt.problem.peak import Peak
from shapeopt.problem.ranked import ranked_in
from shapeopt.reduced.discrete import DiscreteProblem
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.handover import carry_states
from shapeopt.run.new_meshes import geometries_of, refined
from shapeopt.run.state import LoopState

# The first halving also changes the cells' shapes, so the two after it are compared.
_HALVINGS = 3
# A peak that converges rises by at most about half as much with each halving. A singular one rises
# by as much again, and by this share of its scale.
_STEADY, _RISE = 0.85, 0.02
# Each corner costs solves, and a peak on an edge may wander along it.
_MOST_CORNERS = 3
# Quadrilaterals can only be refined everywhere, which is affordable with this many vertices.
_FEW = 3000
_KINK = math.radians(15)


def about_singular_peaks(reduced: ReducedProblem, state: LoopState) -> list[str]:
    """Try each fixed corner that a peak has come to, and note it in `state`."""
    problem, notices = reduced.problem, []
    cheap = reduced.discrete.mesh.ufl_cell().is_simplex or reduced.discrete.vertices <= _FEW
    if not (problem.states and reduced.cost.is_current and cheap):
        return []
    for index, peak in enumerate(ranked_in([problem.cost, *problem.bounded])):
        if not isinstance(peak, Peak) or peak.mesh is not reduced.discrete.solved_mesh:
            continue
        if len(state.corners) >= _MOST_CORNERS or not (found := _corner_at(peak, reduced)):
            continue
        corner, size = found
        if any(math.dist(corner, tried) < size for tried in state.corners):
            continue
        state.corners.append(corner)
        title = f"The peak {peak.name!r}" if peak.name else "A peak"
        where = f"{title} is at the fixed corner {place_in_words(corner, size / 10)}"
        try:
            values = _under_refinement(reduced, index, np.array(corner))
        except SolveError as error:
            notices.append(f"{where}, which may be singular. A test of that failed: {error}")
            continue
        before, last = np.diff(values)[-2:]
        if before > 0 and last > max(_STEADY * before, _RISE * reduced.cost.stand_ins.scales[peak]):
            rise = ", ".join(f"{value:.3g}" for value in [reduced.cost.terms[peak], *values])
            notices.append(
                f"{where}, which is singular: refinement only raises it ({rise} as the cells there "
                "are halved). Round the corner, free it, or leave it out of the Peak's measure."
            )
    return notices


def _corner_at(peak: Peak, reduced: ReducedProblem) -> tuple[list[float], float] | None:
    """The first fixed corner in a cell that has the peak, and the length of an edge there."""
    skeleton = reduced.discrete.skeleton
    topology = skeleton.topology
    twins = reduced.discrete.twins
    cells = twins.on_plain_cells(peak.cells()) if twins else peak.cells()
    numbers = topology.global_numbers[topology.cyclic_cells[cells]].ravel()
    near = np.isin(skeleton.numbers, np.concatenate(topology.comm.allgather(numbers)))
    if reduced.shape:
        near &= skeleton.vertices_of(reduced.shape.roles.fixed)
    for vertex in np.flatnonzero(near):
        around = (skeleton.facets == vertex).any(axis=1)
        if topology.mesh.topological_dimension > 1 and _is_corner(skeleton, around):
            point = skeleton.points[vertex]
            lengths = np.linalg.norm(skeleton.points[skeleton.facets[around]] - point, axis=-1)
            return point.tolist(), float(lengths.max())
    return None


def _is_corner(skeleton: Skeleton, facets: Bools) -> bool:
    """Whether they meet at an angle, or differ in their tags and so perhaps in their conditions."""
    tags = np.column_stack([skeleton.exterior, *skeleton.groups.values()])[facets]
    normals = Surface(skeleton.points, skeleton.facets[facets]).facet_normals
    cosines = normals @ normals.T if tags[0, 0] else np.abs(normals @ normals.T)
    return bool(len(tags) == 1 or (tags != tags[0]).any() or cosines.min() < math.cos(_KINK))


def _under_refinement(reduced: ReducedProblem, index: int, corner: Floats) -> list[float]:
    discrete, values = reduced.discrete, []
    geometries = geometries_of(discrete, None)
    for _ in range(_HALVINGS):
        marked = _cells_near(discrete, corner) if discrete.mesh.ufl_cell().is_simplex else None
        coarse = discrete.problem
        discrete = DiscreteProblem(discrete.build, refined(discrete, marked, geometries, False))
        problem = discrete.problem
        carry_states(coarse, problem)
        if problem.control is not None:
            carry_over(coarse.control, problem.control)
        with reduced.counters.solving(discrete.vertices), user_code(reduced.comm):
            problem.solve()
            values.append(ranked_in([problem.cost, *problem.bounded])[index].value())
    return values


def _cells_near(discrete: DiscreteProblem, corner: Floats) -> Bools:
    """The owned cells that are within about twice their own size of it."""
    mesh = discrete.solved_mesh
    cells = Topology(mesh).cyclic_cells[: mesh.cell_set.size]
    points = mesh.coordinates.dat.data_ro_with_halos[cells]
    sizes = np.linalg.norm(points - np.roll(points, 1, axis=1), axis=-1).max(axis=1)
    return np.linalg.norm(points - corner, axis=-1).min(axis=1) < 2 * sizes
