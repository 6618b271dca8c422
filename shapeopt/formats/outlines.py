"""A boundary on its own: ordered points, STEP or DXF in 2D, and STL in 3D."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError, require_number
from shapeopt.formats.step_output import UNITS, step_lines
from shapeopt.formats.text_output import table, write_lines
from shapeopt.geometry.index_rows import group_combinations
from shapeopt.geometry.outline import chains_of, fit_outline
from shapeopt.geometry.surface import Surface, neighbours

_SUFFIXES = {1: (".step", ".stp", ".dxf", ".csv", ".dat", ".txt"), 2: (".stl",)}


def write_outline(
    surface: Surface,
    path: Path,
    groups: dict[int, Ints],
    names: dict[str, int],
    *,
    tolerance: float | None,
    unit: str,
) -> list[str]:
    """The facets of `surface` face out of the mesh. Returns what the user should know."""
    suffix, suffixes = path.suffix.lower(), _SUFFIXES[surface.dimension]
    if suffix not in suffixes:
        raise ShapeoptError(
            f"Cannot write {path}: the boundary of a {surface.dimension + 1}D mesh is written as "
            f"{' or '.join(suffixes)}. Change the suffix."
        )
    if tolerance is not None:
        require_number("The tolerance", tolerance, above=0)
    if not isinstance(unit, str) or unit not in UNITS:
        raise ShapeoptError(f"The unit is {unit!r}. Use one of: {', '.join(UNITS)}.")
    if suffix in (".step", ".stp", ".dxf"):
        return _write_splines(surface, path, groups, names, tolerance, unit)
    if suffix == ".stl":
        write_lines(path, _stl_lines(surface))
    else:
        write_lines(path, (_csv_lines if suffix == ".csv" else _plain_lines)(curves_of(surface)))
    return []


def _write_splines(
    surface: Surface,
    path: Path,
    groups: dict[int, Ints],
    names: dict[str, int],
    tolerance: float | None,
    unit: str,
) -> list[str]:
    patches, tags = group_combinations(len(surface.facets), groups)
    # Of several named groups, the smallest says most.
    ranked = sorted((len(groups[tag]), name, tag) for name, tag in names.items() if tag in groups)
    labels = [next((name for _, name, tag in ranked if tag in own), "") for own in tags]
    chains = fit_outline(surface, patches, tolerance)
    sides = [side for chain in chains for side in chain.sides]
    note = f"Within {1.01 * max(side.deviation for side in sides):.3g} {unit} of the mesh"
    if path.suffix.lower() == ".dxf":
        from shapeopt.formats.dxf import write_dxf

        write_dxf(sides, labels, unit, note, path)
    else:
        write_lines(path, step_lines(chains, labels, unit, note, path.stem))
    bulge = max(side.bulge for side in sides)
    if tolerance is None or tolerance >= bulge / 2:
        return []
    return [
        f"a smooth curve through the vertices is up to {bulge:.2g} from the mesh's edges, so to "
        f"stay within {tolerance:g} the splines bend at each vertex; refine the mesh, or allow more"
    ]


def curves_of(surface: Surface) -> list[Floats]:
    """The points along each piece of a polyline. A closed piece ends with its first point."""
    return [surface.points[vertices] for vertices, _ in chains_of(surface)]


def _csv_lines(curves: list[Floats]) -> Iterator[str]:
    yield "x,y,piece"
    for piece, curve in enumerate(curves):
        yield from table(curve, np.full(len(curve), piece), separator=",")


def _plain_lines(curves: list[Floats]) -> Iterator[str]:
    for piece, curve in enumerate(curves):
        if piece:
            yield ""
        yield from table(curve)


def _stl_lines(surface: Surface) -> Iterator[str]:
    corners, normals = surface.points[surface.facets], surface.area_normals
    closed = 2 * len(neighbours(surface.facets)[0]) == surface.facets.size
    if closed and ((corners[:, 0] - surface.points[0]) * normals).sum() < 0:
        # Round a hole in the mesh, the solid that STL describes is the hole.
        corners, normals = corners[:, ::-1], -normals
    yield "solid boundary"
    rows = [table(normals / surface.areas[:, None]), *(table(corners[:, k]) for k in range(3))]
    for normal, *vertices in zip(*rows, strict=True):
        yield f"facet normal {normal}\n outer loop"
        yield from (f"  vertex {vertex}" for vertex in vertices)
        yield " endloop\nendfacet"
    yield "endsolid boundary"
