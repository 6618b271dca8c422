"""The true geometry behind a mesh, from a Gmsh recipe or a CAD file."""

from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.index_rows import find_rows
from shapeopt.meshing.isolation import run_isolated

# A vertex lies on a curve or surface if it is within this fraction of its facet's size.
_ON = 1e-3


@dataclass(frozen=True)
class Geometry:
    """`numbers` take the place of a recipe's `DefineConstant` values."""

    path: Path
    numbers: dict[str, float] = field(default_factory=dict)

    def midpoints(self, points: Floats, facets: Ints, edges: Ints, required: bool) -> Floats:
        """The points of the geometry nearest the middles of `edges`, which belong to `facets`.

        Facets that do not lie on the geometry stay straight; if it is `required`, some must.
        """
        task = f"Following the geometry in {self.path}"
        return run_isolated(_midpoints, self, points, facets, edges, required, task=task)


def _midpoints(
    geometry: Geometry, points: Floats, facets: Ints, edges: Ints, required: bool
) -> Floats:
    import gmsh

    from shapeopt.meshing.gmsh_session import gmsh_session

    dimension = points.shape[1]
    points = np.pad(points, ((0, 0), (0, 3 - dimension)))
    middles = points[edges].mean(axis=1)
    result = middles.copy()
    with gmsh_session(source=str(geometry.path)):
        for name, value in geometry.numbers.items():
            gmsh.parser.setNumber(name, [value])
        gmsh.merge(str(geometry.path))
        carriers = _carriers(points, facets, dimension - 1)
        if required and (carriers < 0).all():
            raise ShapeoptError(
                f"No fixed boundary of the mesh lies on the geometry in {geometry.path}. Give the "
                "file that the mesh was made from, in the same units."
            )
        pairs = list(combinations(range(dimension), 2))
        edge_of = find_rows(facets[:, pairs].reshape(-1, 2), edges)
        carrier = np.repeat(carriers, len(pairs))[edge_of >= 0]
        low, high = np.full(len(edges), np.iinfo(int).max), np.full(len(edges), -1)
        np.minimum.at(low, edge_of[edge_of >= 0], carrier)
        np.maximum.at(high, edge_of[edge_of >= 0], carrier)
        for tag in np.unique(high[high >= 0]):
            result[high == tag] = _nearest(dimension - 1, tag, middles[high == tag])
        if dimension == 3:
            # An edge between two faces, or at the rim of the fixed part, follows their curve.
            uses = np.bincount(edge_of[edge_of >= 0], minlength=len(edges))
            ridges = np.flatnonzero((high >= 0) & ((low != high) | (uses == 1)))
            curves = _carriers(points, edges[ridges], 1)
            for tag in np.unique(curves[curves >= 0]):
                result[ridges[curves == tag]] = _nearest(1, tag, middles[ridges[curves == tag]])
    return result[:, :dimension]


def _nearest(dimension: int, tag: int, points: Floats) -> Floats:
    import gmsh

    return gmsh.model.getClosestPoint(dimension, int(tag), points.ravel())[0].reshape(-1, 3)


def _carriers(points: Floats, simplices: Ints, dimension: int) -> Ints:
    """For each simplex, the entity that has its vertices and is nearest its centre, or -1."""
    import gmsh

    corners = points[simplices]
    sizes, centres = np.linalg.norm(np.ptp(corners, axis=1), axis=1), corners.mean(axis=1)
    best, least = np.full(len(simplices), -1), 0.5 * sizes
    for _, tag in gmsh.model.getEntities(dimension):
        low, high = np.reshape(gmsh.model.getBoundingBox(dimension, tag), (2, 3))
        margin = 0.1 * (high - low).max()
        near = np.flatnonzero(
            ((corners > low - margin) & (corners < high + margin)).all(axis=(1, 2))
        )
        if not len(near):
            continue
        vertices, places = np.unique(simplices[near], return_inverse=True)
        gaps = np.linalg.norm(_nearest(dimension, tag, points[vertices]) - points[vertices], axis=1)
        on = near[gaps[places.reshape(len(near), -1)].max(axis=1) < _ON * sizes[near]]
        if len(on):
            gaps = np.linalg.norm(_nearest(dimension, tag, centres[on]) - centres[on], axis=1)
            better = gaps < least[on]
            best[on[better]], least[on[better]] = tag, gaps[better]
    return best
