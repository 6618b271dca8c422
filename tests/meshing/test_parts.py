"""Meshing STEP, IGES, BREP and STL files."""

import re

import numpy as np
import pytest
from cad_samples import (
    binary_stl,
    cube,
    cylinder,
    hollow_box,
    occ,
    polygon,
    prism,
    rename,
    saved,
    text_stl,
)

from shapeopt.errors import ShapeoptError
from shapeopt.formats.cad_files import cad_format
from shapeopt.geometry.surface import Surface
from shapeopt.meshing import part

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """A child takes longer to start than these parts take to mesh."""
    monkeypatch.setattr(part, "run_isolated", lambda function, *given, task: function(*given))


def meshed(path, size=1.0, **numbers):
    return part.mesh_part(path, cad_format(path), {"size": size, **numbers}).mesh


def written(path, content):
    path.write_bytes(content)
    return path


def measure(mesh, region=None):
    volumes = np.abs(mesh.simplices.volumes)
    return (volumes if region is None else volumes[mesh.cell_groups[region]]).sum()


def box(mesh, face):
    points = mesh.points[mesh.facet_groups[mesh.names.facets.get(face, face)]]
    return np.round([*points.min(axis=(0, 1)), *points.max(axis=(0, 1))], 6).tolist()


@pytest.mark.parametrize("suffix", ["step", "iges", "brep", "stl"])
def test_part_with_a_void_has_the_same_tags_at_any_size(tmp_path, suffix):
    path = tmp_path / f"hollow.{suffix}"
    if suffix == "stl":
        written(path, binary_stl(np.concatenate([cube(0, 4), cube() * [2, 1, 1] + 1])))
    else:
        written(path, saved(path, hollow_box).read_bytes().replace(b"\n", b"\r\n"))
    path = path.rename(tmp_path / f"the 'größe\"; part.{suffix.upper()}")
    coarse, fine = meshed(path, 2), meshed(path, 0.7)
    assert len(fine.cells) > 2 * len(coarse.cells)
    assert [measure(coarse), measure(fine, 1)] == pytest.approx([62, 62])
    assert list(fine.facet_groups) == list(range(1, 13))
    assert [box(coarse, tag) for tag in range(1, 13)] == [box(fine, tag) for tag in range(1, 13)]
    assert sum(map(len, fine.facet_groups.values())) == len(fine.exterior)
    assert fine.notices == []


def test_step_names_are_on_their_faces(tmp_path):
    path = saved(tmp_path / "box.step", lambda: occ.addBox(0, 0, 0, 1, 2, 3))
    names = ["it''s; #1 /* x */", r"Fl\X2\00E4\X0\che", "sides", "sides", "block", '顶 "a"']
    mesh = meshed(rename(rename(path, "ADVANCED_FACE", names), "MANIFOLD_SOLID_BREP", ["block"]))
    assert mesh.names.facets == {"it's; #1 /* x */": 1, "Fläche": 2, "sides": 7, '顶 "a"': 6}
    assert mesh.names.cells == {"block": 1}
    assert {tag: box(mesh, tag) for tag in mesh.facet_groups} == {
        1: [0, 0, 0, 0, 2, 3],
        2: [1, 0, 0, 1, 2, 3],
        3: [0, 0, 0, 1, 0, 3],
        4: [0, 2, 0, 1, 2, 3],
        7: [0, 0, 0, 1, 2, 3],
        5: [0, 0, 0, 1, 2, 0],
        6: [0, 0, 3, 1, 2, 3],
    }


def test_assembly_shares_faces_and_names_follow_its_placements(tmp_path):
    path = saved(tmp_path / "two.step", lambda: [occ.addBox(0, 0, 0, 1, 1, h) for h in (1, 2)])
    rename(path, "ADVANCED_FACE", [f"{solid}{k}" for solid in "ab" for k in range(6)])
    text = path.read_text()
    axes = re.findall(r"ITEM_DEFINED_TRANSFORMATION\('','',#\d+,#(\d+)\)", text)[1]
    origin = re.search(rf"#{axes} = AXIS2_PLACEMENT_3D\('',#(\d+)", text)[1]
    text = re.sub(rf"#{origin} = .*", f"#{origin} = CARTESIAN_POINT('',(0.,0.,1.));", text)
    path.write_text(re.sub(r"Open CASCADE STEP translator 7\S+ \d+\.\d", "brick", text))
    mesh = meshed(path)
    assert mesh.names.cells == {"brick": 1, "brick (2)": 2}
    assert [measure(mesh, 1), measure(mesh, 2)] == pytest.approx([1, 2])
    assert box(mesh, "a5") == box(mesh, "b4") == [0, 0, 1, 1, 1, 1]
    assert box(mesh, "b0") == [0, 0, 1, 0, 1, 3]
    assert len(mesh.names.facets) == 12
    outer = [tag for name, tag in mesh.names.facets.items() if name not in ("a5", "b4")]
    assert sum(len(mesh.facet_groups[tag]) for tag in outer) == len(mesh.exterior)


def test_name_of_a_partly_covered_face_is_for_what_stays_outside(tmp_path):
    def build():
        occ.addBox(0, 0, 0, 3, 3, 1), occ.addBox(1, 1, 1, 1, 1, 1)

    names = [*5 * [""], "deck", *4 * [""], "foot"]
    mesh = meshed(rename(saved(tmp_path / "a.step", build), "ADVANCED_FACE", names))
    deck = Surface(mesh.points, mesh.facet_groups[mesh.names.facets["deck"]])
    assert deck.areas.sum() == pytest.approx(8)
    assert box(mesh, "foot") == [1, 1, 1, 2, 2, 1]


def test_overlap_goes_to_the_smaller_solid_and_loose_faces_are_reported(tmp_path):
    def build():
        occ.addBox(0, 0, 0, 2, 2, 2), occ.addBox(1.5, 0.5, 0.5, 1, 1, 1)
        occ.addRectangle(5, 5, 5, 1, 1)

    mesh = meshed(saved(tmp_path / "overlap.brep", build))
    assert [measure(mesh, 1), measure(mesh, 2)] == pytest.approx([7.5, 1])
    assert "bound no solid" in mesh.notices[0] and "[1, 2] overlap" in mesh.notices[1]


def test_planar_faces_give_a_plane_mesh_with_named_edges(tmp_path):
    path = saved(tmp_path / "flat.step", lambda: [occ.addRectangle(x, 0, 7, 1, 2) for x in (0, 1)])
    mesh = meshed(rename(path, "EDGE_CURVE", ["floor", "joint"]))
    assert [measure(mesh, 1), measure(mesh, 2)] == pytest.approx([2, 2])
    assert (box(mesh, "floor"), box(mesh, "joint")) == ([0, 0, 1, 0], [1, 0, 1, 2])
    assert len(mesh.facet_groups) == 7


def test_metres_become_millimetres_unless_scaled(tmp_path):
    path = saved(tmp_path / "box.step", hollow_box)
    path.write_text(path.read_text().replace(".MILLI.,.METRE.", "$,.METRE."))
    mesh = meshed(path, 2000)
    assert measure(mesh) == pytest.approx(62e9)
    assert "'metre', and is converted to millimetres" in mesh.notices[0]
    assert measure(meshed(path, 2, scale=0.001)) == pytest.approx(62)
    with pytest.raises(ShapeoptError, match=r"4e\+03 across.*millimetres"):
        meshed(path, 2)


def test_untidy_stl_is_mended(tmp_path):
    (a, b, c), rest = cube()[0], cube()[1:]
    middle = (a + b) / 2
    triangles = np.array([*rest, (a, middle, c), (middle, b, c), (a, b, middle), (a, a, c)])
    triangles[::3] = triangles[::3, ::-1]
    triangles[5] += 1e-6
    content = text_stl({"my cube": [*triangles, triangles[2]]}).upper().replace(b"\n", b"\r\n")
    mesh = meshed(written(tmp_path / "cube.dat", content), 0.5)
    assert measure(mesh) == pytest.approx(1, rel=1e-5)
    assert (len(mesh.facet_groups), mesh.names.cells) == (6, {"MY CUBE": 1})


def test_stl_faces_go_by_name_or_else_by_angle(tmp_path):
    bottom, top, wall = prism(polygon(12))
    path = written(tmp_path / "a.stl", text_stl({"Böden": [*bottom, *top], "the wall": wall}))
    mesh = meshed(path)
    assert mesh.names.facets == {"Böden": 1, "the wall": 2}
    assert set(mesh.points[mesh.facet_groups[1], 2].round(9).flat) == {0, 1}
    written(path, binary_stl(np.concatenate([bottom, top, wall])))
    assert len(meshed(path).facet_groups) == 3
    mesh = meshed(path, angle=20)
    assert (len(mesh.facet_groups), measure(mesh)) == (14, pytest.approx(3))


def test_slivers_of_an_stl_file_give_good_cells(tmp_path):
    path = written(tmp_path / "rod.stl", binary_stl(np.concatenate(prism(polygon(100), 0, 5))))
    mesh = meshed(path, 0.4)
    assert np.abs(part.signed_quality(mesh.points, mesh.cells)).min() > 0.2
    assert np.hypot(*mesh.points[mesh.facet_groups[3].ravel(), :2].T) == pytest.approx(1, abs=6e-4)


def test_thin_stl_sheet_far_from_the_origin(tmp_path):
    path = written(tmp_path / "sheet.stl", binary_stl(cube() * [800, 600, 10] + 1e4))
    mesh = meshed(path, 100)
    assert measure(mesh) == pytest.approx(4.8e6)
    assert len(mesh.cells) < 3000 and mesh.notices == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (binary_stl(cube()[:0]), "is empty"),
        (b"Exit;", "does not start as STL"),
        (binary_stl(cube())[:-20], "cut short"),
        (text_stl({"a": cube()})[:-200], "cut short"),
        (text_stl({"a": cube()}).replace(b"1.0", b"l.0", 1), "not a number"),
        (binary_stl(cube() * np.nan), "not finite"),
        (binary_stl(cube()[1:]), "is open: 3 edges.*Close the holes"),
        (binary_stl([*cube(), *cube() + [1, 1, 0]]), r"not manifold.*near \(1, 1, 0.5\)"),
        (binary_stl([*cube(), *cube(1, 2)]), r"in a point near \(1, 1, 1\)"),
        (binary_stl([*cube(0, 3), *cube() + [1, 1, 3]]), "solids that touch.*STEP"),
        (binary_stl([*cube(), *cube() + [0.53, 0.41, 0.37]]), "crosses itself.*unite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_stl(tmp_path, content, message):
    with pytest.raises(ShapeoptError, match=f"bad.stl.*{message}"):
        meshed(written(tmp_path / "bad.stl", content))


@pytest.mark.parametrize("suffix", ["step", "iges", "brep"])
def test_damaged_files(tmp_path, suffix):
    whole = saved(path := tmp_path / f"bad.{suffix}", cylinder).read_bytes()
    faults = {b"": "is empty", b"Exit;": "does not start"}
    faults |= {whole[: len(whole) // 2]: "cut short", whole[:-12]: "cut short"}
    if suffix == "iges":
        faults[whole[:-81]] = faults.pop(whole[:-12])
    if suffix == "step":
        faults[re.sub(rb"#\d+ = PLANE.*", b"", whole)] = r"refers to #\d+, which is missing"
        faults[re.sub(rb"(CLOSED_SHELL\('',\()#\d+,", rb"\1", whole)] = "is open"
    for content, message in faults.items():
        with pytest.raises(ShapeoptError, match=f"bad.{suffix}.*{message}"):
            meshed(written(path, content))


def open_box():
    occ.remove([(3, occ.addBox(0, 0, 0, 1, 1, 1))])
    occ.remove([(2, 6)])


@pytest.mark.parametrize(
    ("name", "build", "message"),
    [
        ("a.iges", open_box, r"is open: the edge near \(.*, 1\)"),
        ("a.iges", lambda: [occ.addBox(x, 0, 0, 1, 1, 1) for x in (0, 1)], "not manifold.*STEP"),
        ("a.step", lambda: occ.addCircle(0, 0, 0, 1), "curves, but no face"),
        ("a.brep", lambda: occ.addDisk(0, 0, 0, 1, 1, zAxis=[1, 1, 1]), "tilted"),
    ],
)
def test_shapes_that_are_no_part(tmp_path, name, build, message):
    with pytest.raises(ShapeoptError, match=message):
        meshed(saved(tmp_path / name, build))


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ({}, "needs a cell size"),
        ({"size": 0}, "size is 0"),
        ({"size": "2"}, "size is '2'"),
        ({"size": 1, "angle": 20}, "takes no 'angle'. Use one of: size, scale"),
    ],
)
def test_bad_keywords(tmp_path, numbers, message):
    with pytest.raises(ShapeoptError, match=message):
        part.mesh_part(saved(tmp_path / "a.step", cylinder), "STEP", numbers)
