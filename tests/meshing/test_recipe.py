"""Gmsh sessions, and meshing of .geo scripts."""

import os
import signal
import time

import gmsh
import numpy as np
import pytest

from shapeopt.errors import ShapeoptError
from shapeopt.meshing.gmsh_session import current_mesh, gmsh_session
from shapeopt.meshing.isolation import run_isolated
from shapeopt.meshing.recipe import mesh_recipe, recipe_parameters

pytestmark = pytest.mark.quick

PLATE = """SetFactory("OpenCASCADE");
// DefineConstant[ commented = 1 ];
DefineConstant[ width = {2, Min 1, Name "Plate/width, or x = 1"}, h = Min(0.5, 1) ];
height = 1;
Rectangle(1) = {0, 0, 0, width, height};
Mesh.MeshSizeMax = h;
Physical Curve("wall", 3) = {1, 3};
Physical Curve("bottom", 4) = {1};
"""


@pytest.fixture
def plate(tmp_path):
    path = tmp_path / "plate.geo"
    path.write_text(PLATE)
    return path


def disc():
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    return current_mesh()


def test_parameters_apply_to_one_call_only(plate, capfd):
    wide, default = mesh_recipe(plate, {"width": 3, "h": 0.1}), mesh_recipe(plate, {})
    assert wide.points.max(axis=0) == pytest.approx([3, 1])
    assert default.points.max(axis=0) == pytest.approx([2, 1])
    assert {tag: len(rows) for tag, rows in wide.facet_groups.items()} == {3: 60, 4: 30}
    assert default.names.facets == {"wall": 3, "bottom": 4}
    assert capfd.readouterr() == ("", "")


def test_included_script_and_chosen_volume(plate):
    solid = plate.with_name("solid.geo")
    solid.write_text(
        'Include "plate.geo";\nDefineConstant[depth = 1];\n'
        "Extrude {0, 0, depth} { Surface{1}; }\nBox(9) = {5, 5, 5, 1, 1, 1};\n"
        'Physical Volume("solid") = {1};\n'
    )
    assert recipe_parameters(solid) == ["depth", "h", "width"]
    data = mesh_recipe(solid, {"depth": 0.5, "width": 1})
    assert data.points.max(axis=0) == pytest.approx([1, 1, 0.5])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"height": 2}, "no parameter 'height'.*h, width"), ({"h": np.nan}, "finite")],
)
def test_bad_parameters(plate, parameters, message):
    with pytest.raises(ShapeoptError, match=message):
        mesh_recipe(plate, parameters)


@pytest.mark.parametrize(
    ("script", "message"),
    [(PLATE + "Nonsense here;\n", "line 9"), ("h = 1;\n", "no cells"), ("Exit;\n", "ended early")],
    ids=["syntax", "empty", "exit"],
)
def test_bad_scripts(plate, script, message):
    plate.write_text(script)
    with pytest.raises(ShapeoptError, match=f"plate.geo.*{message}"):
        mesh_recipe(plate, {})


def test_missing_script(tmp_path):
    with pytest.raises(ShapeoptError, match="Cannot read"):
        mesh_recipe(tmp_path / "absent.geo", {})


def test_a_hang_or_a_crash_becomes_an_error():
    with pytest.raises(ShapeoptError, match="Waiting did not finish"):
        run_isolated(time.sleep, 60, task="Waiting", timeout=0.2)
    with pytest.raises(ShapeoptError, match="status 3"):
        run_isolated(os._exit, 3, task="Leaving")


def test_session_is_quiet_and_leaves_nothing(capfd):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(ShapeoptError, match="Gmsh failed"), gmsh_session():
        assert signal.getsignal(signal.SIGINT) is handler
        disc()
        gmsh.model.getBoundingBox(2, 99)
    with pytest.raises(KeyError), gmsh_session():
        raise KeyError
    assert not gmsh.isInitialized()
    assert capfd.readouterr() == ("", "")


def test_an_open_session_is_neither_felt_nor_changed():
    with gmsh_session({"Mesh.MeshSizeMax": 0.3}):
        alone = disc()
    with gmsh_session({"Mesh.MeshSizeFactor": 3, "Mesh.ElementOrder": 2}):
        gmsh.model.add("mine")
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        before = gmsh.model.list(), gmsh.model.getEntities()
        with gmsh_session({"Mesh.MeshSizeMax": 0.3}):
            assert np.array_equal(disc().points, alone.points)
        assert (gmsh.model.list(), gmsh.model.getEntities()) == before
        assert gmsh.model.getCurrent() == "mine"
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 2
        assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 1e22
