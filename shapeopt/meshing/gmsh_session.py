"""A quiet, repeatable Gmsh session, and the mesh in it."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import count

import numpy as np

from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError
from shapeopt.formats.gmsh_elements import ELEMENT_TYPES
from shapeopt.formats.listing import ElementBlock, Link, RawMesh
from shapeopt.formats.raw_mesh import CleanMesh, clean_mesh

with needed_for("Making a mesh"):
    import gmsh

# Those after the thread counts are Gmsh's defaults, which a user's open session may have changed.
_OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 1,
    "Mesh.SubdivisionAlgorithm": 0,
}


@contextmanager
def gmsh_session(
    options: Mapping[str, float] | None = None,
    source: str = "the geometry",
    remedy: str = "Check the geometry and its mesh sizes",
) -> Iterator[None]:
    """An empty Gmsh model, in which Gmsh's errors become `ShapeoptError`s that name `source`.

    A session that is already open gets its model and options back. Pass options here rather than
    setting them inside, so that they are restored too.
    """
    with ExitStack() as restore:
        if not gmsh.isInitialized():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            restore.callback(gmsh.finalize)
        try:
            for name, value in (_OPTIONS | dict(options or {})).items():
                restore.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
                gmsh.option.setNumber(name, value)
            restore.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
            taken = gmsh.model.list()
            model = next(name for n in count() if (name := f"shapeopt-{n}") not in taken)
            gmsh.model.add(model)
            restore.callback(gmsh.model.remove)
            restore.callback(gmsh.model.setCurrent, model)
            yield
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises nothing more specific.
                raise
            raise ShapeoptError(f"Gmsh failed on {source}: {error}. {remedy}.") from error


def current_mesh(source: str = "The Gmsh model") -> CleanMesh:
    """The mesh of the current model: the cells in physical groups, or all if none is in one."""
    return clean_mesh(current_listing(), source)


def current_listing() -> RawMesh:
    blocks = [block for entity in gmsh.model.getEntities() for block in _blocks(*entity)]
    top = max((block.dimension for block in blocks), default=0)
    if any(block.groups for block in blocks if block.dimension == top):
        blocks = [block for block in blocks if block.groups]
    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    names = [
        (dimension, abs(tag), gmsh.model.getPhysicalName(dimension, tag))
        for dimension, tag in gmsh.model.getPhysicalGroups()
    ]
    points = coordinates.reshape(-1, 3)
    return RawMesh(points, numbers.astype(np.int64), blocks, names, links=list(_links()))


def _links() -> Iterator[Link]:
    for dimension, entity in gmsh.model.getEntities():
        _, copies, originals, _ = gmsh.model.mesh.getPeriodicNodes(dimension, entity)
        if len(copies):
            yield dimension, np.column_stack([copies, originals]).astype(np.int64)


def _blocks(dimension: int, entity: int) -> Iterator[ElementBlock]:
    tags = gmsh.model.getPhysicalGroupsForEntity(dimension, entity)
    groups = tuple(abs(int(tag)) for tag in tags)
    elements = gmsh.model.mesh.getElements(dimension, entity)
    for number, numbers, nodes in zip(*elements, strict=True):
        kind = ELEMENT_TYPES[number].kind if number in ELEMENT_TYPES else f"Gmsh type {number}"
        if len(numbers):
            rows = nodes.astype(np.int64).reshape(len(numbers), -1)
            yield ElementBlock(kind, dimension, rows, numbers.astype(np.int64), groups)
