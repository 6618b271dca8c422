"""A new mesh of the shape that a distorted one has reached, made without a geometry file."""

from dataclasses import replace

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.mesh.crossing import crosses
from shapeopt.mesh.data import MeshData
from shapeopt.mesh.index_rows import facets_of, find_rows, label_rows
from shapeopt.mesh.isolation import run_isolated
from shapeopt.mesh.remeshing.curves import remesh_curves
from shapeopt.mesh.remeshing.rooms import fill_room
from shapeopt.mesh.remeshing.sizes import attainable_sizes, implied_cell_count, measures
from shapeopt.mesh.remeshing.surfaces import remesh_surfaces
from shapeopt.mesh.remeshing.walls import Walls, find_walls
from shapeopt.mesh.smooth.curves import SmoothCurves
from shapeopt.mesh.smooth.surface import SmoothSurface

_MOST_CELLS = 2e7
# Many times what a slow machine needs: the limit is there only to end a hang.
_SECONDS, _SECONDS_PER_CELL = 120, 0.01


def remesh(
    data: MeshData,
    sizes: Floats,
    free: Ints,
    sliding: Ints,
    sharp: Bools | None = None,
    shifts: Floats | float = 0.0,
) -> MeshData:
    """Mesh the same shape anew, with edges about as long as `sizes` says at the old vertices.

    The `free` and `sliding` facets are made anew on the smooth surface through their vertices,
    keeping corners, creases and `sharp` vertices. Every other boundary facet, tagged facet and
    interface between regions stays exactly as it is. `shifts` first moves the old vertices, and may
    invert cells.
    """
    count = len(data.points)
    sizes = np.asarray(sizes, dtype=float)
    sharp = np.zeros(count, dtype=bool) if sharp is None else np.asarray(sharp, dtype=bool)
    if data.dimension not in (2, 3) or data.cells.shape[1] != data.dimension + 1:
        raise ShapeoptError("Only triangles and tetrahedra can be remeshed. Use a mesh of those.")
    if sizes.shape != (count,) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ShapeoptError("Cannot remesh: give one positive, finite size for each vertex.")
    if sharp.shape != (count,):
        raise ShapeoptError("Cannot remesh: give `sharp` one flag for each vertex.")
    expected = implied_cell_count(data.points, data.cells, sizes)
    if expected > _MOST_CELLS:
        raise ShapeoptError(f"Remeshing would make about {expected:.2g} cells. Use larger sizes.")
    timeout = _SECONDS + _SECONDS_PER_CELL * (expected + len(data.cells))
    return run_isolated(
        _remesh, data, sizes, free, sliding, sharp, shifts, task="Remeshing", timeout=timeout
    )


def _remesh(
    data: MeshData, sizes: Floats, free: Ints, sliding: Ints, sharp: Bools, shifts: Floats | float
) -> MeshData:
    walls, room_of_cell = find_walls(data, free, sliding)
    walls = replace(walls, points=walls.points + shifts)
    sizes, walls = _remesh_walls(walls, data.cells, sizes, sharp)

    # Gmsh's tolerances suit a shape of size 1 at the origin.
    origin, scale = data.points.min(axis=0), np.ptp(data.points, axis=0).max()
    points, old_points = (walls.points - origin) / scale, (data.points - origin) / scale
    rooms = []
    for room in range(room_of_cell.max() + 1):
        old = data.cells[room_of_cell == room]
        enclosure, inner = walls.around(room)
        near = data.points[old[0, 0]]
        _check_apart(points, np.concatenate([enclosure, inner]), near)
        new, cells = fill_room(points, enclosure, inner, old_points[old], sizes[old] / scale)
        points = np.concatenate([points, new])
        _check_filled(points, cells, enclosure, inner, near)
        rooms.append(cells)
    points = np.concatenate([walls.points, origin + scale * points[len(walls.points) :]])

    used, cells = np.unique(np.concatenate(rooms), return_inverse=True)
    facets = np.searchsorted(used, walls.facets)
    room_of_new = np.repeat(np.arange(len(rooms)), [len(room) for room in rooms])
    return replace(
        data,
        points=points[used],
        cells=cells.reshape(-1, data.dimension + 1),
        facet_groups={tag: facets[members] for tag, members in walls.groups.items()},
        cell_groups={
            tag: np.flatnonzero(np.isin(room_of_new, room_of_cell[members]))
            for tag, members in data.cell_groups.items()
        },
    )


def _remesh_walls(walls: Walls, cells: Ints, sizes: Floats, sharp: Bools) -> tuple[Floats, Walls]:
    if walls.points.shape[1] == 2:
        curves = SmoothCurves(walls.points, walls.facets, walls.patches, sharp)
        sizes = attainable_sizes(sizes, cells, walls, curves, curves.curvatures)
        return sizes, remesh_curves(walls, curves, sizes)
    surface = SmoothSurface(walls.points, walls.facets, walls.patches, sharp)
    sizes = attainable_sizes(sizes, cells, walls, surface.curves, surface.curvatures)
    return sizes, remesh_surfaces(walls, surface, sizes) if walls.movable.any() else walls


def _check_apart(points: Floats, facets: Ints, near: Floats) -> None:
    """Gmsh can try for ever to mesh a boundary that crosses itself."""
    if crosses(points, facets, np.arange(len(facets))):
        raise ShapeoptError(
            f"Cannot remesh the part of the mesh that contains {near.tolist()}: its boundary would "
            "cross itself. Use smaller sizes where the shape is thin."
        )


def _check_filled(points: Floats, cells: Ints, enclosure: Ints, inner: Ints, near: Floats) -> None:
    """Gmsh can give up, or alter the facets, with no more than a warning."""
    dimension = points.shape[1]
    sides = facets_of(cells, dimension)
    labels = label_rows(sides)
    exposed = sides[np.bincount(labels)[labels] == 1]
    volumes = measures(points, cells)
    enclosed = np.linalg.det(points[enclosure] - points[enclosure[0, 0]]).sum()
    enclosed /= 2 if dimension == 2 else 6
    if not (
        len(exposed) == len(enclosure)
        and (find_rows(enclosure, exposed) >= 0).all()
        and (find_rows(inner, sides) >= 0).all()
        and volumes.min() > 0
        and np.isclose(volumes.sum(), enclosed, rtol=1e-8, atol=0)
    ):
        raise ShapeoptError(
            f"Remeshing could not fill the part of the mesh that contains {near.tolist()}. Its "
            "boundary may cross or touch itself: use smaller sizes where the shape is thin."
        )
