"""Cells for the empty space beside a mesh, so that a gap can be filled like any other region."""

from itertools import product

import numpy as np
from scipy.spatial import ConvexHull

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.signed_distance import SignedDistance
from shapeopt.geometry.surface import Surface, neighbours
from shapeopt.geometry.vectors import area_normals, dot
from shapeopt.meshing.remesher import check_filled
from shapeopt.meshing.subdomains import fill_subdomain

# In the mesh's extent.
_MARGIN = 0.2
_COARSENING = 1.5


def empty_cells(data: MeshData, sizes: Floats, outer: Ints, wanted: Floats) -> tuple[Floats, Ints]:
    """The mesh's points and more, and cells for the cavities and the outside that hold `wanted`.

    `outer` is the mesh's boundary, facing out.
    """
    # Gmsh's tolerances suit a shape of size 1 at the origin.
    origin, scale = data.points.min(axis=0), np.ptp(data.points, axis=0).max()
    points, wanted = (data.points - origin) / scale, (wanted - origin) / scale
    corners, cell_sizes = points[data.cells], _COARSENING * sizes[data.cells] / scale
    box = _box(points)
    facets = np.concatenate([outer, len(points) + box.facets[:, ::-1]])
    points = np.concatenate([points, box.points])
    shells = components(len(facets), *neighbours(facets)[0].T)
    volumes = np.bincount(shells, dot(points[facets[:, 0]], area_normals(points[facets])))

    # Each shell and each wanted point belongs to the smallest inward shell round it.
    members = np.concatenate([points[facets[np.unique(shells, return_index=True)[1], 0]], wanted])
    homes = np.full(len(members), -1)
    for shell in sorted(np.flatnonzero(volumes < 0), key=lambda shell: volumes[shell]):
        homes[SignedDistance(Surface(points, facets[shells == shell]))(members)[0] > 0] = shell
    homes[: len(volumes)][volumes < 0] = np.flatnonzero(volumes < 0)

    filled = []
    for home in np.unique(homes[len(volumes) :]):
        enclosure = facets[homes[shells] == home, ::-1]
        new, cells = fill_subdomain(points, enclosure, enclosure[:0], corners, cell_sizes, tries=1)
        points = np.concatenate([points, new])
        check_filled(points, cells, enclosure, enclosure[:0], origin + scale * wanted[0])
        filled.append(cells)
    points = np.concatenate([data.points, origin + scale * points[len(data.points) :]])
    return points, np.concatenate(filled)


def _box(points: Floats) -> Surface:
    sides = zip(points.min(axis=0) - _MARGIN, points.max(axis=0) + _MARGIN, strict=True)
    corners = np.array(list(product(*sides)))
    hull = ConvexHull(corners)
    inward = dot(area_normals(corners[hull.simplices]), hull.equations[:, :-1]) < 0
    return Surface(corners, np.where(inward[:, None], hull.simplices[:, ::-1], hull.simplices))
