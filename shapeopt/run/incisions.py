"""The changes of topology that a shape's contacts and limits call for, and what must survive."""

from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.geometry.balls import Balls
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.trees import search_tree
from shapeopt.mesh.numbering import gather_rows
from shapeopt.mesh.tags import WHOLE_BOUNDARY
from shapeopt.meshing.pieces import Supports
from shapeopt.meshing.regions import Regions
from shapeopt.meshing.sizes import edges_of
from shapeopt.meshing.walls import OUTSIDE
from shapeopt.problem.densities import body_loads, components_of
from shapeopt.problem.functionals import Integral, leaves
from shapeopt.problem.state import State
from shapeopt.reduced.obstacles import Pinch
from shapeopt.reduced.problem import ReducedProblem

# In cell sizes: how far a cut reaches beyond its wall, and how deep a zone must be in the mesh.
_BEYOND, _DEEP = 0.8, 0.3


class Candidate(NamedTuple):
    """A change of topology, and what it is expected to gain."""

    balls: Balls
    gain: float


def cuts(
    regions: Regions, sizes: Floats, pinches: list[Pinch], reduced: ReducedProblem, folds: bool
) -> list[Candidate]:
    """For each pinch, the balls that take it away, unless the limits forbid a boundary there.

    Spikes and cracks, which have no topology to change, count only with `folds`.
    """
    nearest, found = search_tree(regions.data.points), []
    for pinch in pinches:
        homes = regions.at(pinch.middles)
        kinds, counts = np.unique(homes, return_counts=True)
        region = int(kinds[counts.argmax()])
        middles, widths = pinch.middles[homes == region], pinch.widths[homes == region]
        balls = Balls(middles, widths / 2 + _BEYOND * sizes[nearest.query(middles)[1]], region)
        allowed = region != OUTSIDE or reduced.constraints.allows(middles).all()
        if allowed and (folds or not _is_fold(regions, balls)):
            found.append(Candidate(balls, pinch.force))
    return found


def _is_fold(regions: Regions, balls: Balls) -> bool:
    """Whether its sides are one patch, as at a spike or a crack. A remeshing repairs those."""
    walls = regions.walls
    within = balls.depths(walls.points) > 0
    patch = Surface(walls.points, walls.facets[within[walls.facets].all(axis=1)])
    return not within[walls.facets[walls.slides]].any() and patch.characteristics == [1]


def trespasses(regions: Regions, sizes: Floats, reduced: ReducedProblem) -> list[Candidate]:
    """The parts of the mesh that are in a keep-out zone, or out of the design space.

    A part that has a fixed boundary is meant to be there, as the far field round a body is.
    """
    data, first, found = regions.data, reduced.reference.first, []
    assert first is not None
    points = np.vstack([data.points, data.points[data.cells].mean(axis=1)])
    sizes, cells = (
        np.append(sizes, sizes[data.cells].mean(axis=1)),
        np.arange(len(data.points), len(points)),
    )
    links = np.vstack([edges_of(data.cells), *(np.column_stack([cells, k]) for k in data.cells.T)])
    fixed = np.unique(regions.walls.facets[~regions.walls.movable])
    for zone in reduced.constraints.zones:
        depths = zone.trespass(points, first)[0]
        within = depths > _DEEP * sizes
        labels = components(len(points), *links[within[links].all(axis=1)].T)
        for label in np.setdiff1d(labels[within], labels[fixed]):
            rows = labels == label
            region = int(regions.at(points[rows][[depths[rows].argmax()]])[0])
            found.append(
                Candidate(Balls(points[rows], np.maximum(depths, sizes)[rows], region), np.inf)
            )
    return found


def supports_of(reduced: ReducedProblem) -> Supports:
    """Each piece needs a Dirichlet condition on every component that has one now.

    Of a state that hides its conditions, all boundaries that are not free must stay together.
    """
    problem, shape = reduced.problem, reduced.shape
    assert shape is not None
    anchors: list[tuple[int, ...]] = []
    terms = leaves([problem.cost, *problem.bounded])
    hidden = not problem.states and not all(isinstance(term, Integral) for term in terms)
    for state in problem.states:
        hidden |= not isinstance(state, State)
        by_component: dict[int, list[int | str]] = {}
        for bc in state.bcs if isinstance(state, State) else ():
            for k in components_of(bc):
                by_component.setdefault(k, []).extend(
                    t for p in bc.sub_domain for t in np.ravel(p).tolist()
                )
        anchors += [
            tuple(map(int, tags)) for tags in by_component.values() if WHOLE_BOUNDARY not in tags
        ]
    if hidden:
        groups = shape.roles.skeleton.groups
        anchors += [
            (tag,) for tag, members in groups.items() if not shape.roles.free[members].any()
        ]
    loads = gather_rows(reduced.comm, body_loads(problem, shape.mesh))
    return Supports(tuple(anchors), hidden or bool(problem.states), loads)
