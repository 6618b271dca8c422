"""Well-shaped triangles on an STL surface, whose own are often long slivers.

Gmsh can do this too, but it cuts faces along the slivers first, and its cells there are poor.
"""

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError
from shapeopt.formats.listing import by_label
from shapeopt.geometry.index_rows import facets_of, find_rows, label_rows, paired
from shapeopt.geometry.projection import Projection, cut
from shapeopt.geometry.shells import Shells
from shapeopt.geometry.slivers import without_slivers
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import angle_between, area_normals, norm, unit
from shapeopt.meshing.model import Sizing

with needed_for("Meshing an STL file"):
    from mmgpy import MmgMeshS

_GROWTH = 0.4
# Mmg spoils a narrow face whose triangles are much longer than it is wide.
_CELL_OVER_STRIP = 3
# Mmg's edges come out shorter than Gmsh's by about this factor.
_LENGTHENING = 1.15
# Mmg bends the surface between vertices. Each later pass starts from better triangles on it.
_PASSES = 3
# How far Mmg may move the surface, in the largest size.
_DISTANCE = 0.05


def remesh_stl(
    surface: Shells, sheets: Ints, angle: float, sizing: Sizing
) -> tuple[Floats, Ints, Ints]:
    """Points on the surface, triangles, and the sheet of each. Creases and corners are kept."""
    creases, beside = surface.creases(sheets, angle)
    lines = label_rows(beside)
    corners = surface.points[_corners(surface, creases, lines, angle)]
    onto_sheet, onto_line = (
        {label: Projection(surface.points[simplices[rows]]) for label, rows in by_label(labels)}
        for simplices, labels in ((surface.triangles, sheets), (creases, lines))
    )
    points, triangles = surface.points, surface.triangles
    bends, curvatures = surface.bends(angle)
    at_bends = sizing.turn / np.maximum(curvatures, sizing.turn / (2 * sizing.largest))
    at_creases = _CELL_OVER_STRIP * _widths(surface, sheets, creases, beside)
    sizes = _Sizes(
        np.concatenate([bends, points[creases]]), np.append(at_bends, at_creases), sizing
    )
    while (long := _long_edges(points, triangles, sizing.largest)).size:
        middles = len(points) + np.arange(len(long))
        points = np.concatenate([points, points[long].mean(axis=1)])
        triangles, sheets = _split(points, triangles, sheets, long, middles)
        creases, lines = _split(points, creases, lines, long, middles)
    for _ in range(_PASSES):
        points, (triangles, sheets), (creases, lines) = _adapted(
            points, (triangles, sheets), (creases, lines), corners, sizes
        )
        given = points.copy()
        for simplices, labels, onto in (
            (triangles, sheets, onto_sheet),
            (creases, lines, onto_line),
        ):
            for label, rows in by_label(labels):
                vertices = np.unique(simplices[rows])
                points[vertices] = onto[label](given[vertices])
    kept = np.append(creases, search_tree(points).query(corners)[1])
    triangles, parents = without_slivers(points, triangles, kept)
    used, triangles = np.unique(triangles, return_inverse=True)
    return points[used], triangles.reshape(-1, 3), sheets[parents]


class _Sizes:
    """The wanted size at any point, given those along some segments."""

    def __init__(self, ends: Floats, sizes: Floats, sizing: Sizing) -> None:
        self.sizing, small = sizing, sizes < sizing.largest
        pieces, parents = cut(ends[small], sizing.smallest)
        self._tree = search_tree(pieces.mean(axis=1))
        self._sizes = np.maximum(sizes[small][parents], sizing.smallest)

    def __call__(self, points: Floats) -> Floats:
        if not len(self._sizes):
            return np.full(len(points), self.sizing.largest)
        distances, nearest = self._tree.query(points)
        return np.minimum(self._sizes[nearest] + _GROWTH * distances, self.sizing.largest)


def _widths(surface: Shells, sheets: Ints, creases: Ints, beside: Ints) -> Floats:
    """At each crease, the lesser width of the two sheets, if they were strips."""
    areas = np.bincount(sheets, norm(area_normals(surface.points[surface.triangles])))
    lengths = norm(np.diff(surface.points[creases], axis=1)[:, 0])
    perimeters = np.bincount(beside.ravel(), np.repeat(lengths, 2), len(areas))
    return (2 * areas[beside] / perimeters[beside]).min(axis=1)


def _corners(surface: Shells, creases: Ints, lines: Ints, angle: float) -> Ints:
    """Where creases end, branch or turn sharply, and the tips of cones."""
    points, ends = surface.points, creases.ravel()
    sharp = np.bincount(ends, minlength=len(points)) > 0
    spokes = unit(points[creases[:, ::-1].ravel()] - points[ends])
    first, second = paired(ends)
    smooth = angle_between(spokes[first], -spokes[second]) <= angle
    own = points[surface.triangles]
    angles = angle_between(*(unit(np.roll(own, shift, axis=1) - own) for shift in (-1, 1)))
    sharp |= np.bincount(surface.triangles.ravel(), angles.ravel()) < 2 * np.pi - 2 * angle
    sharp[ends[first[smooth & (lines[first // 2] == lines[second // 2])]]] = False
    return np.flatnonzero(sharp)


def _long_edges(points: Floats, triangles: Ints, longest: float) -> Ints:
    sides = facets_of(triangles, 2)
    edges = sides[sides[:, 0] < sides[:, 1]]
    lengths = norm(points[edges[:, 1]] - points[edges[:, 0]])
    return edges[lengths > longest]


def _split(
    points: Floats, simplices: Ints, labels: Ints, edges: Ints, middles: Ints
) -> tuple[Ints, Ints]:
    """Halve these edges in every segment or triangle, the longest first."""
    lengths, width = norm(points[edges[:, 1]] - points[edges[:, 0]]), simplices.shape[1]
    for _ in range(width):
        found = find_rows(facets_of(simplices, 2), edges).reshape(-1, width)
        due = (found >= 0).any(axis=1)
        longest = found[due, np.where(found >= 0, lengths[found], -1)[due].argmax(axis=1)]
        halves = [
            np.where(simplices[due] == end[:, None], middles[longest, None], simplices[due])
            for end in edges[longest].T
        ]
        simplices = np.concatenate([simplices[~due], *halves])
        labels = np.concatenate([labels[~due], labels[due], labels[due]])
    return simplices, labels


def _adapted(
    points: Floats,
    faces: tuple[Ints, Ints],
    creases: tuple[Ints, Ints],
    corners: Floats,
    sizes: _Sizes,
) -> tuple[Floats, tuple[Ints, Ints], tuple[Ints, Ints]]:
    """The faces and the creases are simplices with their labels."""
    mesh, sizing = MmgMeshS(), sizes.sizing
    mesh.set_mesh_size(vertices=len(points), triangles=len(faces[0]), edges=len(creases[0]))
    # Mmg's tolerances suit a shape of size 1 at the origin.
    origin, extent = points.min(axis=0), np.ptp(points, axis=0).max()
    mesh.set_vertices(((points - origin) / extent).astype(np.float64))
    mesh.set_triangles(np.ascontiguousarray(faces[0], np.int32), faces[1].astype(np.int64) + 1)
    if len(creases[0]):
        mesh.set_edges(np.ascontiguousarray(creases[0], np.int32), creases[1].astype(np.int64) + 1)
        mesh.set_ridge_edges(np.arange(len(creases[0]), dtype=np.int32))
    if len(corners):
        kept = search_tree(points).query(corners)[1].astype(np.int32)
        mesh.set_corners(kept)
        mesh.set_required_vertices(kept)
    mesh["metric"] = (_LENGTHENING / extent * sizes(points)[:, None]).astype(np.float64)
    try:
        mesh.remesh(
            hausd=_DISTANCE * sizing.largest / extent,
            hmin=sizing.smallest / extent,
            hmax=_LENGTHENING * sizing.largest / extent,
            hgrad=1 + _GROWTH,
            angle=0,
            verbose=-1,
        )
    except RuntimeError as error:
        raise ShapeoptError(f"Mmg says {str(error)!r}") from error
    (triangles, sheets), (edges, lines) = mesh.get_triangles_with_refs(), mesh.get_edges_with_refs()
    edges, lines = edges[lines > 0].astype(np.int64), lines[lines > 0]
    points = origin + extent * mesh.get_vertices()
    return points, (triangles.astype(np.int64), sheets - 1), (edges, lines - 1)
