"""Small meshes, and files of them from writers other than ours."""

import math
from itertools import permutations, product
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import settings
from scipy.io import netcdf_file

from shapeopt.geometry.index_rows import facets_of, label_rows
from shapeopt.geometry.mesh_data import MeshData

SHARED = Path(__file__).parents[2] / "shared" / "meshes"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public meshes are absent")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


def measure(data):
    cells = data.cells
    if cells.shape[1] > data.dimension + 1:
        cells = np.concatenate([cells[:, :3], cells[:, [0, 2, 3]]])
    edges = data.points[cells[:, 1:]] - data.points[cells[:, :1]]
    return np.abs(np.linalg.det(edges)).sum() / math.factorial(data.dimension)


def contents(data):
    """Everything in a mesh, in a form that does not depend on its numbering."""

    def shapes(rows):
        return sorted(sorted(corners) for corners in data.points[rows].round(12).tolist())

    facets = {tag: shapes(rows) for tag, rows in data.facet_groups.items()}
    regions = {tag: shapes(data.cells[cells]) for tag, cells in data.cell_groups.items()}
    return shapes(data.cells), facets, regions, data.names


def exterior(data):
    facets = facets_of(data.cells, data.dimension)
    labels = label_rows(facets)
    return facets[np.bincount(labels)[labels] == 1]


def lattice(dimension, n):
    """The points of the unit box, and the index of each by its position in the lattice."""
    points = np.array(list(product(np.linspace(0, 1, n + 1), repeat=dimension)))
    return points, np.arange(len(points)).reshape((n + 1,) * dimension)


def box(dimension, n=2):
    """Simplices, with boundary 1 at x = 0 and 2 at x = 1, and regions 3 and 4 along x."""
    points, index = lattice(dimension, n)
    starts, steps = index[(slice(n),) * dimension].ravel(), (n + 1) ** np.arange(dimension)
    cells = np.concatenate([starts[:, None] + np.cumsum([0, *s]) for s in permutations(steps)])
    facets = exterior(MeshData(points, cells))
    ends = {1 + x: facets[(points[facets, 0] == x).all(axis=1)] for x in (0, 1)}
    left = points[cells, 0].mean(axis=1) < 0.5
    return MeshData(points, cells, ends, {3: np.flatnonzero(left), 4: np.flatnonzero(~left)})


def labelled(data):
    """The cells and the facets, each with one tag."""
    regions = np.zeros(len(data.cells), int)
    for tag, members in data.cell_groups.items():
        regions[members] = tag
    groups = data.facet_groups
    tags = np.repeat(list(groups), [len(rows) for rows in groups.values()])
    return (data.cells, regions), (np.concatenate(list(groups.values())), tags)


def as_meshio(data, key):
    kinds = {2: "line", 3: "triangle", 4: "tetra"}
    blocks = [(kinds[rows.shape[1]], rows) for rows, _ in labelled(data)]
    return meshio.Mesh(data.points, blocks, cell_data={key: [tags for _, tags in labelled(data)]})


def by_meshio(key, file_format, **options):
    def write(data, path):
        mesh = as_meshio(data, key)
        if file_format == "vtu":
            mesh.points = np.pad(mesh.points, ((0, 0), (0, 3 - data.dimension)))
        mesh.cell_tags = {tag: [f"group {tag}"] for tag in (1, 2, 3, 4)}
        meshio.write(path, mesh, file_format, **options)

    return write


def write_freefem(data, path):
    parts = [np.column_stack([rows + 1, tags]) for rows, tags in labelled(data)]
    rows = [[len(data.points), *map(len, parts)], *([*x, 0] for x in data.points.tolist())]
    rows += [row for part in parts for row in part.tolist()]
    path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))


def sides_of(data, tag, table):
    """The (cell, side) pairs of a boundary, by a table of each side's corners. All count from 1."""
    wanted = set(map(frozenset, data.facet_groups[tag].tolist()))
    return [
        (k, side)
        for k, cell in enumerate(data.cells.tolist(), 1)
        for side, corners in enumerate(table, 1)
        if frozenset(cell[corner - 1] for corner in corners) in wanted
    ]


EDGES = [(1, 2), (2, 3), (3, 1)]


def write_abaqus(data, path):
    faces = EDGES if data.dimension == 2 else [(1, 2, 3), (1, 4, 2), (2, 4, 3), (3, 4, 1)]
    lines = ["*Heading", "** a comment", "*Part, name=P", "*Node"]
    lines += [", ".join(map(str, [k, *x])) for k, x in enumerate(data.points.tolist(), 1)]
    lines += [f"*Element, type={'CPE3' if data.dimension == 2 else 'C3D4H'}"]
    lines += [", ".join(map(str, [k, *c])) for k, c in enumerate((data.cells + 1).tolist(), 1)]
    for tag, members in data.cell_groups.items():
        lines += [f'*Elset, elset="group {tag}"', ", ".join(map(str, members + 1))]
    for tag in data.facet_groups:
        lines += [f'*Surface, type=ELEMENT, name="group {tag}"']
        lines += [f"{cell}, S{side}" for cell, side in sides_of(data, tag, faces)]
    path.write_text("\n".join([*lines, "*End Part\n"]))


def write_exodus(data, path):
    faces = EDGES if data.dimension == 2 else [(1, 2, 4), (2, 3, 4), (1, 4, 3), (1, 3, 2)]
    order = np.concatenate(list(data.cell_groups.values()))
    with netcdf_file(path, "w") as file:

        def put(name, values, kind="i"):
            axes = [f"{name}_{k}" for k in range(np.ndim(values))]
            for axis, size in zip(axes, np.shape(values), strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, kind, axes)[:] = values
            return file.variables[name]

        put("coord", data.points.T, "d")
        put("eb_prop1", list(data.cell_groups))
        put("ss_prop1", list(data.facet_groups))
        for k, members in enumerate(data.cell_groups.values(), 1):
            block = put(f"connect{k}", data.cells[members] + 1)
            block.elem_type = "TRI3" if data.dimension == 2 else "TETRA"
        for k, tag in enumerate(data.facet_groups, 1):
            in_file_order = MeshData(data.points, data.cells[order], data.facet_groups)
            cells, sides = zip(*sides_of(in_file_order, tag, faces), strict=True)
            put(f"elem_ss{k}", cells)
            put(f"side_ss{k}", sides)


# By the name of the file that each writes.
FOREIGN_WRITERS = {
    "text.mesh": by_meshio("medit:ref", "medit"),
    "binary.meshb": by_meshio("medit:ref", "medit"),
    "heavy.xdmf": by_meshio("name_to_read", "xdmf"),
    "inline.xdmf": by_meshio("anything", "xdmf", data_format="XML"),
    "raw.xdmf": by_meshio("anything", "xdmf", data_format="Binary"),
    "zlib.vtu": by_meshio("gmsh:physical", "vtu"),
    "lzma.vtu": by_meshio("anything", "vtu", compression="lzma"),
    "salome.med": by_meshio("cell_tags", "med"),
    "freefem.msh": write_freefem,
    "abaqus.inp": write_abaqus,
    "exodus.exo": write_exodus,
}
