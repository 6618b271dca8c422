"""What is in a mesh file, counted before any conversion. It needs no Firedrake."""

from collections.abc import Iterator
from typing import NotRequired, TypedDict

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.formats.checked_mesh import CheckedMesh
from shapeopt.formats.listing import by_label
from shapeopt.formats.raw_mesh import cell_counts, convert_mesh
from shapeopt.formats.shapes import SHAPES
from shapeopt.formats.splitting import split_facets
from shapeopt.geometry.index_rows import components, find_rows
from shapeopt.geometry.quality import signed_quality
from shapeopt.geometry.surface import neighbours

_PIECES_SHOWN = 10


class BoundaryFacts(TypedDict):
    tag: int | None
    name: str | None
    facets: int


class RegionFacts(TypedDict):
    tag: int
    name: str | None
    cells: int


class PieceFacts(TypedDict):
    facets: int
    low: list[float]
    high: list[float]


class MeshFacts(TypedDict):
    """What `shapeopt mesh --json` prints."""

    format: str
    dimension: int
    vertices: int
    used_vertices: int
    cells: int
    cell_types: dict[str, int]
    measure: float
    quality: dict[str, float]
    boundaries: list[BoundaryFacts]
    regions: list[RegionFacts]
    pieces: list[PieceFacts]
    notices: list[str]
    size: NotRequired[float]


def boundaries_of(mesh: CheckedMesh) -> list[tuple[int | None, str | None, Ints]]:
    """The tag, name and facets of each boundary, and last the exterior facets without a tag."""
    names = {tag: name for name, tag in mesh.names.facets.items()}
    groups = sorted(mesh.facet_groups.items())
    tagged = np.concatenate([mesh.exterior[:0], *(facets for _, facets in groups)])
    rest = mesh.exterior[find_rows(mesh.exterior, tagged) < 0]
    found = [(tag, names.get(tag), facets) for tag, facets in groups]
    return [*found, *([(None, None, rest)] if len(rest) else [])]


def describe(file_format: str, mesh: CheckedMesh) -> MeshFacts:
    """Plain values, fit for JSON. The quality is that of the cells that `read_mesh` gives."""
    converted = convert_mesh(mesh)
    quality = np.abs(signed_quality(converted.points, converted.cells))
    region_names = {tag: name for name, tag in mesh.names.cells.items()}
    return {
        "format": file_format,
        "dimension": mesh.dimension,
        "vertices": mesh.node_count,
        "used_vertices": len(mesh.points),
        "cells": len(mesh.cells),
        "cell_types": cell_counts(mesh),
        "measure": float(np.abs(mesh.simplices.volumes).sum()),
        "quality": {"min": float(quality.min()), "mean": float(quality.mean())},
        "boundaries": [
            {"tag": tag, "name": name, "facets": len(facets)}
            for tag, name, facets in boundaries_of(mesh)
        ],
        "regions": [
            {"tag": tag, "name": region_names.get(tag), "cells": len(cells)}
            for tag, cells in sorted(mesh.cell_groups.items())
        ],
        "pieces": _pieces(mesh),
        "notices": [*converted.notices, *(["it has periodic boundaries"] if mesh.links else [])],
    }


def _pieces(mesh: CheckedMesh) -> list[PieceFacts]:
    """The connected pieces of the exterior, each with its bounding box."""
    facets, parents = split_facets(mesh.exterior)
    pieces: list[PieceFacts] = []
    for _, members in by_label(components(len(facets), *neighbours(facets)[0].T)):
        corners = mesh.points[facets[members].ravel()]
        low, high = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
        pieces.append({"facets": len(np.unique(parents[members])), "low": low, "high": high})
    return pieces


def description_lines(facts: MeshFacts) -> Iterator[str]:
    def row(label: str, text: object) -> str:
        return f"{label:12}{text}"

    def point(coordinates: list[float]) -> str:
        return f"({', '.join(f'{x:.6g}' for x in coordinates)})"

    unused = facts["vertices"] - facts["used_vertices"]
    yield row("format", f"{facts['format']}, {facts['dimension']}D")
    if "size" in facts:
        yield row("size", f"{facts['size']:g}")
    yield row(
        "vertices", f"{facts['vertices']}" + f" ({unused} are no cell's corner)" * bool(unused)
    )
    yield row("cells", ", ".join(f"{n} {SHAPES[k].plural}" for k, n in facts["cell_types"].items()))
    yield row("area" if facts["dimension"] == 2 else "volume", f"{facts['measure']:.10g}")
    yield row(
        "quality", "worst {min:.3g}, mean {mean:.3g} (1 is regular)".format(**facts["quality"])
    )
    for k, boundary in enumerate(facts["boundaries"]):
        label = group_label(boundary["tag"], boundary["name"])
        yield row("" if k else "boundaries", f"{label}: {boundary['facets']} facets")
    for k, region in enumerate(facts["regions"]):
        label = group_label(region["tag"], region["name"])
        yield row("" if k else "regions", f"{label}: {region['cells']} cells")
    for k, piece in enumerate(facts["pieces"][:_PIECES_SHOWN]):
        box = f"{point(piece['low'])} to {point(piece['high'])}"
        yield row("" if k else "pieces", f"{piece['facets']} facets, from {box}")
    if len(facts["pieces"]) > _PIECES_SHOWN:
        yield row("", f"and {len(facts['pieces']) - _PIECES_SHOWN} more")
    for notice in facts["notices"]:
        yield row("notice", notice)


def group_label(tag: int | None, name: str | None) -> str:
    return "untagged" if tag is None else f"{tag} {name!r}" if name else str(tag)
