"""How a file's cells meet, with the faults that would leave holes or overlaps in the domain."""

from itertools import combinations

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.shapes import GAP, by_width, cell_facets, distinct, stacked
from shapeopt.geometry.index_rows import find_rows, row_keys


class Adjacency:
    """`exterior` holds the facets that have one cell. `signs` are the cells' orientations."""

    def __init__(self, points: Floats, cells: Ints, signs: Floats, source: str) -> None:
        self._points, self._source = points, source
        self._facets, owners = cell_facets(cells, points.shape[1])
        keys = row_keys(self._facets)
        order = np.argsort(keys)
        same = np.diff(keys[order]) == 0
        self._refuse(
            order[2:][same[1:] & same[:-1]],
            "more than two cells share the facet {}, so they overlap. Remove the doubled surface "
            "or volume and mesh again",
        )
        first, second = order[:-1][same], order[1:][same]
        side = _runs_forward(self._facets) == (signs[owners] > 0)
        self._refuse(
            first[side[first] == side[second]],
            "the two cells at the facet {} lie on the same side of it, so they overlap. Check the "
            "coordinates there, or mesh again",
        )
        alone = np.ones(len(keys), bool)
        alone[first] = alone[second] = False
        self.exterior = self._facets[alone]
        self._check_quadrilateral_faces(np.flatnonzero(alone))

    def holds(self, facets: Ints) -> Bools:
        """For each row, whether it is a facet of some cell."""
        touched = np.zeros(len(self._points) + 1, bool)
        touched[facets] = touched[GAP] = True
        table = stacked([facets, self._facets[touched[self._facets].all(axis=1)]])
        return find_rows(table[: len(facets)], table[len(facets) :]) >= 0

    def doubled_points(self) -> Floats:
        """Where several boundary vertices are in the same place."""
        vertices = distinct(self.exterior[self.exterior != GAP])
        places, copies = np.unique(self._points[vertices], axis=0, return_counts=True)
        return places[copies > 1]

    def _check_quadrilateral_faces(self, places: Ints) -> None:
        parts = {rows.shape[1]: (places[at], rows) for at, rows in by_width(self.exterior)}
        if 3 in parts and 4 in parts:
            halves = parts[4][1][:, list(combinations(range(4), 3))].reshape(-1, 3)
            self._refuse(
                parts[3][0][find_rows(parts[3][1], halves) >= 0],
                "the triangular face {} lies against a quadrilateral one. Mesh with pyramids "
                "between them, or with tetrahedra only",
            )

    def _refuse(self, places: Ints, message: str) -> None:
        if len(places):
            facet = self._facets[places.min()]
            corners = f"with corners {self._points[facet[facet != GAP]].tolist()}"
            raise ShapeoptError(f"{self._source}: {message.format(corners)}.")


def _runs_forward(facets: Ints) -> Bools:
    """A property of each facet that changes when the facet is turned over, and only then."""
    forward = np.empty(len(facets), bool)
    for places, rows in by_width(facets):
        rises = rows < np.roll(rows, -1, axis=1)
        if rows.shape[1] == 2:
            forward[places] = rises[:, 0]
        elif rows.shape[1] == 3:
            forward[places] = rises.sum(axis=1) == 2
        else:
            each, lowest = np.arange(len(rows)), rows.argmin(axis=1)
            forward[places] = rows[each, (lowest + 1) % 4] < rows[each, lowest - 1]
    return forward
