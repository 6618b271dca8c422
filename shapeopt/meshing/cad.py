"""The true geometry behind a mesh, from a Gmsh recipe or a CAD file."""

from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.index_rows import find_rows
from shapeopt.meshing.isolation import run_isolated

if TYPE_CHECKING:
    from shapeopt.meshing.entities import Entity

# A vertex lies on a curve or surface if it is within this fraction of its facet's size.
_ON = 1e-3


@dataclass(frozen=True)
class Geometry:
    """`numbers` are the keywords that `generate_mesh` was given."""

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
    from shapeopt.meshing.entities import entities_in

    dimension = points.shape[1]
    with entities_in(geometry.path, geometry.numbers, dimension) as (entities, plane, scale):
        points = points / scale
        if dimension == 2:
            points = np.insert(points, plane.axis, plane.level, axis=1)
        middles = points[edges].mean(axis=1)
        result = middles.copy()
        faces = entities[dimension - 1]
        carriers = _carriers(points, facets, faces)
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
        for k in np.unique(high[high >= 0]):
            result[high == k] = faces[k].nearest(middles[high == k])
        if dimension == 3:
            # An edge between two faces, or at the rim of the fixed part, follows their curve.
            uses = np.bincount(edge_of[edge_of >= 0], minlength=len(edges))
            ridges = np.flatnonzero((high >= 0) & ((low != high) | (uses == 1)))
            curves = _carriers(points, edges[ridges], entities[1])
            for k in np.unique(curves[curves >= 0]):
                result[ridges[curves == k]] = entities[1][k].nearest(middles[ridges[curves == k]])
    return scale * (np.delete(result, plane.axis, axis=1) if dimension == 2 else result)


def _carriers(points: Floats, simplices: Ints, entities: "list[Entity]") -> Ints:
    """For each simplex, the entity that has its vertices and is nearest its centre, or -1."""
    corners = points[simplices]
    sizes, centres = np.linalg.norm(np.ptp(corners, axis=1), axis=1), corners.mean(axis=1)
    best, least = np.full(len(simplices), -1), 0.5 * sizes
    for k, ((low, high), nearest) in enumerate(entities):
        margin = 0.1 * (high - low).max()
        near = np.flatnonzero(
            ((corners > low - margin) & (corners < high + margin)).all(axis=(1, 2))
        )
        if not len(near):
            continue
        vertices, places = np.unique(simplices[near], return_inverse=True)
        gaps = np.linalg.norm(nearest(points[vertices]) - points[vertices], axis=1)
        on = near[gaps[places.reshape(len(near), -1)].max(axis=1) < _ON * sizes[near]]
        if len(on):
            gaps = np.linalg.norm(nearest(centres[on]) - centres[on], axis=1)
            better = gaps < least[on]
            best[on[better]], least[on[better]] = k, gaps[better]
    return best
