"""Splitting a mesh of simplices along the zeros of a function, with Mmg (Dapogny, Dobrzynski and
Frey). The pieces are valid but thin, so a remeshing has to follow."""


import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.index_rows import distinct_rows, facets_of, find_rows
from shapeopt.geometry.trees import search_tree
from shapeopt.meshing.labelled import Labelled
from shapeopt.meshing.sizes import edges_of

with needed_for("Changing the topology"):
    from mmgpy import MmgMesh2D, MmgMesh3D


def split_along(mesh: Labelled, values: Floats) -> tuple[Labelled, Bools]:
    """The mesh with facets where the vertex `values` are zero, and the cells where they are above.

    Points keep their numbers. Mmg sees only the signs, and no labels: it snaps small values in
    ways of its own, and crashes on labelled triangles.
    """
    above, count = values > 0, len(mesh.points)
    edges = edges_of(mesh.cells)
    edges = edges[above[edges].sum(axis=1) == 1]
    if not len(edges):
        return mesh, above[mesh.cells[:, 0]]
    edges = np.where(above[edges[:, :1]], edges[:, ::-1], edges)
    low, high = mesh.points[edges.T]
    corners, cells = _halved(mesh.points, mesh.cells, above)
    # An earlier cut may have left unused points on top of others.
    known = np.append(np.unique(mesh.cells), count + np.arange(len(edges)))
    places = np.concatenate([mesh.points, (low + high) / 2])[known]
    cells = known[search_tree(places).query(corners)[1]][cells]

    ends = np.concatenate([np.arange(count)[:, None].repeat(2, axis=1), edges])
    parents = _parents(cells, ends, mesh.cells)
    if (parents < 0).any():
        raise ShapeoptError("Mmg did not cut the mesh along its edges.")
    sides = distinct_rows(facets_of(cells, mesh.points.shape[1]))[0]
    homes = _parents(sides, ends, mesh.facets)
    sides, homes = sides[homes >= 0], homes[homes >= 0]
    is_above = np.append(above, np.zeros(len(edges), bool))[cells].any(axis=1)

    shares = values[edges[:, 0]] / (values[edges[:, 0]] - values[edges[:, 1]])
    points = np.concatenate([mesh.points, low + shares[:, None] * (high - low)])
    # A cut at a vertex leaves pieces without extent.
    heirs = np.append(
        np.arange(count), np.where(shares, count + np.arange(len(edges)), edges[:, 0])
    )
    cells, sides = heirs[cells], heirs[sides]
    full, wide = _is_proper(cells), _is_proper(sides)
    materials, patches = mesh.materials[parents[full]], mesh.patches[homes[wide]]
    return Labelled(points, cells[full], materials, sides[wide], patches), is_above[full]


def _is_proper(simplices: Ints) -> Bools:
    return np.diff(np.sort(simplices, axis=1), axis=1).min(axis=1) > 0


def _parents(pieces: Ints, ends: Ints, simplices: Ints) -> Ints:
    """The simplex that each piece spans, or -1. Each point is on the edge between its `ends`."""
    spans = np.sort(ends[pieces].reshape(len(pieces), -1), axis=1)
    first = np.diff(spans, axis=1, prepend=-1) > 0
    fitting, parents = first.sum(axis=1) == pieces.shape[1], np.full(len(pieces), -1)
    rows = spans[fitting][first[fitting]].reshape(-1, pieces.shape[1])
    parents[fitting] = find_rows(rows, simplices)
    return parents


def _halved(points: Floats, cells: Ints, above: Bools) -> tuple[Floats, Ints]:
    """New points and cells, with each edge split that has one end `above`."""
    used, cells = np.unique(cells, return_inverse=True)
    points, cells = points[used], cells.reshape(-1, points.shape[1] + 1)
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    mmg = (MmgMesh2D if points.shape[1] == 2 else MmgMesh3D)(
        points.astype(np.float64), cells.astype(np.int32)
    )
    signs = np.where(above[used], 1.0, -1.0)[:, None]
    try:
        mmg.remesh_levelset(signs, noinsert=1, noswap=1, nomove=1, hgrad=-1, verbose=-1)
    except RuntimeError as error:
        raise ShapeoptError(f"Mmg could not cut the mesh: {error}.") from error
    pieces = mmg.get_triangles() if isinstance(mmg, MmgMesh2D) else mmg.get_tetrahedra()
    return mmg.get_vertices(), pieces.astype(np.int64)
