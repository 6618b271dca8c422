"""Files to Firedrake meshes and back, new tags, and the `mesh` command."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import meshio
import numpy as np
import pytest
from firedrake import COMM_WORLD, UnitCubeMesh, UnitSquareMesh
from mesh_samples import box, contents

import shapeopt as so
from shapeopt.cli import main
from shapeopt.formats.writing import write_data
from shapeopt.geometry.mesh_data import MeshData, TagNames
from shapeopt.mesh.convert import distribute, gather

pytestmark = pytest.mark.quick

MIXED = """NDIME= 2
NPOIN= 6
0 0\n1 0\n1 1\n0 1\n2 0\n9 9
NELEM= 2
9 0 1 2 3\n5 1 4 2
NMARK= 2
MARKER_TAG= $wall_$
MARKER_ELEMS= 2
3 0 1\n3 1 4
MARKER_TAG= 7
MARKER_ELEMS= 1
3 1 2
"""


@pytest.fixture
def mixed(tmp_path):
    (tmp_path / "mixed.su2").write_text(MIXED)
    return tmp_path / "mixed.su2"


def holed(dimension):
    """A box with a hole in the middle, and all its boundary under tag 1."""
    data = box(dimension, 3)
    solid = np.abs(data.points[data.cells].mean(axis=1) - 0.5).max(axis=1) > 1 / 6
    mesh = distribute(MeshData(data.points, data.cells[solid]), COMM_WORLD)
    return so.add_tag(mesh, "all", lambda x: True)


def counts(mesh):
    data = gather(mesh)
    names = {tag: name for name, tag in data.names.facets.items()}
    return {names.get(tag, tag): len(rows) for tag, rows in data.facet_groups.items()}


def test_a_conversion_is_announced_at_the_callers_line(mixed):
    with pytest.warns(so.MeshNotice, match="mixed.su2: its 1 quadrilaterals") as caught:
        mesh = so.read_mesh(mixed)
    assert caught[0].filename == __file__
    assert counts(mesh) == {"$wall_$": 2, 7: 1}


@pytest.mark.parametrize("suffix", ["msh", "su2", "xdmf", "mesh"])
def test_quadrilaterals_and_tag_zero_survive_a_file(tmp_path, suffix):
    data = gather(UnitSquareMesh(2, 3, quadrilateral=True))
    groups = {tag - 1: rows for tag, rows in data.facet_groups.items()}
    data = replace(data, facet_groups=groups, names=TagNames({"côté": 0}))
    path = tmp_path / "new folder" / f"square.{suffix}"
    so.write_mesh(distribute(data, COMM_WORLD), path)
    assert contents(gather(so.read_mesh(path))) == contents(data)
    assert so.read_mesh(path, triangles=True).num_cells() == 12


@pytest.mark.parametrize(("dimension", "side"), [(2, 1), (3, 2)])
def test_tags_by_position_piece_and_angle(dimension, side):
    mesh = holed(dimension)
    hole, face = 2 * dimension * side, 3 ** (dimension - 1) * side
    whole = {"all": hole + 2 * dimension * face}
    centre, beside = np.full(dimension, 0.5), np.append(-1, np.full(dimension - 1, 0.4))
    split = so.add_tag(mesh, "hole", centre, within="all")
    assert counts(split) == {"all": whole["all"] - hole, "hole": hole}
    assert counts(so.add_tag(mesh, "left", beside, angle=30)) == whole | {"left": face}
    assert counts(so.add_tag(mesh, "left", lambda x: x[0] < 1e-9)) == whole | {"left": face}
    grown = so.add_tag(mesh, "left", lambda x: x[0] < 1e-9 and x[1] < 0.3, angle=30)
    assert counts(grown) == whole | {"left": face}
    assert counts(so.add_tag(mesh, "both", [centre, beside], within=1)) == {"both": whole["all"]}
    assert counts(mesh) == whole


@pytest.mark.parametrize(
    ("name", "where", "options", "message"),
    [
        ("all", (0, 0), {}, "no boundary is called yet"),
        ("new", (0, 0, 0), {}, "2 coordinates"),
        ("new", "left", {}, "function of position"),
        ("new", lambda x: x[0] > 2, {}, "No facet"),
        ("new", lambda x: x[0], {}, "True or False"),
        ("new", (0, 0), {"angle": -1}, "angle"),
        ("new", (0, 0), {"within": "wing"}, "no boundary 'wing'"),
    ],
)
def test_bad_tags(name, where, options, message):
    with pytest.raises(so.ShapeoptError, match=message):
        so.add_tag(holed(2), name, where, **options)


def test_boundary_as_ordered_points(tmp_path):
    so.write_boundary(UnitSquareMesh(2, 1), [3, 2], tmp_path / "open.dat")
    assert np.loadtxt(tmp_path / "open.dat").tolist() == [[0, 0], [0.5, 0], [1, 0], [1, 1]]
    so.write_boundary(holed(2), "all", tmp_path / "loops.csv")
    rows = np.loadtxt(tmp_path / "loops.csv", delimiter=",", skiprows=1)
    for piece, count in enumerate([12, 4]):
        loop = rows[rows[:, 2] == piece, :2]
        assert np.linalg.norm(np.diff(loop, axis=0), axis=1) == pytest.approx([1 / 3] * count)
    with pytest.raises(so.ShapeoptError, match="3D mesh is written as .stl"):
        so.write_boundary(UnitCubeMesh(1, 1, 1), 1, tmp_path / "face.csv")


@pytest.mark.parametrize(("boundary", "volume"), [("hole", 1 / 27), ("all", 26 / 27)])
def test_stl_faces_out_of_the_solid(tmp_path, boundary, volume):
    so.write_boundary(so.add_tag(holed(3), "hole", [0.5] * 3), boundary, tmp_path / "solid.stl")
    with np.errstate(over="ignore"):  # meshio first tries the text as a binary count.
        solid = meshio.read(tmp_path / "solid.stl")
    assert np.linalg.det(solid.points[solid.cells[0].data]).sum() / 6 == pytest.approx(volume)


def test_airfoil_from_a_mesh(tmp_path):
    points = [[1, 0], [0.4, 0.1], [0, 0], [0.4, -0.05]]
    cells = np.array([[0, 1, 3], [1, 2, 3]])
    mesh = distribute(MeshData(np.array(points, float), cells), COMM_WORLD)
    so.write_airfoil((mesh, "on_boundary"), tmp_path / "foil.dat", layout="lednicer")
    assert so.read_airfoil(tmp_path / "foil.dat").tolist() == [*points, points[0]]
    with pytest.raises(so.ShapeoptError, match="not one curve"):
        so.write_airfoil((holed(2), "all"), tmp_path / "foil.dat")


def test_command_counts_before_conversion_without_firedrake(mixed):
    script = "import sys, shapeopt.cli as c; c.main(); assert 'firedrake' not in sys.modules"
    command = [sys.executable, "-c", script, "mesh", mixed, "--json"]
    facts = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [facts[key] for key in ("dimension", "vertices", "cells", "measure")] == [2, 6, 2, 1.5]
    assert facts["quality"]["min"] == pytest.approx(np.sqrt(3) / 2)
    assert facts["boundaries"] == [
        {"tag": 1, "name": "$wall_$", "facets": 2},
        {"tag": 7, "name": None, "facets": 1},
        {"tag": None, "name": None, "facets": 3},
    ]


def test_command_prints_draws_and_refuses(mixed, tmp_path, capsys):
    write_data(box(3), tmp_path / "box.msh")
    for path in (mixed, tmp_path / "box.msh"):
        assert main(["mesh", str(path), "--plot", str(path.with_suffix(".png"))]) == 0
        assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert "untagged: 3 facets" in capsys.readouterr().out
    assert main(["mesh", str(tmp_path)]) == 1
    assert "There is no file" in capsys.readouterr().err


ON_TWO_RANKS = """
import sys, warnings
from pathlib import Path
from mpi4py import MPI
import pytest
import shapeopt as so

mixed, comm = Path(sys.argv[1]), MPI.COMM_WORLD
with pytest.raises(so.ShapeoptError, match="element 1 uses node 44"):
    so.read_mesh(mixed.with_name("bad.su2"))
with pytest.raises(so.ShapeoptError, match="no airfoil coordinates"):
    so.read_airfoil(mixed.with_name("empty.dat"))
with warnings.catch_warnings(record=True) as caught:
    so.read_mesh(mixed)
assert comm.allgather(sum(w.category is so.MeshNotice for w in caught)) == [1, 0]
mesh = so.read_mesh(mixed.with_name("box.msh"))
with pytest.raises(so.ShapeoptError, match="No facet"):
    so.add_tag(mesh, "none", lambda x: False)
so.write_mesh(so.add_tag(mesh, "low", lambda x: x[1] < 0.5, within=1), mixed.with_name("out.xdmf"))
"""


def test_two_ranks(mixed):
    mixed.with_name("bad.su2").write_text(MIXED.replace("5 1 4 2", "5 1 44 2"))
    mixed.with_name("empty.dat").touch()
    write_data(box(2, 4), mixed.with_name("box.msh"))
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", "-c", ON_TWO_RANKS, mixed]
    # Starting MPI here put this process's own job into the C environment, but not into os.environ.
    done = subprocess.run(
        command, env=dict(os.environ), capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    mesh = so.read_mesh(mixed.with_name("out.xdmf"))
    assert counts(mesh) == {1: 2, 2: 4, "low": 2}
