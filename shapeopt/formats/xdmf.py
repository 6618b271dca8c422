"""Reading XDMF, as meshio, FEniCS and cashocs write it."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.companions import OF_CELLS, OF_FACETS, named_companions
from shapeopt.formats.listing import RawMesh, labelled_blocks
from shapeopt.formats.shapes import SHAPES
from shapeopt.formats.source import EXPORT_AGAIN, file_bytes
from shapeopt.formats.tag_arrays import groups_of
from shapeopt.formats.xdmf_grids import Grid, read_grids
from shapeopt.geometry.trees import search_tree


def parse_xdmf(
    content: bytes, source: str, *, companions: bool = True, mesh_points: Floats | None = None
) -> RawMesh:
    """A file of tags may have no points, and then refers to `mesh_points`."""
    path, notices = Path(source), list[str]()
    grids = _with_points(read_grids(content, path, notices), mesh_points)
    meshes = [(grid, grid.points) for grid in grids if grid.points is not None]
    if not meshes:
        raise ShapeoptError(f"{source} has no grid with points and cells. Open the mesh's file.")
    main, points = max(meshes, key=lambda pair: pair[0].dimension)
    dimensions = {SHAPES[kind].dimension for grid in grids for kind, _, _ in grid.parts}
    if companions and not main.legend.notes() and dimensions <= {main.dimension}:
        for companion in named_companions(path, OF_FACETS + OF_CELLS):
            grids += _with_points(read_grids(file_bytes(companion), companion, notices), None)

    blocks, names = [], []
    first = 0
    for grid in grids:
        names += grid.legend.names
        for kind, nodes, numbers in grid.parts:
            dimension = SHAPES[kind].dimension
            groups = partial(groups_of, dimension=dimension, top=main.dimension, legend=grid.legend)
            nodes = nodes if grid is main else _on_mesh(grid, nodes, points)
            blocks += labelled_blocks(kind, nodes, first + numbers, grid.tags[numbers], groups)
        first += len(grid.tags)
    return RawMesh(points, np.arange(len(points)), blocks, names, notices=notices)


def _with_points(grids: list[Grid], otherwise: Floats | None) -> list[Grid]:
    """A grid without points uses those of the mesh in its own file, if that has one."""
    meshes = [grid for grid in grids if grid.points is not None]
    points = max(meshes, key=lambda grid: grid.dimension).points if meshes else otherwise
    return [replace(grid, points=points) if grid.points is None else grid for grid in grids]


def _on_mesh(grid: Grid, nodes: Ints, points: Floats) -> Ints:
    """The nodes of a second grid as the mesh numbers them."""
    if grid.points is None or np.array_equal(grid.points, points, equal_nan=True):
        return nodes
    if nodes.min() < 0 or nodes.max() >= len(grid.points):
        raise ShapeoptError(f"{grid.place} uses a node that is not defined. {EXPORT_AGAIN}")
    own, known = (np.pad(p, ((0, 0), (0, 3 - p.shape[1]))) for p in (grid.points, points))
    if len(known) and (np.abs(own) < 1e50).all() and (np.abs(known) < 1e50).all():
        gaps, nearest = search_tree(known).query(own[nodes])
        if gaps.max() <= 1e-12 * np.abs(known).max():
            return nearest
    raise ShapeoptError(
        f"{grid.place} has points that are not in the first mesh, and several meshes or pieces "
        "are not supported. Export one mesh, and its tags from that same mesh."
    )
