"""A boundary on its own: ordered points in 2D, STL in 3D."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.formats.text_output import table, write_lines
from shapeopt.geometry.surface import Surface, neighbours


def write_outline(surface: Surface, path: Path) -> None:
    """The facets of `surface` face out of the mesh."""
    suffix = path.suffix.lower()
    suffixes = (".stl",) if surface.dimension == 2 else (".csv", ".dat", ".txt")
    if suffix not in suffixes:
        raise ShapeoptError(
            f"Cannot write {path}: the boundary of a {surface.dimension + 1}D mesh is written as "
            f"{' or '.join(suffixes)}. Change the suffix."
        )
    if suffix == ".stl":
        write_lines(path, _stl_lines(surface))
    else:
        write_lines(path, (_csv_lines if suffix == ".csv" else _plain_lines)(curves_of(surface)))


def curves_of(surface: Surface) -> list[Floats]:
    """The points along each piece of a polyline. A closed piece ends with its first point."""
    onward = defaultdict(list)
    for start, end in surface.facets.tolist():
        onward[start].append(end)
    leaving, arriving = (np.bincount(v, minlength=len(surface.points)) for v in surface.facets.T)
    curves = []
    for start in [*np.flatnonzero(leaving > arriving).tolist(), *sorted(onward)]:
        chain = [start]
        while onward[chain[-1]]:
            chain.append(onward[chain[-1]].pop())
        if len(chain) > 1:
            curves.append(surface.points[chain])
    return curves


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
