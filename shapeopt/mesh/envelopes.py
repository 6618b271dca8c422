"""The signed distance from a region that is given as a mesh or as a file."""

import hashlib
from functools import lru_cache
from pathlib import Path

import firedrake as fd
import numpy as np

from shapeopt.formats.cad_files import cad_format
from shapeopt.formats.reading import read_data
from shapeopt.formats.source import PathLike, existing_file, file_bytes
from shapeopt.formats.stl import parse_stl
from shapeopt.geometry.index_rows import exposed_facets, facets_of, find_rows
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.shells import Shells
from shapeopt.geometry.signed_distance import SignedDistance
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.vectors import area_normals, dot
from shapeopt.mesh.files import boundary_surface
from shapeopt.mesh.tags import WHOLE_BOUNDARY


def distance_from_mesh(mesh: fd.MeshGeometry) -> SignedDistance:
    return SignedDistance(boundary_surface(mesh, WHOLE_BOUNDARY))


def distance_from_file(path: PathLike) -> SignedDistance:
    """Each rank reads it, since `build` does not say which ranks share the mesh."""
    file = existing_file(path)
    return _read(file, hashlib.sha256(file_bytes(file)).hexdigest())


@lru_cache(maxsize=8)
def _read(path: Path, digest: str) -> SignedDistance:
    """`build` names the file again for each new mesh."""
    if (name := cad_format(path)) is None:
        return SignedDistance(_outline(read_data(path, triangles=True)))
    if name == "STL":
        corners = parse_stl(file_bytes(path), str(path)).corners
    else:
        from shapeopt.meshing.part import part_triangles

        points, triangles = part_triangles(path, name)
        if points.shape[1] == 2:
            return SignedDistance(_outline(MeshData(points, triangles)))
        corners = points[triangles]
    shells = Shells(corners, str(path))
    return SignedDistance(Surface(shells.points, shells.facing_out()))


def _outline(data: MeshData) -> Surface:
    facets = exposed_facets(data.cells, data.dimension)
    cells = find_rows(facets, facets_of(data.cells, data.dimension)) // (data.dimension + 1)
    inward = data.points[data.cells[cells]].mean(axis=1) - data.points[facets[:, 0]]
    turned = dot(area_normals(data.points[facets]), inward) > 0
    used, rows = np.unique(np.where(turned[:, None], facets[:, ::-1], facets), return_inverse=True)
    return Surface(data.points[used], rows.reshape(facets.shape))
