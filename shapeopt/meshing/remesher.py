"""A new mesh of the shape that a distorted one has reached, made without a geometry file."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError, place_in_words
from shapeopt.geometry.corners import Push
from shapeopt.geometry.crossing import crossing_facets
from shapeopt.geometry.index_rows import facets_of, find_rows, label_rows
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.planes import Planes
from shapeopt.geometry.quality import signed_quality
from shapeopt.geometry.smooth.curves import SmoothCurves
from shapeopt.geometry.smooth.surface import SmoothSurface
from shapeopt.geometry.trees import search_tree
from shapeopt.meshing.curves import remesh_curves
from shapeopt.meshing.isolation import run_isolated
from shapeopt.meshing.repair import repaired
from shapeopt.meshing.sizes import attainable_sizes, implied_cell_count, measures
from shapeopt.meshing.subdomains import fill_subdomain
from shapeopt.meshing.surfaces import remesh_surfaces
from shapeopt.meshing.walls import Walls, find_walls

_MOST_CELLS = 2e7
# A new mesh whose worst cell is better than this, by dimension, is not worked on further.
_GOOD = {2: 0.4, 3: 0.3}
_FAIR = 2 / 3
# Many times what a slow machine needs: the limit is there only to end a hang.
_SECONDS, _SECONDS_PER_CELL = 120, 0.01


def remesh(
    data: MeshData,
    sizes: Floats,
    free: Ints,
    sliding: Ints,
    sharp: Bools | None = None,
    push: Push | None = None,
    good: float | None = None,
) -> MeshData:
    """Mesh the same shape anew, with edges about as long as `sizes` says at the old vertices.

    The `free` and `sliding` facets are made anew on the smooth surface through their vertices,
    keeping corners, creases and `sharp` vertices. Every other boundary facet, tagged facet and
    interface between regions stays exactly as it is. With a `push`, the small features that
    it wants gone are taken off first. A mesh whose worst cell is `good` is not polished.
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
    arguments = data, sizes, free, sliding, sharp, push, good
    timeout = time_limit(expected + len(data.cells))
    return run_isolated(remesh_here, *arguments, task="Remeshing", timeout=timeout)


def time_limit(cells: float) -> float:
    return _SECONDS + _SECONDS_PER_CELL * cells


class _Candidate(NamedTuple):
    walls: Walls
    cells: Ints
    subdomains: Ints

    @property
    def quality(self) -> float:
        return float(np.abs(signed_quality(self.walls.points, self.cells)).min())


def remesh_here(
    data: MeshData,
    sizes: Floats,
    free: Ints,
    sliding: Ints,
    sharp: Bools,
    push: Push | None,
    good: float | None = None,
) -> MeshData:
    """The first good mesh of several ways to make one, or else the best. It needs a child process.

    Meshing afresh follows a curved boundary most closely, and mostly has the better cells. Mmg
    removes the slivers that this can leave, and cannot fail to fill the shape. In the plane it has
    no slivers to remove, and the old walls can always be filled again.
    """
    good = good or _GOOD[data.dimension]
    walls, subdomains = find_walls(data, free, sliding)
    # Rounding errors in a plane would be taken for curves and creases, and grow from mesh to mesh.
    walls = replace(walls, points=Planes(walls.points, walls.facets[walls.slides]).flattened())
    old, errors = _Candidate(walls, data.cells, subdomains), []
    found: list[_Candidate] = []

    def attempt(make: Callable[[], _Candidate], enough: float = good) -> None:
        if not any(candidate.quality >= enough for candidate in found):
            try:
                found.append(make())
            except ShapeoptError as error:
                errors.append(error)

    def afresh(walls: Walls) -> _Candidate:
        return _filled(*_remesh_walls(walls, old.cells, sizes, sharp), old)

    if push is not None:
        attempt(lambda: afresh(repaired(walls, sizes, push)))
    if not found:
        attempt(lambda: afresh(walls))
    if data.dimension == 3:
        if found:
            attempt(lambda: _adapted(found[0], old, sizes, sharp))
        # This one lacks the repairs, so it is for when the others are poor.
        attempt(lambda: _adapted(old, old, sizes, sharp), _FAIR * good)
    elif not found:
        attempt(lambda: _filled(sizes, walls, old))
    if not found:
        raise errors[0]
    new = max(found, key=lambda candidate: candidate.quality)
    used, cells = np.unique(new.cells, return_inverse=True)
    facets = np.searchsorted(used, new.walls.facets)
    return replace(
        data,
        points=_with_fixed_vertices(new.walls.points[used], walls, data.points),
        cells=cells.reshape(new.cells.shape),
        facet_groups={tag: facets[members] for tag, members in new.walls.groups.items()},
        cell_groups={
            tag: np.flatnonzero(np.isin(new.subdomains, subdomains[members]))
            for tag, members in data.cell_groups.items()
        },
    )


def _with_fixed_vertices(points: Floats, flattened: Walls, original: Floats) -> Floats:
    """`points`, with the vertices of fixed facets back where they were before the flattening."""
    fixed = np.unique(flattened.facets[~flattened.movable])
    moved = fixed[(flattened.points[fixed] != original[fixed]).any(axis=1)]
    if len(moved):
        points[search_tree(points).query(flattened.points[moved])[1]] = original[moved]
    return points


def _filled(sizes: Floats, walls: Walls, old: _Candidate) -> _Candidate:
    """The subdomains between `walls`, filled by Gmsh. `sizes` belong to the vertices of `old`."""
    # Gmsh's tolerances suit a shape of size 1 at the origin.
    origin, scale = old.walls.points.min(axis=0), np.ptp(old.walls.points, axis=0).max()
    points, old_points = (walls.points - origin) / scale, (old.walls.points - origin) / scale
    _check_apart(walls)
    filled = []
    for subdomain in range(old.subdomains.max() + 1):
        before = old.cells[old.subdomains == subdomain]
        enclosure, inner = walls.around(subdomain)
        near = old.walls.points[before[0, 0]]
        new, cells = fill_subdomain(
            points, enclosure, inner, old_points[before], sizes[before] / scale
        )
        points = np.concatenate([points, new])
        check_filled(points, cells, enclosure, inner, near)
        filled.append(cells)
    points = np.concatenate([walls.points, origin + scale * points[len(walls.points) :]])
    subdomains = np.repeat(np.arange(len(filled)), [len(cells) for cells in filled])
    return _Candidate(replace(walls, points=points), np.concatenate(filled), subdomains)


def _adapted(start: _Candidate, old: _Candidate, sizes: Floats, sharp: Bools) -> _Candidate:
    """`sizes` and `sharp` belong to the vertices of `old`."""
    from shapeopt.meshing.adaptation import adapt

    used, cells = np.unique(start.cells, return_inverse=True)
    points = start.walls.points[used]
    walls = replace(start.walls, points=points, facets=np.searchsorted(used, start.walls.facets))
    gaps, nearest = search_tree(old.walls.points).query(points)
    cells, sharp = cells.reshape(start.cells.shape), sharp[nearest] & (gaps == 0)
    new = _Candidate(*adapt(walls, cells, start.subdomains, sizes[nearest], sharp))
    _check_apart(new.walls)
    return new


def _remesh_walls(walls: Walls, cells: Ints, sizes: Floats, sharp: Bools) -> tuple[Floats, Walls]:
    if walls.points.shape[1] == 2:
        curves = SmoothCurves(walls.points, walls.facets, walls.patches, sharp)
        sizes = attainable_sizes(sizes, cells, walls, curves, curves.curvatures)
        return sizes, remesh_curves(walls, curves, sizes)
    surface = SmoothSurface(walls.points, walls.facets, walls.patches, sharp)
    sizes = attainable_sizes(sizes, cells, walls, surface.curves, surface.curvatures)
    return sizes, remesh_surfaces(walls, surface, sizes) if walls.movable.any() else walls


def _check_apart(walls: Walls) -> None:
    """Gmsh can try for ever to mesh a boundary that crosses itself."""
    if len(pairs := crossing_facets(walls.points, walls.facets, np.arange(len(walls.facets)))):
        corners = walls.points[walls.facets[pairs[0, 0]]]
        place = place_in_words(corners.mean(axis=0).tolist(), np.ptp(corners, axis=0).max())
        raise ShapeoptError(
            f"Cannot remesh: the boundary would cross itself near {place}. Use smaller sizes where "
            "the shape is thin."
        )


def check_filled(points: Floats, cells: Ints, enclosure: Ints, inner: Ints, near: Floats) -> None:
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
