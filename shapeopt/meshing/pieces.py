"""Which of the pieces that a cut leaves may stay."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError, place_in_words
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.trees import search_tree
from shapeopt.meshing.labelled import Labelled
from shapeopt.meshing.regions import Regions
from shapeopt.meshing.sizes import measures
from shapeopt.meshing.walls import Walls

# A piece that is smaller than a cube of this many cells has no shape to improve.
_CRUMB = 1.3
# A piece whose load is denser than the mean by this factor carries more than its own weight.
_LOADED = 2.0


@dataclass(frozen=True)
class Supports:
    """What a piece needs for the states to have a solution on it.

    Attributes:
        anchors: It must have a facet in one of the groups of each of these.
        has_states: Without any, a piece needs nothing.
        loads: The size of the load on each cell of the old mesh, if there is one in its volume.
    """

    anchors: tuple[tuple[int, ...], ...] = ()
    has_states: bool = False
    loads: Floats | None = None


def loose_pieces(
    mesh: Labelled, old: Regions, sizes: Floats, supports: Supports, touched: Bools
) -> tuple[Bools, list[Floats]]:
    """The cells to drop, and the middle of each piece of them that is more than a crumb.

    The patches of `mesh` are walls of the `old` mesh. Only `touched` pieces are judged.
    """
    walls = old.walls
    pieces, before = (
        _pieces(mesh.cells, len(mesh.points)),
        _pieces(old.data.cells, len(walls.points)),
    )
    of_cells, of_facets = pieces[mesh.cells[:, 0]], pieces[mesh.facets[:, 0]]
    volumes = measures(mesh.points, mesh.cells)
    loads = volumes * _concentrations(old, supports.loads, mesh)
    traits = np.column_stack([walls.slides, *walls.groups.values()])
    roles = np.where(walls.free, -1, np.unique(traits, axis=0, return_inverse=True)[1].ravel())
    dropped, middles = np.zeros(len(mesh.cells), bool), []
    for piece in np.intersect1d(of_cells, pieces[touched]):
        own, cells = mesh.patches[of_facets == piece], of_cells == piece
        # The piece that it came from sets the standard, which a mesh of several bodies needs.
        origin = np.isin(before[walls.facets[:, 0]], before[walls.facets[own, 0]])
        held = all(
            _has(walls, tags, own) or not _has(walls, tags, origin) for tags in supports.anchors
        )
        middle = mesh.points[mesh.cells[cells]].mean(axis=(0, 1))
        size = sizes[mesh.cells[cells]].mean()
        if not walls.movable[own].all():
            alone = len(set(roles[own]) - {-1}) < min(len(set(roles[origin]) - {-1}), 2)
            if supports.has_states and (alone or not held):
                place = place_in_words(middle.tolist(), size)
                raise ShapeoptError(
                    f"The piece near {place} would be cut off with its fixed boundary."
                )
        elif not held and loads[cells].sum() > _LOADED * volumes[cells].sum():
            place = place_in_words(middle.tolist(), size)
            raise ShapeoptError(f"The piece near {place} would be cut off with its load.")
        elif volumes[cells].sum() < (_CRUMB * size) ** mesh.points.shape[1]:
            dropped |= cells
        elif not held or (supports.has_states and not walls.movable[origin].all()):
            dropped |= cells
            middles.append(middle)
    return dropped, middles


def _concentrations(old: Regions, loads: Floats | None, mesh: Labelled) -> Floats | float:
    """For each cell, its load per volume over the mean of that."""
    if loads is None or not loads.any():
        return 0.0
    points, cells = old.data.points, old.data.cells
    volumes, centres = measures(points, cells), mesh.points[mesh.cells].mean(axis=1)
    ratios = loads / volumes * (volumes.sum() / loads.sum())
    return ratios[search_tree(points[cells].mean(axis=1)).query(centres)[1]]


def _pieces(simplices: Ints, count: int) -> Ints:
    return components(count, simplices[:, :-1].ravel(), simplices[:, 1:].ravel())


def _has(walls: Walls, tags: tuple[int, ...], facets: Ints | Bools) -> bool:
    return any(walls.groups[tag][facets].any() for tag in tags if tag in walls.groups)
