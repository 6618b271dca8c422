"""The curves and surfaces of a recipe or a CAD part, as things to project points on."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.environment import needed_for
from shapeopt.formats.cad_files import cad_format, whole_text
from shapeopt.formats.listing import by_label
from shapeopt.geometry.index_rows import label_rows
from shapeopt.geometry.projection import Projection
from shapeopt.meshing.gmsh_session import gmsh_session
from shapeopt.meshing.occ_import import Plane, import_text, plane_of_model, tags_of
from shapeopt.meshing.stl_model import StlPart

with needed_for("Following a geometry"):
    import gmsh

_XY = Plane(2, 0.0)


class Entity(NamedTuple):
    box: Floats
    nearest: Callable[[Floats], Floats]


class Entities(NamedTuple):
    """A 2D mesh lies in `plane`, and a mesh's lengths are `scale` times the geometry's."""

    by_dimension: dict[int, list[Entity]]
    plane: Plane
    scale: float


@contextmanager
def entities_in(path: Path, numbers: Mapping[str, float], dimension: int) -> Iterator[Entities]:
    """What bounds a mesh of this dimension that was generated with these numbers."""
    name = cad_format(path)
    scale = numbers.get("scale", 1.0) if name else 1.0
    if name == "STL":
        yield Entities(_of_stl(StlPart(path, numbers.get("angle"))), _XY, scale)
        return
    with gmsh_session(source=str(path)):
        if name is None:
            for key, value in numbers.items():
                gmsh.parser.setNumber(key, [value])
            gmsh.merge(str(path))
        else:
            import_text(whole_text(path, name), name)
            if len(solids := gmsh.model.getEntities(3)) > 1:
                # Where solids cut each other, the mesh has curves that the file lacks.
                gmsh.model.occ.fragment(solids[:1], solids[1:])
                gmsh.model.occ.synchronize()
        found = {d: [_of_gmsh(d, tag) for tag in tags_of(d)] for d in range(1, dimension)}
        yield Entities(found, (plane_of_model() if name else None) or _XY, scale)


def _of_gmsh(dimension: int, tag: int) -> Entity:
    box = np.reshape(gmsh.model.getBoundingBox(dimension, tag), (2, 3))
    return Entity(box, partial(_nearest, dimension, tag))


def _nearest(dimension: int, tag: int, points: Floats) -> Floats:
    return gmsh.model.getClosestPoint(dimension, tag, points.ravel())[0].reshape(-1, 3)


def _of_stl(part: StlPart) -> dict[int, list[Entity]]:
    def entity(corners: Floats) -> Entity:
        box = np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
        return Entity(box, Projection(corners))

    points, triangles = part.surface.points, part.surface.triangles
    creases, beside = part.surface.creases(part.sheets, part.angle)
    return {
        1: [entity(points[creases[rows]]) for _, rows in by_label(label_rows(beside))],
        2: [entity(points[triangles[rows]]) for _, rows in by_label(part.sheets)],
    }
