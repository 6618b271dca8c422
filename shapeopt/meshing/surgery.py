"""Changing a mesh's topology: what lies within some balls goes over to the other side of the free
boundary. In a wall that is a cut, in a gap a bridge, and far from the boundary a hole."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.balls import Balls
from shapeopt.geometry.corners import Push
from shapeopt.geometry.index_rows import facets_of, find_rows, label_rows, paired
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.planes import Planes
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import area_normals, dot
from shapeopt.meshing.isolation import run_isolated
from shapeopt.meshing.labelled import Labelled
from shapeopt.meshing.level_sets import split_along
from shapeopt.meshing.pieces import Supports, loose_pieces
from shapeopt.meshing.regions import Regions
from shapeopt.meshing.remesher import remesh_here, time_limit
from shapeopt.meshing.surroundings import empty_cells
from shapeopt.meshing.walls import OUTSIDE

# In cell sizes: what stays beside a fixed boundary, how near a vertex a cut may pass, and how far
# from the balls the stubs that they leave are taken off.
_MARGIN, _CLEARANCE, _STUBS = 0.5, 0.1, 0.7


class Operated(NamedTuple):
    """The new mesh, and the middles of the loose pieces that it has lost.

    `is_new` is False if the balls have only taken off a spike or filled a crack.
    """

    data: MeshData
    is_new: bool
    dropped: list[Floats]


def operate(
    regions: Regions, sizes: Floats, balls: Balls, supports: Supports, only_new: bool
) -> Operated | None:
    """`sizes` are those that the cells should have, at the vertices. Fixed facets stay as they are.

    The balls must lie in one region. New facets join the groups of the nearest free one. With
    `only_new`, it gives None where the topology would stay as it is. So it does, in any case, where
    nothing would change, or no free boundary would be left.
    """
    timeout = time_limit(4 * len(regions.data.cells))
    arguments = regions, sizes, balls, supports, only_new
    return run_isolated(_operate, *arguments, task="Changing the topology", timeout=timeout)


def _operate(
    regions: Regions, sizes: Floats, balls: Balls, supports: Supports, only_new: bool
) -> Operated | None:
    data, walls = regions.data, regions.walls
    source = balls.region
    if (target := regions.across(source, balls.centres[0])) is None:
        return None
    between = regions.borders(source) & (regions.sides == target).any(axis=1)
    mesh = Labelled(
        data.points, data.cells, regions.of_cells, walls.facets, np.arange(len(walls.facets))
    )
    if source == OUTSIDE:
        mesh = _with_surroundings(mesh, regions, sizes, balls)
    nearest = search_tree(data.points)
    stays = ~between & ~walls.slides & (regions.sides == source).any(axis=1)
    values = _level_set(mesh, balls, sizes[nearest.query(mesh.points)[1]], stays[mesh.patches])
    mesh, within = split_along(mesh, values)
    if not (within := within & (mesh.materials == source)).any():
        return None
    touched = np.bincount(mesh.cells[within].ravel(), minlength=len(mesh.points)) > 0
    mesh = replace(mesh, materials=np.where(within, target, mesh.materials))
    if (mesh.materials == OUTSIDE).all():
        return None
    mesh = _with_new_walls(mesh.only(mesh.materials != OUTSIDE), regions, between)

    sizes = sizes[nearest.query(mesh.points)[1]]
    loose, dropped = loose_pieces(mesh, regions, sizes, supports, touched)
    if loose.all():
        return None
    mesh = _with_new_walls(mesh.only(~loose), regions, between)
    if not (free := walls.free[mesh.patches]).any():
        return None
    before, after = (
        Surface(data.points, walls.facets[walls.free]),
        Surface(mesh.points, mesh.facets[free]),
    )
    is_new = before.characteristics != after.characteristics or bool(dropped)
    if only_new and not is_new:
        return None
    return Operated(_remeshed(mesh, regions, sizes, balls), is_new, dropped)


def _with_surroundings(mesh: Labelled, regions: Regions, sizes: Floats, balls: Balls) -> Labelled:
    """The mesh and the empty space that holds the balls, as far as the sliding planes."""
    walls, exterior = regions.walls, (regions.sides == OUTSIDE).any(axis=1)
    facets = np.where(regions.sides[:, :1] == OUTSIDE, walls.facets[:, ::-1], walls.facets)
    points, cells = empty_cells(regions.data, sizes, facets[exterior], balls.centres)
    materials = np.append(mesh.materials, np.full(len(cells), OUTSIDE))
    mesh = replace(mesh, points=points, cells=np.vstack([mesh.cells, cells]), materials=materials)
    if not len(sliding := np.flatnonzero(walls.slides & exterior)):
        return mesh
    planes = Planes(points, facets[sliding])
    for first in np.unique(planes.labels, return_index=True)[1]:
        corner, normal = facets[sliding[first], 0], planes.normals[first]
        heights, tolerance = (mesh.points - points[corner]) @ normal, 0.01 * sizes[corner]
        reached = (balls.centres - points[corner]) @ normal > -balls.radii - sizes[corner]
        if not reached.any() or heights[: len(sizes)].max() > tolerance:
            continue
        heights[np.abs(heights) <= tolerance] = 0
        mesh, beyond = split_along(mesh, heights)
        sides = facets_of(mesh.cells[beyond], len(normal))
        sides = sides[(find_rows(sides, facets_of(mesh.cells[~beyond], len(normal))) >= 0)]
        sides = sides[find_rows(sides, mesh.facets) < 0]
        patches = np.append(mesh.patches, np.full(len(sides), sliding[first]))
        mesh = replace(mesh.only(~beyond), facets=np.vstack([mesh.facets, sides]), patches=patches)
    return mesh


def _level_set(mesh: Labelled, balls: Balls, sizes: Floats, stays: Bools) -> Floats:
    """In cell sizes, and positive in what is to change sides."""
    values = balls.depths(mesh.points) / sizes
    if stays.any():
        fixed = search_tree(mesh.points[np.unique(mesh.facets[stays])])
        values = np.minimum(values, fixed.query(mesh.points)[0] / sizes - _MARGIN)
    ours = np.bincount(mesh.cells[mesh.materials == balls.region].ravel(), minlength=len(sizes)) > 0
    values = np.copysign(np.maximum(np.abs(values), _CLEARANCE), values)
    return np.where(ours, values, -1)


def _with_new_walls(mesh: Labelled, regions: Regions, between: Bools) -> Labelled:
    """Drop the facets that no longer part anything, and add those that now do."""
    dimension = mesh.points.shape[1]
    sides, materials = facets_of(mesh.cells, dimension), mesh.materials.repeat(dimension + 1)
    first, second = paired(label_rows(sides))
    listed, parts = np.ones(len(sides), bool), np.ones(len(sides), bool)
    listed[second], parts[first] = False, materials[first] != materials[second]
    sides, parts = sides[listed], parts[listed]
    old = find_rows(sides, mesh.facets)
    patches, new = mesh.patches[old], parts & (old < 0)
    models = search_tree(regions.facet_centres[between])
    patches[new] = np.flatnonzero(between)[models.query(mesh.points[sides[new]].mean(axis=1))[1]]
    kept = parts | ((old >= 0) & ~between[patches])
    return replace(mesh, facets=sides[kept], patches=patches[kept])


def _remeshed(mesh: Labelled, regions: Regions, sizes: Floats, balls: Balls) -> MeshData:
    walls, (used, cells) = regions.walls, np.unique(mesh.cells, return_inverse=True)
    facets = np.searchsorted(used, mesh.facets)
    free, sliding = facets[walls.free[mesh.patches]], facets[walls.slides[mesh.patches]]
    members: dict[int, Ints] = {
        tag: np.flatnonzero(np.array([tag in tags for tags in regions.tags])[mesh.materials])
        for tag in regions.data.cell_groups
    }
    groups = {tag: facets[own[mesh.patches]] for tag, own in walls.groups.items()}
    closed, names = [tag for tag, rows in groups.items() if not len(rows)], regions.data.names
    lost = [tag for tag in closed if not walls.free[walls.groups[tag]].all()]
    if lost := lost + [tag for tag, own in members.items() if not len(own)]:
        raise ShapeoptError(f"Nothing would be left of the tag {lost[0]}.")
    data = replace(
        regions.data,
        names=replace(names, closed=names.closed + closed),
        points=mesh.points[used],
        cells=cells.reshape(mesh.cells.shape),
        facet_groups={tag: rows for tag, rows in groups.items() if len(rows)},
        cell_groups=members,
    )
    forces = _towards(mesh, mesh.facets[walls.free[mesh.patches]], balls.region)[used]
    far = balls.depths(data.points) < -_STUBS * sizes[used]
    return remesh_here(
        data, sizes[used], free, sliding, np.zeros(len(used), bool), Push(forces, far)
    )


def _towards(mesh: Labelled, facets: Ints, region: int) -> Floats:
    """At each vertex, the force of a unit pressure on the facets that makes the region shrink."""
    dimension = mesh.points.shape[1]
    cells = find_rows(facets, facets_of(mesh.cells, dimension)) // (dimension + 1)
    inward = mesh.points[mesh.cells[cells]].mean(axis=1) - mesh.points[facets[:, 0]]
    right = (dot(area_normals(mesh.points[facets]), inward) > 0) == (
        mesh.materials[cells] == region
    )
    return Surface(mesh.points, np.where(right[:, None], facets, facets[:, ::-1])).vertex_areas
