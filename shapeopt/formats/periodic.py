"""Gmsh's periodic boundaries: its $Periodic section, and the matches that the section implies."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shapeopt.formats.listing import Link
from shapeopt.formats.sections import Section
from shapeopt.formats.text_output import table
from shapeopt.geometry.index_rows import exposed_facets
from shapeopt.geometry.mesh_data import MeshData, TagNames
from shapeopt.geometry.periodicity import (
    Sides,
    distinct_matches,
    fitted_match,
    is_translation,
    matched_sides,
    on_sides,
)


def parse_links(section: Section, version: float) -> list[Link]:
    """The maps are skipped, since the nodes tell them. Before 4.1, -1 announces one."""
    recent, links = version > 4, []
    for _ in range(section.count() if recent else int(section.integers(1)[0])):
        dimension = int(section.integers(3)[0])
        count = section.count()
        if recent or count < 0:
            section.floats(count if recent else 16)
            count = section.count()
        pairs = section.integers(2 * count, "size" if recent else "int")
        links.append((dimension, pairs.reshape(-1, 2)))
    return links


def with_matches(data: MeshData, links: list[Link]) -> tuple[TagNames, str]:
    """The mesh's names with the matches of its outer boundary, and what forbids joining them."""
    outer, matches, declared = exposed_facets(data.cells, data.dimension), [], []
    for dimension, pairs in links:
        facets = np.isin(outer, pairs[:, 0]).all(axis=1)
        # Early versions of Gmsh leave out a side's rim, and so may list no whole facet.
        on_boundary = facets.any() or (len(pairs) and np.isin(pairs, outer).all())
        if dimension == data.dimension - 1 and on_boundary:
            matches.append(fitted_match(data.points[pairs[:, 1]], data.points[pairs[:, 0]]))
            declared.append(facets)
    sides = matched_sides(data.points, outer, distinct_matches(matches))
    matches = [side.match.tolist() for side in sides if len(side.originals)]
    found, fault = on_sides(outer, sides), ""
    if (np.any(declared, axis=0) & ~found).any():
        fault = "the facets of its periodic sides do not match"
    elif not matches:
        fault = "its periodic parts are not on its boundary"
    elif not all(map(is_translation, matches)):
        fault = "its sides are turned or mirrored copies, and only translations can be joined"
    elif not np.isin(outer[found], np.concatenate([pairs for _, pairs in links])).all():
        fault = "a part of its boundary lies on another a period away, but is not periodic"
    return replace(data.names, matches=matches), fault


def periodic_lines(sides: list[Sides], first_entity: int) -> Iterator[str]:
    """The section in format 4.1. Each pair of sides takes two entities, from that number on."""
    yield f"$Periodic\n{len(sides)}"
    for k, (match, originals, copies) in enumerate(sides):
        dimension, entity, affine = len(match), first_entity + 2 * k, np.eye(4)
        affine[:dimension, [*range(dimension), 3]] = match
        pairs = np.unique(np.column_stack([copies.ravel(), originals.ravel()]), axis=0)
        yield f"{dimension - 1} {entity + 1} {entity}"
        yield " ".join(map(str, [16, *affine.ravel().tolist()]))
        yield str(len(pairs))
        yield from table(pairs + 1)
    yield "$EndPeriodic"
