"""Cells that Firedrake does not take as they are."""

from itertools import product

import gmsh
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_samples import box, exterior, lattice, measure, seeded

from shapeopt.errors import ShapeoptError
from shapeopt.formats.listing import NodeSet, RawMesh, block_of
from shapeopt.formats.raw_mesh import clean_mesh
from shapeopt.formats.reading import read_data
from shapeopt.formats.shapes import SHAPES
from shapeopt.geometry.index_rows import label_rows
from shapeopt.meshing.gmsh_session import gmsh_session

pytestmark = pytest.mark.quick

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
CUBE = [[*corner, z] for z in (0, 1) for corner in SQUARE]


def cleaned(points, elements, node_sets=(), **options):
    """`elements` are tuples of a kind, its nodes, and then any tags."""
    blocks = [
        block_of(kind, np.array([nodes]), np.array([k]), tuple(tags))
        for k, (kind, nodes, *tags) in enumerate(elements)
    ]
    raw = RawMesh(np.array(points, float), np.arange(len(points)), blocks, node_sets=node_sets)
    return clean_mesh(raw, "mesh", **options)


@settings(seeded, max_examples=30)
@given(seed=st.integers(0, 2**32))
def test_split_cells_conform_under_any_numbering(seed):
    random, n = np.random.default_rng(seed), 3
    points, index = lattice(3, n)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += random.uniform(-0.07, 0.07, (inner.sum(), 3))
    points, elements = list(points), []
    prism_columns = random.random((n, n)) < 0.4
    for i, j, k in product(range(n), repeat=3):
        cube = np.array([index[i + a, j + b, k + c] for a, b, c in CUBE])
        if prism_columns[i, j]:
            parts = [("prism", cube[[0, 1, 2, 4, 5, 6]]), ("prism", cube[[0, 3, 2, 4, 7, 6]])]
        elif random.random() < 0.4:
            points.append(np.mean([points[v] for v in cube], axis=0))
            faces = SHAPES["hexahedron"].facets
            parts = [("pyramid", [*cube[list(face)], len(points) - 1]) for face in faces]
        else:
            parts = [("hexahedron", cube)]
        elements += [(*part, 5 + (i == 0)) for part in parts]
        elements += [("quadrilateral", cube[[0, 3, 7, 4]], 1)] * (i == 0)
    new = random.permutation(len(points))
    elements = [(kind, new[nodes], tag) for kind, nodes, tag in elements]

    data = cleaned(np.array(points)[np.argsort(new)], elements)
    assert measure(data) == pytest.approx(1)
    assert len(exterior(data)) == 12 * n**2
    left = exterior(data)[(data.points[exterior(data), 0] == 0).all(axis=1)]
    assert set(map(frozenset, data.facet_groups[1])) == set(map(frozenset, left))
    assert data.points[data.cells[data.cell_groups[6]], 0].max() < 0.41
    assert sum(map(len, data.cell_groups.values())) == len(data.cells)
    assert "tetrahedra in all" in data.notices[0]


def test_a_warped_hexahedron_gets_a_centre():
    base = [[-1, 4, 0], [9, 1, 4], [14, 10, 2], [0, 10, 3]]
    points = [*base, [-1, 2, 12], [14, -3, 12], [14, 14, 6], [3, 14, 14]]
    data = cleaned(points, [("hexahedron", range(8))])
    assert len(data.points) == 9 and len(exterior(data)) == len(data.cells) == 12


def test_quadrilaterals_stay_unless_asked_or_not_convex():
    elements = [("quadrilateral", range(4), 2), ("line", [0, 1], 1)]
    assert cleaned(SQUARE, elements).cells.shape == (1, 4)
    split = cleaned(SQUARE, elements, triangles=True)
    assert split.cells.shape == (2, 3) and split.cell_groups[2].tolist() == [0, 1]
    assert not split.notices
    dart = cleaned([[0, 0], [0.4, 0.6], [1, 1], [0, 1]], elements)
    assert measure(dart) == pytest.approx(0.4) and "convex" in dart.notices[0]


@pytest.mark.parametrize("suffix", ["msh", "inp", "mesh"])
def test_second_order_cells_keep_their_corners(tmp_path, suffix):
    with gmsh_session({"Mesh.ElementOrder": 2, "Mesh.MeshSizeMin": 1}):
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 2)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [6], 1)
        gmsh.model.addPhysicalGroup(3, [1], 2)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / f"box.{suffix}"))
    data = read_data(tmp_path / f"box.{suffix}")
    assert measure(data) == pytest.approx(2)
    assert data.facet_groups
    assert all((data.points[rows, 2] == 2).all() for rows in data.facet_groups.values())
    assert "higher-order" in data.notices[0]


def test_another_plane_and_a_negative_tag():
    points = [[0, 5, 0], [2, 5, 0], [0, 5, 1]]
    data = cleaned(points, [("triangle", range(3)), ("line", [0, 1], -4), ("line", [1, 2], 1)])
    assert data.points.tolist() == [[0, 0], [2, 0], [0, 1]]
    assert data.facet_groups[2].tolist() == [[0, 1]]
    assert "x-z plane" in data.notices[0] and "tag -4" in data.notices[1]


def test_unmerged_nodes_are_pointed_out():
    data = cleaned([*SQUARE, [1, 1]], [("triangle", [0, 1, 2]), ("triangle", [0, 4, 3])])
    assert "[1.0, 1.0]" in data.notices[0]


def test_only_node_sets_on_the_boundary_become_boundaries():
    mesh = box(2)
    sets = [NodeSet(np.arange(9), "all"), NodeSet(np.arange(3), "left", 7)]
    data = cleaned(mesh.points, [("triangle", cell) for cell in mesh.cells], sets)
    assert data.names.facets == {"left": 7} and len(data.facet_groups[7]) == 2


@pytest.mark.parametrize(
    ("points", "elements", "message"),
    [
        ([[1e3, 1e3], [1000.1, 1000.2], [1000.3, 1000.6]], [("triangle", range(3))], "is flat"),
        (SQUARE, [("quadrilateral", [0, 1, 2, 2])], "collapsed"),
        (SQUARE, [("triangle", [0, 1, 2]), ("triangle", [0, 1, 3])], "same side"),
        (CUBE, [("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])], "twisted"),
        (
            [*CUBE, [1, 1, 2]],
            [("hexahedron", range(8)), ("tetrahedron", [4, 5, 6, 8])],
            "against a quadrilateral",
        ),
    ],
)
def test_unusable_cells_are_named(points, elements, message):
    with pytest.raises(ShapeoptError, match=message):
        cleaned(points, elements)


def test_row_keys_do_not_overflow():
    rows = np.random.default_rng(0).integers(3, size=(500, 8)) * (2**30 - 1)
    expected = np.unique(np.sort(rows, axis=1), axis=0, return_inverse=True)[1].ravel()
    assert np.array_equal(label_rows(rows), expected)
