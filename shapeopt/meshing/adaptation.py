"""Improving a mesh of tetrahedra by Mmg's local changes, which keep it valid all the way."""

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.surface import neighbours
from shapeopt.geometry.vectors import area_normals, dot, unit
from shapeopt.meshing.walls import Walls

with needed_for("Remeshing in 3D"):
    from mmgpy import MmgMesh3D

# How far the boundary may move, in its smallest cell size.
_DISTANCE = 0.2
# Mmg's edges come out shorter than Gmsh's by about this factor.
_LENGTHENING = 1.1
_GROWTH = 1.5


def adapt(
    walls: Walls, cells: Ints, subdomains: Ints, sizes: Floats, sharp: Bools
) -> tuple[Walls, Ints, Ints]:
    """New walls, cells and the subdomain of each cell. Facets that are not movable stay."""
    mesh, points, ridges = MmgMesh3D(), walls.points, _borders(walls)
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    mesh.set_mesh_size(
        vertices=len(points), tetrahedra=len(cells), triangles=len(walls.facets), edges=len(ridges)
    )
    mesh.set_vertices(points.astype(np.float64))
    cells = np.where(inverted[:, None], cells[:, [1, 0, 2, 3]], cells)
    mesh.set_tetrahedra(_ints(cells), _ints(subdomains + 1))
    mesh.set_triangles(_ints(walls.facets), _ints(walls.patches + 1))
    mesh.set_required_triangles(_ints(np.flatnonzero(~walls.movable)))
    mesh.set_required_vertices(_ints(np.flatnonzero(sharp)))
    if len(ridges):
        mesh.set_edges(_ints(ridges))
        mesh.set_ridge_edges(_ints(np.arange(len(ridges))))
    mesh["metric"] = _LENGTHENING * sizes[:, None].astype(np.float64)
    try:
        mesh.remesh(
            hausd=_DISTANCE * sizes[walls.facets].min(),
            hmin=sizes.min() / 2,
            hmax=sizes.max() * 2,
            hgrad=_GROWTH,
            ar=np.degrees(FEATURE_ANGLE),
            opnbdy=int((walls.subdomains[:, 0] == walls.subdomains[:, 1]).any()),
            verbose=-1,
        )
    except RuntimeError as error:
        raise ShapeoptError(f"Mmg could not improve the mesh: {error}.") from error
    (cells, subdomains), (facets, labels) = (
        mesh.get_tetrahedra_with_refs(),
        mesh.get_triangles_with_refs(),
    )
    firsts = np.zeros(walls.patches.max() + 1, int)
    firsts[walls.patches] = np.arange(len(walls.patches))
    facets, parents = facets[labels > 0].astype(np.int64), firsts[labels[labels > 0] - 1]
    new = walls.remade(mesh.get_vertices(), facets, parents)
    _return_to_planes(new, points[walls.facets[parents[new.slides]]])
    return new, cells.astype(np.int64), subdomains - 1


def _return_to_planes(walls: Walls, planes: Floats) -> None:
    """Mmg's curved patches can leave a plane a little. `planes` has a triangle for each facet."""
    normals, facets = unit(area_normals(planes))[:, None], walls.facets[walls.slides]
    # A vertex in several planes nears them all in turn.
    for _ in range(20):
        for patch in np.unique(walls.patches[walls.slides]):
            ours = walls.patches[walls.slides] == patch
            heights = dot(walls.points[facets[ours]] - planes[ours, :1], normals[ours])
            walls.points[facets[ours]] -= heights[:, :, None] * normals[ours]


def _ints(values: Ints) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.int32)


def _borders(walls: Walls) -> Ints:
    """The edges between a sliding plane and another patch. As ridges, they stay in the plane."""
    pairs, _ = neighbours(walls.facets)
    between = walls.patches[pairs[:, 0]] != walls.patches[pairs[:, 1]]
    first, second = walls.facets[pairs[between & walls.slides[pairs].any(axis=1)].T]
    return first[(first[:, :, None] == second[:, None, :]).any(axis=2)].reshape(-1, 2)
