"""Tags that are kept in a file of their own."""

import json
import warnings
from dataclasses import replace

import meshio
import numpy as np
import pytest
from firedrake import COMM_WORLD, assemble, ds
from mesh_samples import box, contents, exterior, labelled

import shapeopt as so
from shapeopt.cli import main
from shapeopt.formats.reading import read_data
from shapeopt.formats.writing import write_data
from shapeopt.geometry.index_rows import find_rows
from shapeopt.geometry.mesh_data import MeshData, TagNames
from shapeopt.parallel import on_root

pytestmark = pytest.mark.quick

KINDS = {2: "line", 3: "triangle", 4: "tetra"}


def save(path, points, rows, tags=None):
    arrays = {} if tags is None else {"name_to_read": [tags]}
    if path.suffix == ".vtu":
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    meshio.Mesh(points, [(KINDS[rows.shape[1]], rows)], cell_data=arrays).write(path)
    return path


def save_pair(folder, data, name="facet_mesh.xdmf"):
    cells, facets = labelled(data)
    return save(folder / "mesh.xdmf", data.points, *cells), save(
        folder / name, data.points, *facets
    )


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name", ["facet_mesh.xdmf", "anything.xdmf", "boundaries.vtu"])
def test_a_companion_is_pointed_out_and_then_read(tmp_path, dimension, name):
    mesh, tags = save_pair(tmp_path, box(dimension), name)
    (notice,) = read_data(mesh).notices
    assert f"tags={str(tags)!r}" in notice
    data = read_data(mesh, tags=[tags])
    assert contents(data) == contents(box(dimension)) and not data.notices


def test_tags_take_the_place_of_a_named_companion_of_their_kind_only(tmp_path):
    data = box(2)
    (cells, regions), facets = labelled(data)
    save(tmp_path / "m_subdomains.xdmf", data.points, cells, regions)
    save(tmp_path / "m_facets.xdmf", data.points + 0.1, *facets)
    tags = save(tmp_path / "new.xdmf", data.points, *facets)
    again = read_data(save(tmp_path / "m.xdmf", data.points, cells), tags=[tags])
    assert contents(again) == contents(data)


def test_other_files_are_not_taken_for_companions(tmp_path):
    data = box(2)
    (cells, regions), facets = labelled(data)
    save(tmp_path / "facets_of_another.xdmf", data.points + 0.1, *facets)
    save(tmp_path / "solution.xdmf", data.points, cells, regions)
    (tmp_path / "boundaries.xdmf").write_text("<Xdmf><Domain>")
    (tmp_path / "tags.xdmf").mkdir()
    assert read_data(save(tmp_path / "mesh.xdmf", data.points, cells)).notices == ()


def test_two_files_in_single_precision_with_their_own_numbering(tmp_path):
    data = box(2, 3)
    (cells, regions), (facets, tags) = labelled(data)
    every = exterior(data)
    values = np.zeros(len(every), int)
    values[find_rows(facets, every)] = tags
    points, last = data.points[::-1].astype(np.float32), len(data.points) - 1
    files = [
        save(tmp_path / "a.xdmf", points, last - every, values),
        save(tmp_path / "b.xdmf", points, last - cells[::-1], regions[::-1]),
    ]
    again = read_data(save(tmp_path / "mesh.xdmf", data.points, cells), tags=files)
    assert contents(again) == contents(data) and np.array_equal(again.cells, cells)


def test_tags_without_points_replace_only_their_own_kind(tmp_path):
    data = replace(box(2), names=TagNames({"inlet": 1}, {"fluid": 3}))
    write_data(data, tmp_path / "mesh.msh")
    (tmp_path / "tags").write_text(
        """<Xdmf><Domain><Grid><Topology TopologyType="PolyLine"><DataItem>0 3 3 6</DataItem>
        </Topology><Attribute Name="f" Center="Cell"><DataItem DataType="Int">1 0</DataItem>
        </Attribute></Grid></Domain></Xdmf>"""
    )
    expected = replace(data, facet_groups={1: np.array([[0, 3]])}, names=TagNames({}, {"fluid": 3}))
    again = read_data(tmp_path / "mesh.msh", tags=[tmp_path / "tags"])
    assert contents(again) == contents(expected)


def test_names_come_from_a_whole_mesh_in_another_format(tmp_path):
    data = replace(box(3), names=TagNames({"inlet": 1}, {"fluid": 3}))
    write_data(data, tmp_path / "tagged.msh")
    write_data(MeshData(data.points, data.cells), tmp_path / "bare.mesh")
    again = read_data(tmp_path / "bare.mesh", tags=[tmp_path / "tagged.msh"])
    assert contents(again) == contents(data)


@pytest.mark.parametrize(
    ("shift", "rows", "tags", "message"),
    [
        (0.1, [[0, 1]], [1], r"do not fit the mesh: the mesh has no node at \[0.1, 0.1\]"),
        (np.nan, [[0, 1]], [1], "not finite"),
        (0, [[0, 1]], None, "has no tags"),
        (0, [[0, 99]], [1], "uses node 99"),
        (0, [[0, 8]], [1], "no facet of any cell"),
        (0, [[0, 2, 8]], [1], "no cell of the mesh"),
        (0, [[0, 1, 2, 3]], [1], "higher dimension"),
    ],
)
def test_tags_that_do_not_fit_are_refused(tmp_path, shift, rows, tags, message):
    mesh, _ = save_pair(tmp_path, box(2))
    other = save(tmp_path / "other.xdmf", box(2).points + shift, np.array(rows), tags)
    with pytest.raises(so.ShapeoptError, match=f"other.xdmf.*{message}"):
        read_data(mesh, tags=[other])


@pytest.mark.two_ranks
def test_read_mesh_takes_tags(folder):
    on_root(COMM_WORLD, lambda: save_pair(folder, box(2)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", so.MeshNotice)
        mesh = so.read_mesh(folder / "mesh.xdmf", tags=str(folder / "facet_mesh.xdmf"))
        with pytest.raises((so.MeshNotice, so.ShapeoptError), match="facet_mesh.xdmf"):
            so.read_mesh(folder / "mesh.xdmf")
    assert assemble(1 * ds(2, domain=mesh)) == pytest.approx(1)
    for bad in ("absent.xdmf", 3, {"inlet": 1}):
        with pytest.raises(so.ShapeoptError, match="`tags` takes the file"):
            so.read_mesh(folder / "mesh.xdmf", tags=bad)


def test_the_command_takes_tags(tmp_path, capsys):
    mesh, tags = save_pair(tmp_path, box(2))
    assert main(["mesh", str(mesh), "--tags", str(tags), "--json"]) == 0
    assert [b["tag"] for b in json.loads(capsys.readouterr().out)["boundaries"]] == [1, 2, None]
