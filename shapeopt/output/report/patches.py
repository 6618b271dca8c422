"""Simplices with values at their vertices, and how to cut them and thin them out."""

from dataclasses import dataclass, field

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.trees import search_tree

# The triangles in which a plane meets a tetrahedron that has its first 1, 2 or 3 vertices below
# it. Each corner lies on an edge.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Patch:
    """`exact` says that the cells are the mesh's own, so that their edges are worth drawing."""

    points: Floats
    cells: Ints
    values: dict[str, Floats] = field(default_factory=dict)
    exact: bool = True

    def on(self, vertices: Ints, cells: Ints, exact: bool) -> "Patch":
        values = {name: values[vertices] for name, values in self.values.items()}
        return Patch(self.points[vertices], cells, values, exact)


def bounding_box(*clouds: Floats) -> Floats:
    """The low and the high corner."""
    points = np.concatenate(clouds)
    return np.array([points.min(axis=0), points.max(axis=0)])


def thinning(patch: Patch, most: int, on_rim: Bools | None = None) -> tuple[Ints, Ints, bool]:
    """At most `most` of the vertices, cells over them, and whether these are the mesh's own.

    Vertex clustering (Rossignac and Borrel), here onto the nearest of an even share of the
    vertices, so that the mesh's grading stays. A vertex `on_rim` moves only to another such.
    """
    used, cells = _compacted(patch.cells, len(patch.points))
    if len(used) <= most:
        return used, cells, patch.exact
    points = patch.points[used]
    rim = np.zeros(len(used), bool) if on_rim is None else on_rim[used]
    on_boundary = np.flatnonzero(rim)[_sample(points[rim], most // 4)]
    inside = np.flatnonzero(~rim)[_sample(points[~rim], most - len(on_boundary))]
    kept = np.concatenate([on_boundary, inside])
    clusters = search_tree(points[kept]).query(points)[1]
    if rim.any():
        clusters[rim] = search_tree(points[on_boundary]).query(points[rim])[1]
    cells = clusters[cells]
    corners = np.sort(cells, axis=1)
    whole = (np.diff(corners, axis=1) > 0).all(axis=1)
    keys = np.ravel_multi_index(tuple(corners[whole].T), (most,) * cells.shape[1])
    return used[kept], cells[whole][np.unique(keys, return_index=True)[1]], False


def thinned(patch: Patch, most: int, on_rim: Bools | None = None) -> Patch:
    return patch.on(*thinning(patch, most, on_rim))


def _sample(points: Floats, most: int) -> Ints:
    """Evenly along the leaves of a k-d tree, which leaves neither gaps nor clumps."""
    if len(points) <= most:
        return np.arange(len(points))
    return search_tree(points, leafsize=2).indices[
        np.linspace(0, len(points) - 1, most).astype(int)
    ]


def _compacted(cells: Ints, count: int) -> tuple[Ints, Ints]:
    used = np.zeros(count, bool)
    used[cells] = True
    return np.flatnonzero(used), (np.cumsum(used) - 1)[cells]


def cut(volume: Patch, axis: int, position: float) -> Patch:
    """The section of tetrahedra where the coordinate `axis` equals `position`."""
    height = volume.points[:, axis] - position
    below = (height < 0)[volume.cells].sum(axis=1)
    edges = []
    for count, triangles in _CUTS.items():
        cells = volume.cells[below == count]
        cells = np.take_along_axis(cells, np.argsort(height[cells], axis=1), axis=1)
        edges.append(cells[:, np.array(triangles)].reshape(-1, 2).astype(np.int64))
    keys, corners = np.unique(np.concatenate(edges) @ [len(height), 1], return_inverse=True)
    low, high = np.divmod(keys, len(height))
    share = height[low] / (height[low] - height[high])

    def between(values: Floats) -> Floats:
        return ((1 - share) * values[low].T + share * values[high].T).T

    values = {name: between(values) for name, values in volume.values.items()}
    return Patch(between(volume.points), corners.reshape(-1, 3), values, exact=False)
