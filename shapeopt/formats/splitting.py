"""Splitting cells into triangles or tetrahedra that meet facet to facet.

Each quadrilateral face is cut from its lowest-numbered vertex, so that its two cells agree. A cell
is then the cone from its own lowest vertex over its faces. The rule is from Dompierre, Labbé,
Vallet and Camarero, "How to subdivide pyramids, prisms and hexahedra into tetrahedra" (1999).
"""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints, batches
from shapeopt.formats.shapes import by_width, cell_facets
from shapeopt.geometry.quality import signed_quality

_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Simplices:
    """`points` are the given ones and then any new ones. `parents` rise."""

    points: Floats
    cells: Ints
    parents: Ints
    volumes: Floats

    def parent_signs(self) -> Floats:
        """The orientation of each original cell: ±1, or 0 if it is flat or twisted."""
        totals = np.bincount(self.parents, np.sign(self.volumes))
        return np.where(np.abs(totals) == np.bincount(self.parents), np.sign(totals), 0)


def split_cells(points: Floats, cells: Ints) -> Simplices:
    dimension = points.shape[1]
    if cells.shape[1] == dimension + 1:
        return Simplices(points, cells, np.arange(len(cells)), signed_volumes(points, cells))
    if dimension == 2:
        return _split_polygons(points, cells)
    split = _split_polyhedra(points, cells, np.zeros(len(cells), bool))
    warped = split.parent_signs() == 0
    return _split_polyhedra(points, cells, warped) if warped.any() else split


def split_facets(facets: Ints) -> tuple[Ints, Ints]:
    """Segments or triangles that keep their facets' orientation, and the facet of each."""
    parts, parents = [], []
    for places, rows in by_width(facets):
        halves = _halves(rows, rows.argmin(axis=1)) if rows.shape[1] == 4 else [rows]
        parts += halves
        parents += [places] * len(halves)
    return np.concatenate(parts), np.concatenate(parents)


def signed_volumes(points: Floats, simplices: Ints) -> Floats:
    """Exactly 0 where the volume is within the rounding error of the coordinates."""
    volumes = np.empty(len(simplices))
    for batch in batches(len(simplices)):
        corners = points[simplices[batch]]
        edges = corners[:, 1:] - corners[:, :1]
        lengths = np.linalg.norm(edges, axis=2)
        if points.shape[1] == 2:
            exact = (edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
            sensitivity = lengths.sum(axis=1) / 2
        else:
            exact = (np.cross(edges[:, 0], edges[:, 1]) * edges[:, 2]).sum(axis=1) / 6
            sensitivity = (lengths * np.roll(lengths, 1, axis=1)).sum(axis=1) / 6
        noise = _ROUNDING * np.abs(corners).max(axis=(1, 2)) * sensitivity
        volumes[batch] = np.where(np.abs(exact) > noise, exact, 0)
    return volumes


def _halves(quadrilaterals: Ints, first: Ints) -> list[Ints]:
    turned = np.take_along_axis(quadrilaterals, (first[:, None] + np.arange(4)) % 4, axis=1)
    return [turned[:, :3], turned[:, [0, 2, 3]]]


def _split_polygons(points: Floats, cells: Ints) -> Simplices:
    """In the plane no neighbour sees the diagonal, so the better one is taken."""

    def worth(rows: Ints, first: int) -> Floats:
        a, b = (signed_quality(points, half) for half in _halves(rows, np.full(len(rows), first)))
        return np.where(a * b > 0, np.minimum(np.abs(a), np.abs(b)), 0)

    parts, parents = [], []
    for places, rows in by_width(cells):
        halves = [rows]
        if rows.shape[1] == 4:
            halves = _halves(rows, (worth(rows, 1) > worth(rows, 0) * (1 + 1e-6)).astype(int))
        parts += halves
        parents += [places] * len(halves)
    return _in_order(points, np.concatenate(parts), np.concatenate(parents))


def _split_polyhedra(points: Floats, cells: Ints, warped: Bools) -> Simplices:
    """A `warped` cell cannot be seen whole from its lowest vertex, and gets one at its centre."""
    apexes = np.empty(len(cells), np.int64)
    for places, rows in by_width(cells):
        apexes[places] = rows.min(axis=1)
        centred = warped[places]
        apexes[places[centred]] = len(points) + np.arange(centred.sum())
        points = np.concatenate([points, points[rows[centred]].mean(axis=1)])
    faces, owners = cell_facets(cells, 3)
    opposite = (faces != apexes[owners, None]).all(axis=1)
    triangles, face_of = split_facets(faces[opposite])
    parents = owners[opposite][face_of]
    return _in_order(points, np.column_stack([apexes[parents], triangles]), parents)


def _in_order(points: Floats, simplices: Ints, parents: Ints) -> Simplices:
    order = np.argsort(parents, kind="stable")
    simplices = simplices[order]
    return Simplices(points, simplices, parents[order], signed_volumes(points, simplices))
