"""Writing XDMF: one grid of cells and tagged facets."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import escape, quoteattr

import h5py
import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.atomic import replacing
from shapeopt.formats.legend import Legend
from shapeopt.formats.shapes import kind_of
from shapeopt.formats.text_output import table, write_lines
from shapeopt.formats.xdmf_grids import COUNTED_CODES, MIXED_CODES
from shapeopt.geometry.index_rows import tagged_facets
from shapeopt.geometry.mesh_data import MeshData

# VTK's XML parser takes 10 MB of text at most, and a number has up to 25 characters.
MOST_INLINE_NUMBERS = 350_000

# Each array is a stack of tables.
Arrays = dict[str, list[Floats | Ints]]


def write_xdmf(data: MeshData, path: Path, notices: list[str]) -> None:
    """A small mesh is a single file. A large one has its arrays in an HDF5 file beside it."""
    dimension, legend = data.dimension, Legend.of(data)
    facets, facet_groups = tagged_facets(data.facet_groups, dimension)
    arrays: Arrays = {
        "points": [data.points],
        "elements": [_coded(data.cells, dimension), _coded(facets, dimension - 1)],
        "tags": [
            legend.references(dimension, len(data.cells), data.cell_groups),
            legend.references(dimension - 1, len(facets), facet_groups),
        ],
    }
    if sum(part.size for parts in arrays.values() for part in parts) <= MOST_INLINE_NUMBERS:
        write_lines(path, _lines(arrays, legend, None))
        return
    # "mesh.h5" may be the user's own file, and readers split the name at colons and spaces.
    heavy = path.with_name(f"{quote(path.name, errors='surrogateescape')}.h5")
    with replacing(path) as light_scratch, replacing(heavy) as heavy_scratch:
        write_lines(light_scratch, _lines(arrays, legend, heavy.name))
        with h5py.File(heavy_scratch, "w") as file:
            for name, parts in arrays.items():
                values = np.concatenate([part.ravel() for part in parts])
                file[name] = values.reshape(_shape(name, parts))
    notices.append(f"it is too large for one file, so its arrays are in {heavy.name}; keep both")


def _shape(name: str, parts: list[Floats | Ints]) -> tuple[int, ...]:
    return parts[0].shape if name == "points" else (sum(part.size for part in parts),)


def _lines(arrays: Arrays, legend: Legend, heavy: str | None) -> Iterator[str]:
    def item(name: str, number_type: str) -> Iterator[str]:
        sizes = " ".join(map(str, _shape(name, arrays[name])))
        facts = f'DataType="{number_type}" Precision="8" Dimensions="{sizes}"'
        if heavy:
            yield f'<DataItem Format="HDF" {facts}>{heavy}:/{name}</DataItem>'
            return
        yield f'<DataItem Format="XML" {facts}>'
        for part in arrays[name]:
            yield from table(part)
        yield "</DataItem>"

    yield '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0"><Domain><Grid Name="mesh">'
    maps = "".join(
        f'<map key={quoteattr(name)} dim="{d}">{tag}</map>'
        for d, tag, name in legend.names
        if name.isprintable()
    )
    notes = quoteattr("\n".join(legend.notes()))
    names = escape(f"<main>{maps}</main>")  # As meshio reads them.
    yield f'<Information Name="shapeopt" Value={notes}>{names}</Information>'
    yield f'<Geometry GeometryType="{"XYZ"[: arrays["points"][0].shape[1]]}">'
    yield from item("points", "Float")
    count = sum(map(len, arrays["elements"]))
    yield f'</Geometry>\n<Topology TopologyType="Mixed" NumberOfElements="{count}">'
    yield from item("elements", "Int")
    yield '</Topology>\n<Attribute Name="tags" AttributeType="Scalar" Center="Cell">'
    yield from item("tags", "Int")
    yield "</Attribute>\n</Grid></Domain></Xdmf>"


def _coded(rows: Ints, dimension: int) -> Ints:
    width = rows.shape[1]
    code = next(c for c, e in MIXED_CODES.items() if e == (kind_of(dimension, width), width))
    prefix = [code, width] if code in COUNTED_CODES else [code]
    return np.column_stack([np.tile(prefix, (len(rows), 1)), rows])
