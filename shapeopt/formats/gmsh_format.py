"""Reading and writing Gmsh's .msh files."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.gmsh_elements import type_number
from shapeopt.formats.gmsh_parser import NO_REGION, parse_gmsh
from shapeopt.formats.groups import unused_tag
from shapeopt.formats.listing import ElementBlock
from shapeopt.formats.periodic import periodic_lines
from shapeopt.formats.raw_mesh import clean_mesh
from shapeopt.formats.source import file_bytes
from shapeopt.formats.text_output import table, write_lines
from shapeopt.geometry.index_rows import group_combinations, tagged_facets
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.periodicity import sides_of


def read_gmsh(path: Path) -> MeshData:
    """Read format 2.x, 4.0 or 4.1, as text or binary."""
    return clean_mesh(parse_gmsh(file_bytes(path), str(path)), str(path))


def write_gmsh(data: MeshData, path: Path) -> None:
    write_lines(path, gmsh_lines(data, str(path)))


def _check_groups(data: MeshData, target: str) -> None:
    for tag in [*data.facet_groups, *data.cell_groups]:
        if not 0 <= tag < 2**31:
            raise ShapeoptError(
                f"Cannot write {target}: Gmsh has no tag {tag}. Renumber the group."
            )
    for name in [*data.names.facets, *data.names.cells]:
        if set(name) & set('"\r\n'):
            raise ShapeoptError(
                f"Cannot write {target}: the name {name!r} has a quote or a line break. Rename it."
            )


def _all_cells_grouped(data: MeshData) -> MeshData:
    """Gmsh saves only what is in a group, and meshio cannot read a file with anything else."""
    grouped = np.zeros(len(data.cells), bool)
    for members in data.cell_groups.values():
        grouped[members] = True
    if grouped.all():
        return data
    tag = unused_tag([*data.cell_groups, *data.facet_groups])
    return replace(
        data,
        cell_groups=data.cell_groups | {tag: np.flatnonzero(~grouped)},
        names=replace(data.names, cells=data.names.cells | {NO_REGION: tag}),
    )


def _entities(
    rows: Ints, groups: dict[int, Ints], dimension: int, first_number: int
) -> list[ElementBlock]:
    """Gmsh puts whole entities in groups, so each combination of groups becomes one."""
    labels, combinations = group_combinations(len(rows), groups)
    members = (np.flatnonzero(labels == label) for label in range(len(combinations)))
    return [
        ElementBlock("", dimension, rows[chosen] + 1, chosen + first_number, tags)
        for chosen, tags in zip(members, combinations, strict=True)
    ]


def gmsh_lines(data: MeshData, target: str) -> Iterator[str]:
    """Format 4.1 as text. Reading it gives the same points and cells in the same order."""
    _check_groups(data, target)
    data, dimension = _all_cells_grouped(data), data.dimension
    points = np.pad(data.points, ((0, 0), (0, 3 - dimension)))
    # Firedrake and meshio see only an entity's first group, so a facet is listed for each group.
    entities: list[ElementBlock] = []
    facet_count = 0
    for tag, rows in sorted(data.facet_groups.items()):
        facets = tagged_facets({tag: rows}, dimension)[0]
        entities += _entities(facets, {tag: np.arange(len(facets))}, dimension - 1, facet_count + 1)
        facet_count += len(facets)
    entities += _entities(data.cells, data.cell_groups, dimension, facet_count + 1)
    yield "$MeshFormat\n4.1 0 8\n$EndMeshFormat"

    names = [f'{dimension - 1} {tag} "{name}"' for name, tag in data.names.facets.items()]
    names += [f'{dimension} {tag} "{name}"' for name, tag in data.names.cells.items()]
    if names:
        yield from ["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames"]

    yield "$Entities"
    # A periodic side may span several groups or none, so it gets an entity without elements.
    sides = [side for side in sides_of(data) if len(side.originals)]
    empty = [ElementBlock("", dimension - 1, r + 1, r[:0, 0]) for side in sides for r in side[1:]]
    listed = sorted(enumerate(entities + empty, 1), key=lambda pair: pair[1].dimension)
    yield _line(*(sum(block.dimension == d for _, block in listed) for d in range(4)))
    for entity, block in listed:
        corners = points[block.nodes.ravel() - 1]
        box = [*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist()]
        yield _line(entity, *box, len(block.groups), *block.groups, 0)
    yield "$EndEntities"

    yield f"$Nodes\n1 {len(points)} 1 {len(points)}"
    yield _line(dimension, len(entities), 0, len(points))
    yield from map(str, range(1, len(points) + 1))
    yield from table(points)
    yield "$EndNodes"

    total = facet_count + len(data.cells)
    yield f"$Elements\n{len(entities)} {total} 1 {total}"
    for entity, block in enumerate(entities, 1):
        count, node_count = block.nodes.shape
        yield _line(block.dimension, entity, type_number(block.dimension, node_count), count)
        yield from table(block.numbers, block.nodes)
    yield "$EndElements"
    if sides:
        yield from periodic_lines(sides, len(entities) + 1)


def _line(*numbers: float) -> str:
    return " ".join(map(str, numbers))
