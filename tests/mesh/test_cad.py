"""CAD parts as users meet them: generated, refined, drawn, and given to a case."""

import json

import firedrake as fd
import numpy as np
import pytest
from cad_samples import binary_stl, cylinder, hollow_box, occ, polygon, prism, rename, saved
from matplotlib.image import imread
from support import boundary_points, optimize, run_python

import shapeopt as so
from shapeopt.formats.face_drawing import draw_faces
from shapeopt.meshing.cad import Geometry
from shapeopt.meshing.part import mesh_part
from shapeopt.parallel import from_root


def on_all(task):
    return from_root(fd.COMM_WORLD, task)


def nothing_moves(mesh):
    control = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    return so.Problem(
        None, (control - fd.SpatialCoordinate(mesh)[0] ** 2) ** 2 * fd.dx, None, control=control
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize("suffix", ["step", "stl"])
def test_refinement_follows_a_cylinder(folder, suffix):
    path, content = folder / f"rod.{suffix}", binary_stl(np.concatenate(prism(polygon(200))))
    on_all(lambda: path.write_bytes(content) if suffix == "stl" else saved(path, cylinder))
    mesh = so.generate_mesh(path, size=1.0, scale=2)
    fine = optimize(nothing_moves, mesh, refine=so.Refinement(1)).mesh
    before, after = (8 * np.pi - so.volume(m).value() for m in (mesh, fine))
    assert 0 < after < 0.28 * before
    wall = boundary_points(fine, 3 if suffix == "stl" else 1)
    assert np.hypot(*wall[:, :2].T) == pytest.approx(2, abs=3e-4 if suffix == "stl" else 1e-7)
    with pytest.raises(so.ShapeoptError, match="needs a cell size"):
        so.generate_mesh(path)


@pytest.mark.quick
def test_edges_are_followed_in_the_plane_of_the_part(tmp_path):
    path = saved(tmp_path / "disc.iges", lambda: occ.addDisk(0, 5, 0, 1, 1, zAxis=[0, 1, 0]))
    edges = np.column_stack([np.arange(12), (np.arange(12) + 1) % 12])
    middles = Geometry(path).midpoints(polygon(12), edges, edges, True)
    assert middles == pytest.approx(polygon(24)[1::2], abs=1e-5)


@pytest.mark.quick
def test_other_calls_point_to_the_right_one(tmp_path):
    (tmp_path / "a.stl").write_bytes(binary_stl(prism(polygon(4))[2]))
    for path in [
        tmp_path / "a.stl",
        *(saved(tmp_path / f"a.{s}", cylinder) for s in ("stp", "igs")),
    ]:
        with pytest.raises(so.ShapeoptError, match="geometry, not a mesh.*generate_mesh"):
            so.read_mesh(path)
    with pytest.raises(so.ShapeoptError, match='write_boundary.mesh, "on_boundary", .*b.stl'):
        so.write_mesh(fd.UnitCubeMesh(1, 1, 1), tmp_path / "b.stl")


def test_command_draws_a_part_without_a_size_or_firedrake(tmp_path):
    path = saved(tmp_path / "a.step", lambda: occ.addBox(0, 0, 0, 4, 1, 0.5))
    rename(path, "ADVANCED_FACE", ["$x_{$"])
    script = (
        "import sys; from shapeopt.cli import main; main(); assert 'firedrake' not in sys.modules"
    )
    done = run_python("-c", script, "mesh", path, "--json", "--plot", tmp_path / "a.png")
    assert (done.returncode, done.stderr) == (0, "")
    facts = json.loads(done.stdout)
    assert (facts["format"], facts["size"], facts["measure"]) == ("STEP", 0.2, pytest.approx(2))
    assert facts["boundaries"][0]["name"] == "$x_{$"
    assert imread(tmp_path / "a.png").std() > 0.1


@pytest.mark.quick
def test_hidden_faces_get_no_label_in_the_views_but_a_panel(tmp_path):
    mesh = mesh_part(saved(tmp_path / "a.brep", hollow_box), "BREP", {"size": 1}).mesh
    front, back, *panels = draw_faces(mesh, ["red"] * 12).axes
    labels = [text.get_text() for text in [*front.texts, *back.texts]]
    outer = [t for t, facets in mesh.facet_groups.items() if np.ptp(mesh.points[facets]) > 3]
    assert sorted(int(label) for label in labels if label.isdigit()) == outer
    assert [axes.get_title() for axes in panels] == [str(tag) for tag in range(1, 13)]


@pytest.mark.quick
def test_case_meshes_the_part_that_it_is_given(tmp_path):
    path = saved(tmp_path / "plate.step", lambda: occ.addRectangle(0, 0, 0, 2, 1))
    case = so.Case()
    case.options = case.parse_args(["--mesh", str(path), "--size", "0.25"])
    assert len(boundary_points(case.mesh("annulus", 0.1, inner=0.3), 1)) == 9
