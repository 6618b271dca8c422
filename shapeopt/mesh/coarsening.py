"""Coarser meshes of the same shape, with the same tags and grading."""

from collections.abc import Iterator

import numpy as np

from shapeopt.arrays import Bools, Ints
from shapeopt.geometry.index_rows import exposed_facets
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.meshing.sizes import measured_sizes

# By dimension, how many times longer the edges get. Each mesh has about an eighth of the cells.
_FACTOR = {2: 3.0, 3: 2.0}
# A mesh has to be this many times smaller than the last to be worth its set-up.
_LEAST_SAVING = 2.5
# The share of vertices that are inside when there are about three cells across.
_LEAST_INSIDE = {2: 0.4, 3: 0.15}
# Fewer vertices on the free boundary cannot show its optimum.
_LEAST_FREE = {2: 32, 3: 150}
# Coarse meshes serve for a few steps, and are not worth polishing.
_FAIR_QUALITY = 0.2


def coarser_meshes(data: MeshData, walls: Ints, sliding: Ints, free: int) -> Iterator[MeshData]:
    """Ever coarser ones, for as long as they can stand for the shape.

    `walls` are the facets of all boundaries and interfaces, and `sliding` those that have to stay
    flat. `free` is the number of the design's vertices.
    """
    from shapeopt.meshing.remesher import remesh

    dimension, count = data.dimension, len(data.points)
    sizes, factor = measured_sizes(data.points, data.cells, walls), 1.0
    most = (free / _LEAST_FREE[dimension]) ** (1 / (dimension - 1))
    while (most / factor) ** dimension > _LEAST_SAVING:
        factor = min(factor * _FACTOR[dimension], most)
        coarse = remesh(data, factor * sizes, walls, sliding, good=_FAIR_QUALITY)
        inside = 1 - _on_boundary(coarse).mean()
        if _LEAST_SAVING * len(coarse.points) > count or inside < _LEAST_INSIDE[dimension]:
            return
        yield coarse
        count = len(coarse.points)


def _on_boundary(data: MeshData) -> Bools:
    exposed = exposed_facets(data.cells, data.dimension)
    return np.bincount(exposed.ravel(), minlength=len(data.points)) > 0
