"""What we write, as meshio, Gmsh, Firedrake and VTK read it."""

import re
import warnings
from dataclasses import replace

import firedrake as fd
import gmsh
import meshio
import numpy as np
import pytest
from mesh_samples import box, contents, exterior, lattice
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOGeometry import vtkSTLReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import shapeopt as so
from shapeopt.formats import xdmf_output
from shapeopt.formats.reading import read_data
from shapeopt.formats.writing import write_data
from shapeopt.geometry.index_rows import tagged_facets
from shapeopt.geometry.mesh_data import MeshData, TagNames
from shapeopt.mesh.convert import distribute, gather
from shapeopt.meshing.gmsh_session import gmsh_session
from shapeopt.output.series import Piece, write_step
from shapeopt.problem.vertex_fields import VertexFields

pytestmark = pytest.mark.quick


def quadrilaterals():
    points, index = lattice(2, 2)
    cells = index[:2, :2].reshape(-1, 1) + [0, 3, 4, 1]
    return MeshData(points, cells, {1: np.array([[0, 1], [1, 2]])})


def variants(data):
    ends, regions, everything = data.facet_groups, data.cell_groups, np.arange(len(data.cells))
    names = TagNames({"entrée d'air (θ)": 1, "a=b <&> #1 %": 2}, {"the fluid": 3})
    return {
        "named": replace(data, names=names),
        "no tags": MeshData(data.points, data.cells),
        "no regions": replace(data, cell_groups={}),
        "no boundaries": replace(data, facet_groups={}),
        "one half in a region": replace(data, cell_groups={3: regions[3]}),
        "tag 0": replace(data, facet_groups={0: ends[1], 2: ends[2]}, cell_groups={0: everything}),
        "overlapping boundaries": replace(data, facet_groups=ends | {5: exterior(data)}),
        "overlapping": replace(
            data, facet_groups=ends | {5: exterior(data)}, cell_groups=regions | {6: everything}
        ),
    }


SAMPLES = {f"{d}D, {name}": data for d in (2, 3) for name, data in variants(box(d)).items()}
SAMPLES["quadrilaterals"] = quadrilaterals()
samples = pytest.mark.parametrize("data", SAMPLES.values(), ids=SAMPLES)


def written(data, path):
    write_data(data, path)
    return path


def read_by_vtk(reader, path):
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutputDataObject(0)


@samples
@pytest.mark.parametrize("suffix", ["msh", "su2", "xdmf", "mesh"])
def test_meshio_reads_every_cell(tmp_path, data, suffix):
    path = written(data, tmp_path / f"mesh.{suffix}")
    mesh = meshio.read(path, "gmsh" if suffix == "msh" else None)
    cells = np.concatenate([block.data for block in mesh.cells if block.dim == data.dimension])
    assert contents(MeshData(mesh.points[:, : data.dimension], cells))[0] == contents(data)[0]
    assert contents(read_data(path)) == contents(data)


@samples
@pytest.mark.parametrize("suffix", ["msh", "mesh"])
def test_gmsh_saves_all_that_it_read(tmp_path, data, suffix):
    with gmsh_session():
        gmsh.merge(str(written(data, tmp_path / f"ours.{suffix}")))
        gmsh.write(str(tmp_path / "saved.msh"))
    again = contents(read_data(tmp_path / "saved.msh"))
    assert again[0] == contents(data)[0]
    if suffix == "msh":
        assert again == contents(data)


@samples
def test_firedrake_reads_every_tag(tmp_path, data):
    cells, boundaries, regions, _ = contents(
        gather(fd.Mesh(str(written(data, tmp_path / "m.msh"))))
    )
    assert (cells, boundaries) == contents(data)[:2]
    notices = write_data(data, tmp_path / "m.msh")
    lost = [tag for tag, shapes in contents(data)[2].items() if regions.get(tag) != shapes]
    assert lost == [6] * (6 in data.cell_groups)
    assert ["[3, 4, 6] overlap" in notice for notice in notices] == [True] * len(lost)


@samples
@pytest.mark.parametrize("heavy", [False, True])
def test_vtk_reads_xdmf(tmp_path, monkeypatch, data, heavy):
    if heavy:
        monkeypatch.setattr(xdmf_output, "MOST_INLINE_NUMBERS", 0)
    path = written(data, tmp_path / "é: a & b.xdmf")
    assert len(list(tmp_path.iterdir())) == 1 + heavy
    grid = read_by_vtk(vtkXdmfReader(), path)
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert np.array_equal(points[:, : data.dimension], data.points)
    theirs = meshio.read(path)
    nodes = np.concatenate([block.data.ravel() for block in theirs.cells])
    assert np.array_equal(vtk_to_numpy(grid.GetCells().GetConnectivityArray()), nodes)
    tags = vtk_to_numpy(grid.GetCellData().GetArray("tags"))
    assert np.array_equal(tags, np.concatenate(theirs.cell_data["tags"]))
    assert len(tags) == len(data.cells) + len(tagged_facets(data.facet_groups, data.dimension)[0])
    assert contents(read_data(path)) == contents(data)


def test_vtk_reads_a_large_xdmf_file(tmp_path):
    x, y = np.meshgrid(*[np.linspace(0, 1, 600)] * 2)
    corners = np.arange(600**2).reshape(600, 600)[:-1, :-1].reshape(-1, 1)
    data = MeshData(np.column_stack([x.ravel(), y.ravel()]), corners + [0, 1, 601, 600])
    (tmp_path / "large.h5").write_text("the user's own")
    (notice,) = write_data(data, tmp_path / "large.xdmf")
    assert "large.xdmf.h5" in notice and (tmp_path / "large.h5").read_text() == "the user's own"
    grid = read_by_vtk(vtkXdmfReader(), tmp_path / "large.xdmf")
    assert (grid.GetNumberOfPoints(), grid.GetNumberOfCells()) == (600**2, 599**2)


def test_vtk_and_gmsh_read_stl(tmp_path):
    so.write_boundary(fd.UnitCubeMesh(1, 1, 1), "on_boundary", tmp_path / "cube.stl")
    assert read_by_vtk(vtkSTLReader(), tmp_path / "cube.stl").GetNumberOfCells() == 12
    with gmsh_session():
        gmsh.merge(str(tmp_path / "cube.stl"))
        assert len(gmsh.model.mesh.getElementsByType(2)[0]) == 12


def su2_markers(path):
    found = re.findall(r"MARKER_TAG= (.*)\nMARKER_ELEMS= (\d+)", path.read_text(encoding="utf-8"))
    return [(label, int(size)) for label, size in found]


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (("far field", "far_field"), ["far_field_2", "far_field", "untagged"]),
        (("wall(1),a=b", "untagged"), ["wall_1__a_b", "untagged", "untagged_2"]),
        (("2",), ["2_2", "2", "untagged"]),
    ],
)
def test_su2_gets_names_that_it_can_use_and_the_whole_boundary(tmp_path, names, labels):
    data = replace(box(2), names=TagNames(dict(zip(names, (1, 2), strict=False))))
    renamed, added = write_data(data, tmp_path / "mesh.su2")
    assert su2_markers(tmp_path / "mesh.su2") == list(zip(labels, (2, 2, 4), strict=True))
    assert repr(names[0]) in renamed and repr(labels[0]) in renamed and repr(labels[2]) in added
    assert contents(read_data(tmp_path / "mesh.su2")) == contents(data)


def test_su2_notices_come_only_with_a_cause(tmp_path):
    assert write_data(gather(fd.UnitSquareMesh(2, 2)), tmp_path / "mesh.su2") == []
    (notice,) = write_data(SAMPLES["2D, overlapping"], tmp_path / "mesh.su2")
    assert "'1', '2', '5' overlap" in notice


@pytest.mark.parametrize("name", ["mesh.xdmf", "mesh.mesh"])
def test_spare_numbers_are_announced(tmp_path, name):
    assert write_data(box(2), tmp_path / name) == []
    (notice,) = write_data(SAMPLES["2D, overlapping boundaries"], tmp_path / name)
    assert "boundaries [1, 2, 5] overlap" in notice


@pytest.mark.two_ranks
def test_a_writers_notice_is_a_warning_on_rank_0(folder):
    comm = fd.COMM_WORLD
    mesh = distribute(box(2) if comm.rank == 0 else None, comm)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        so.write_mesh(mesh, folder / "mesh.su2")
    ours = [w.filename for w in caught if w.category is so.MeshNotice]
    assert ours == [__file__] * (comm.rank == 0)


def test_fields_keep_their_names_in_the_series(tmp_path):
    mesh = fd.UnitSquareMesh(2, 2)
    names = ["θ", "φ", "温度", "p/ρ", "a<b & \"c\" 'd' >", "&amp;", "line\nbreak"]
    space, states = fd.FunctionSpace(mesh, "CG", 1), []
    for value, name in enumerate(names):
        u = fd.Function(space, name=name).assign(value)
        states.append(so.State((u - value) * fd.TestFunction(space) * fd.dx, u))
    problem = so.Problem(states, so.volume(mesh), free=4)
    points, cells = mesh.coordinates.dat.data_ro, mesh.coordinates.cell_node_map().values
    write_step(tmp_path, 0, [Piece(points, cells, VertexFields(problem, mesh).sample())], mesh.comm)
    (path,) = tmp_path.glob("fields/*.vtu")
    arrays = read_by_vtk(vtkXMLUnstructuredGridReader(), path).GetPointData()
    for value, name in enumerate([*names[:-1], "line_break"]):
        assert (vtk_to_numpy(arrays.GetArray(name)) == value).all()
        assert (meshio.read(path).point_data[name] == value).all()
    assert path.read_bytes().isascii()
