"""XDMF, as meshio, FEniCS and cashocs write it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.mesh.data import MeshData
from shapeopt.mesh.formats.legend import Legend
from shapeopt.mesh.formats.listing import RawMesh, labelled_blocks
from shapeopt.mesh.formats.shapes import SHAPES, kind_of
from shapeopt.mesh.formats.source import EXPORT_AGAIN, file_bytes
from shapeopt.mesh.formats.tag_arrays import groups_of
from shapeopt.mesh.formats.text_output import table
from shapeopt.mesh.formats.xdmf_grids import COUNTED_CODES, MIXED_CODES, Grid, read_grids
from shapeopt.mesh.index_rows import tagged_facets
from shapeopt.mesh.trees import search_tree

# The tags of "mesh.xdmf" may be in "mesh_boundaries.xdmf" and so on.
_COMPANIONS = ("boundaries", "facets", "facet_region", "subdomains", "physical_region")


def parse_xdmf(content: bytes, source: str) -> RawMesh:
    path, notices = Path(source), list[str]()
    grids = read_grids(content, path, notices)
    meshes = [(grid, grid.points) for grid in grids if grid.points is not None]
    if not meshes:
        raise ShapeoptError(f"{source} has no grid with points and cells. Open the mesh's file.")
    main, points = max(meshes, key=lambda pair: pair[0].dimension)
    if not main.legend.notes() and all(
        SHAPES[kind].dimension == main.dimension for grid in grids for kind, _, _ in grid.parts
    ):
        for companion in (path.with_stem(f"{path.stem}_{name}") for name in _COMPANIONS):
            if companion.is_file():
                grids += read_grids(file_bytes(companion), companion, notices)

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


def xdmf_lines(data: MeshData, target: str) -> Iterator[str]:
    """One grid of cells and tagged facets, with its data inline so that it is a single file."""
    dimension, legend = data.dimension, Legend.of(data)
    facets, facet_groups = tagged_facets(data.facet_groups, dimension)
    references = [
        legend.references(dimension, len(data.cells), data.cell_groups),
        legend.references(dimension - 1, len(facets), facet_groups),
    ]
    elements = [_coded(data.cells, dimension), _coded(facets, dimension - 1)]
    count = len(data.cells) + len(facets)

    def item(number_type: str, *shape: int) -> str:
        sizes = " ".join(map(str, shape))
        return (
            f'<DataItem Format="XML" DataType="{number_type}" Precision="8" Dimensions="{sizes}">'
        )

    yield '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0"><Domain><Grid Name="mesh">'
    maps = "".join(
        f'<map key={quoteattr(name)} dim="{d}">{tag}</map>'
        for d, tag, name in legend.names
        if name.isprintable()
    )
    notes = quoteattr("\n".join(legend.notes()))
    names = escape(f"<main>{maps}</main>")  # As meshio reads them.
    yield f'<Information Name="shapeopt" Value={notes}>{names}</Information>'
    yield f'<Geometry GeometryType="{"XYZ"[:dimension]}">{item("Float", *data.points.shape)}'
    yield from table(data.points)
    yield f'</DataItem></Geometry>\n<Topology TopologyType="Mixed" NumberOfElements="{count}">'
    yield item("Int", sum(rows.size for rows in elements))
    for rows in elements:
        yield from table(rows)
    yield '</DataItem></Topology>\n<Attribute Name="tags" AttributeType="Scalar" Center="Cell">'
    yield item("Int", count)
    yield from table(np.concatenate(references))
    yield "</DataItem></Attribute>\n</Grid></Domain></Xdmf>"


def _coded(rows: Ints, dimension: int) -> Ints:
    width = rows.shape[1]
    code = next(c for c, e in MIXED_CODES.items() if e == (kind_of(dimension, width), width))
    prefix = [code, width] if code in COUNTED_CODES else [code]
    return np.column_stack([np.tile(prefix, (len(rows), 1)), rows])
