"""Meshing a CAD part: a STEP, IGES, BREP or STL file."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError, place_in_words, require_number
from shapeopt.formats.checked_mesh import CheckedMesh, check_mesh
from shapeopt.formats.gmsh_elements import type_number
from shapeopt.formats.listing import Name, RawMesh
from shapeopt.geometry.crossing import crossing_facets
from shapeopt.geometry.quality import signed_quality
from shapeopt.meshing.gmsh_session import current_listing, gmsh_session
from shapeopt.meshing.isolation import run_isolated
from shapeopt.meshing.model import Model, Sizing
from shapeopt.meshing.occ_import import plane_of_model
from shapeopt.meshing.occ_model import add_cad_to_gmsh
from shapeopt.meshing.stl_model import StlPart

with needed_for("Making a mesh"):
    import gmsh

_MOST_CELLS = 2e7
# About how many of Gmsh's simplices fill a square or cube of their size, by dimension.
_CELLS_PER_CUBE = {1: 1, 2: 2.3, 3: 4.7}
# Bends then stay below the feature angle, so that a run does not take them for corners.
_EDGES_PER_TURN = 12
_SMALLEST_SHARE = 0.2
# Chords are then within 0.06% of their arc's radius.
_FINE_EDGES_PER_TURN = 90
_EXPORT = "Check the part in a CAD program, and export it again"
# A cell of a lower quality is flat, or poor.
_FLAT, _POOR = 1e-4, 0.1
# Without a size, these shares of the part's extent are tried in turn.
_PREVIEW_SHARES = (1 / 20, 1 / 40, 1 / 80)


class MeshedPart(NamedTuple):
    mesh: CheckedMesh
    size: float


class _TooCoarse(ShapeoptError):
    """A failure that a smaller size may mend."""


def mesh_part(
    path: Path, name: str, numbers: Mapping[str, float], *, preview: bool = False
) -> MeshedPart:
    """Mesh a file of the format `name`. A `preview` needs no size, and then gets a coarse one."""
    known = ["size", "scale", *(["angle"] if name == "STL" else [])]
    for key, value in numbers.items():
        if key not in known:
            raise ShapeoptError(
                f"{path} is {name} geometry, which takes no {key!r}. Use one of: "
                f"{', '.join(known)}."
            )
        require_number(f"{path}: {key}", value, above=0, most=180 if key == "angle" else np.inf)
    if "size" not in numbers and not preview:
        raise ShapeoptError(
            f"{path} is {name} geometry, which needs a cell size. Give size=..., a length. The "
            "command `shapeopt mesh` shows how large the part is."
        )
    given = {key: float(value) for key, value in numbers.items()}
    raw, size = run_isolated(_mesh, path, name, given, task=f"Meshing {path}")
    return MeshedPart(check_mesh(raw, str(path)), size)


def part_triangles(path: Path, name: str) -> tuple[Floats, Ints]:
    """Points and triangles that follow a solid's faces closely, or else cover a plane part."""
    return run_isolated(_triangles, path, name, task=f"Meshing {path}")


def _triangles(path: Path, name: str) -> tuple[Floats, Ints]:
    with gmsh_session(source=str(path), remedy=_EXPORT):
        model = add_cad_to_gmsh(path, name)
        extent = float(np.ptp(model.box, axis=0).max())
        gmsh.option.setNumber("Mesh.MeshSizeMax", extent / 20)
        gmsh.option.setNumber("Mesh.MeshSizeMin", extent / 400)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _FINE_EDGES_PER_TURN)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(2)
        points, triangles = _simplices(2)
        plane = plane_of_model() if model.dimension == 2 else None
    return points if plane is None else np.delete(points, plane.axis, axis=1), triangles


def _mesh(path: Path, name: str, numbers: dict[str, float]) -> tuple[RawMesh, float]:
    if "size" not in numbers:
        for share in _PREVIEW_SHARES[:-1]:
            try:
                return _mesh_once(path, name, numbers, share)
            except _TooCoarse:
                continue  # The last attempt reports the fault.
    return _mesh_once(path, name, numbers, _PREVIEW_SHARES[-1])


def _mesh_once(
    path: Path, name: str, numbers: dict[str, float], share: float
) -> tuple[RawMesh, float]:
    source, scale = str(path), numbers.get("scale", 1.0)
    with gmsh_session(source=source, remedy=_EXPORT):
        stl = StlPart(path, numbers.get("angle")) if name == "STL" else None
        model = stl.add_to_gmsh() if stl else add_cad_to_gmsh(path, name)
        plane = plane_of_model() if model.dimension == 2 else None
        extent = float(np.ptp(model.box, axis=0).max())
        size = numbers.get("size", float(f"{share * extent * scale:.2g}"))
        notices = [*model.notices, *_check_size(model, size, scale, extent, source)]
        names = _add_groups(model)
        try:
            _generate(model, stl, min(size / scale, extent), scale)
            notices += _check_quality(model.dimension, size, scale)
        except ShapeoptError as fault:
            raise _TooCoarse(
                f"{source} cannot be meshed at the size {size:g}: {fault}. If the part is thin or "
                "finely detailed, give a smaller size. Otherwise repair it, and unite solids that "
                "overlap."
            ) from fault
        raw = current_listing()
    if plane is not None:
        raw.points[:, plane.axis] = plane.level
    return replace(raw, points=scale * raw.points, names=names, notices=notices), size


def _check_size(model: Model, size: float, scale: float, extent: float, source: str) -> list[str]:
    top, across = model.dimension, f"the part is {extent * scale:.3g} across"
    with np.errstate(over="ignore"):
        per_length = np.float64(scale) / size
        cells = _CELLS_PER_CUBE[top] * model.measure * per_length**top
        cells += _CELLS_PER_CUBE[top - 1] * model.boundary_measure * per_length ** (top - 1)
    if cells > _MOST_CELLS:
        raise ShapeoptError(
            f"{source}: the size {size:g} would make about {cells:.1g} cells, since {across}. "
            "Give a larger size. STEP and IGES files are measured in millimetres."
        )
    return [f"the size is {size:g}, but {across}"] if size > extent * scale else []


def _add_groups(model: Model) -> list[Name]:
    """The names do not pass through Gmsh. A body that has a namesake gets a number after it."""
    names, seen = [], Counter[tuple[int, str]]()
    for dimension, groups in enumerate((model.faces, model.regions), model.dimension - 1):
        for tag, name, entities in groups:
            gmsh.model.addPhysicalGroup(dimension, entities, tag)
            seen[dimension, name] += 1
            if name:
                copy = seen[dimension, name]
                names.append((dimension, tag, name if copy == 1 else f"{name} ({copy})"))
    return names


def _generate(model: Model, stl: StlPart | None, largest: float, scale: float) -> None:
    sizing = Sizing(_SMALLEST_SHARE * largest, largest, 2 * np.pi / _EDGES_PER_TURN)
    gmsh.option.setNumber("Mesh.MeshSizeMax", sizing.largest)
    gmsh.option.setNumber("Mesh.MeshSizeMin", sizing.smallest)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0 if stl else _EDGES_PER_TURN)
    gmsh.option.setNumber("Mesh.MinimumCirclePoints", _EDGES_PER_TURN)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    if stl:
        stl.mesh_surface(sizing)
    else:
        _fill(2)
    if model.dimension == 3:
        # Gmsh may hang on a surface that crosses itself, or fill two solids that overlap.
        points, triangles = _simplices(2)
        if len(pairs := crossing_facets(points, triangles, np.arange(len(triangles)))):
            place = scale * points[triangles[pairs[0, 0]]].mean(axis=0)
            where = place_in_words(place.tolist(), scale * largest / 10)
            raise ShapeoptError(f"its surface crosses itself near {where}")
        _fill(3)
    # Gmsh can give up on a face or a solid with no more than a warning.
    for tag, _, entities in model.regions:
        if not all(len(gmsh.model.mesh.getElementTypes(model.dimension, e)) for e in entities):
            raise ShapeoptError(f"Gmsh leaves region {tag} without cells")


def _fill(dimension: int) -> None:
    try:
        gmsh.model.mesh.generate(dimension)
    except Exception as error:  # Gmsh raises nothing more specific.
        raise ShapeoptError(f"Gmsh says {str(error).strip()!r}") from error


def _check_quality(dimension: int, size: float, scale: float) -> list[str]:
    points, cells = _simplices(dimension)
    if dimension == 2:
        points = np.delete(points, np.ptp(points[cells], axis=(0, 1)).argmin(), axis=1)
    quality = np.abs(signed_quality(points, cells))
    where = place_in_words(
        (scale * points[cells[quality.argmin()]].mean(axis=0)).tolist(), size / 10
    )
    if quality.min() < _FLAT:
        raise ShapeoptError(f"a cell near {where} is flat")
    poor = (
        f"its worst cell, near {where}, has a quality of only {quality.min():.2g}; give a smaller "
        "size, or take the thin feature there out of the part"
    )
    return [poor] if quality.min() < _POOR else []


def _simplices(dimension: int) -> tuple[Floats, Ints]:
    """The model's points by their numbers, and its triangles or tetrahedra."""
    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points = np.zeros((int(numbers.max()) + 1, 3))
    points[numbers] = coordinates.reshape(-1, 3)
    nodes = gmsh.model.mesh.getElementsByType(type_number(dimension, dimension + 1))[1]
    return points, nodes.astype(np.int64).reshape(-1, dimension + 1)
