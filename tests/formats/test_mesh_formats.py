"""Reading and writing every format, clean and damaged."""

from dataclasses import replace

import gmsh
import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_samples import (
    FOREIGN_WRITERS,
    as_meshio,
    box,
    contents,
    exterior,
    labelled,
    measure,
    seeded,
)
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

from shapeopt.errors import ShapeoptError
from shapeopt.formats import source
from shapeopt.formats.reading import read_data
from shapeopt.formats.writing import write_data
from shapeopt.geometry.index_rows import distinct_rows
from shapeopt.geometry.mesh_data import TagNames
from shapeopt.geometry.quality import signed_quality
from shapeopt.meshing.gmsh_session import gmsh_session

pytestmark = pytest.mark.quick

OWN = ["own.msh", "own.su2", "own.xdmf", "own.mesh"]
TEXT = [*OWN, "freefem.msh", "abaqus.inp", "zlib.vtu"]
# HDF5 is left to h5py.
PARSED = [*TEXT, "binary.meshb", "exodus.exo"]
NAMES = TagNames({"entrée d'air": 1, "a=b <&> #1": 2}, {"fluid": 3})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maillage é")
    for name, write in FOREIGN_WRITERS.items():
        write(box(2), folder / name)
    for name in OWN:
        write_data(replace(box(2), names=NAMES), folder / name)
    return folder


def read(folder, content):
    """The suffix gives no hint of the format."""
    (folder / "given").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_data(folder / "given")


def by_name(data):
    """The contents, where a group called "group 3" counts as tag 3."""
    cells, facets, regions, names = contents(data)
    tags = {tag: int(name[-1]) for name, tag in (names.facets | names.cells).items()}
    return cells, *({tags.get(t, t): v for t, v in part.items()} for part in (facets, regions))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name", FOREIGN_WRITERS)
def test_files_of_other_writers(tmp_path, name, dimension):
    FOREIGN_WRITERS[name](box(dimension), tmp_path / name)
    data = read_data(tmp_path / name)
    assert by_name(data) == by_name(box(dimension))
    assert not data.notices


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "raw"])
@pytest.mark.parametrize("packed", [False, True])
def test_every_layout_of_vtk(folder, mode, packed):
    reader, writer = vtkXMLUnstructuredGridReader(), vtkXMLUnstructuredGridWriter()
    reader.SetFileName(str(folder / "zlib.vtu"))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(folder / "vtk.vtu"))
    getattr(writer, f"SetDataModeTo{mode.replace('raw', 'Appended')}")()
    writer.SetEncodeAppendedData(mode != "raw")
    writer.SetBlockSize(64)
    if packed:
        writer.SetByteOrderToBigEndian()
        writer.SetHeaderTypeToUInt64()
    else:
        writer.SetCompressorTypeToNone()
    writer.Write()
    assert contents(read_data(folder / "vtk.vtu")) == contents(box(2))


def test_xdmf_tags_in_a_companion_with_its_own_numbering(tmp_path):
    data = box(2)
    (cells, regions), (facets, tags) = labelled(data)
    used, renumbered = np.unique(facets, return_inverse=True)
    mesh = meshio.Mesh(data.points, [("triangle", cells)], cell_data={"f": [regions]})
    mesh.write(tmp_path / "m.xdmf")
    lines = [("line", renumbered.reshape(-1, 2))]
    meshio.Mesh(data.points[used], lines, cell_data={"f": [tags]}).write(tmp_path / "m_facets.xdmf")
    assert contents(read_data(tmp_path / "m.xdmf")) == contents(data)
    (tmp_path / "m.h5").unlink()
    with pytest.raises(ShapeoptError, match="'m.h5', which is missing"):
        read_data(tmp_path / "m.xdmf")


def test_xdmf_with_a_grid_for_the_tags(folder):
    data = read(
        folder,
        """<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
        <Grid><Topology TopologyType="Quadrilateral"><DataItem>0 1 2 3</DataItem></Topology>
          <Geometry GeometryType="XY"><DataItem>0 0 2 0 2 1 0 1</DataItem></Geometry></Grid>
        <Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
          <Topology TopologyType="PolyLine"><DataItem>0 1 1 2</DataItem></Topology>
          <Attribute Name="facet_tags" Center="Cell"><DataItem>0 7</DataItem></Attribute></Grid>
        </Domain></Xdmf>""",
    )
    assert measure(data) == 2
    assert {tag: rows.tolist() for tag, rows in data.facet_groups.items()} == {7: [[1, 2]]}


def test_an_ambiguous_tag_array_is_not_guessed(tmp_path):
    mesh = as_meshio(box(3), "first")
    mesh.cell_data["second"] = mesh.cell_data["first"]
    mesh.write(tmp_path / "two.vtu")
    data = read_data(tmp_path / "two.vtu")
    assert not data.facet_groups and "['first', 'second']" in data.notices[0]


ASSEMBLY = """*HEADING
*Part, name=Plate
*Node
 10, 0., 0.
 20, 2.D0, 0.
 30, 2., 1.
 40, 0., 1.
*Element, type=CPS4R,
 elset=Steel
 5, 10, 20,
 30, 40
*End Part
*Assembly
*Instance, name=I, part=Plate
 1., 0., 0.
 0., 0., 0., 0., 0., 1., 90.
*End Instance
*Node
 10, 9., 9., 9.
*Nset, nset=Reference
 10,
*Nset, nset=Base, instance=I, generate
 10, 20, 10
*Elset, elset=_Top_S3, internal, instance=I
 steel
*Surface, name=Top
 _TOP_S3, S3
*End Assembly
"""


def test_abaqus_assembly(folder):
    data = read(folder, ASSEMBLY)
    assert data.points == pytest.approx(np.array([[0, 1], [0, 3], [-1, 3], [-1, 1]]))
    facets = {name: data.facet_groups[tag].tolist() for name, tag in data.names.facets.items()}
    assert facets == {"Top": [[2, 3]], "Base": [[0, 1]]}
    assert list(data.names.cells) == ["Steel"]
    assert "node sets 'Base'" in data.notices[0]


def test_abaqus_part_and_assembly_may_use_the_same_names(folder):
    part = """*Nset, nset=BASE
 20, 30
*Elset, elset=_Top_S3, internal
 5
*Surface, name=Top
 _Top_S3, S4
*End Part"""
    assembly = "*Nset, nset=Both\n Base, I.Base\n*End Assembly"
    data = read(folder, ASSEMBLY.replace("*End Part", part).replace("*End Assembly", assembly))
    assert {name: data.facet_groups[tag].tolist() for name, tag in data.names.facets.items()} == {
        "BASE": [[1, 2]],
        "Top": [[3, 0]],
        "Assembly.Base": [[0, 1]],
        "Assembly.Top": [[2, 3]],
        "Both": [[0, 1], [1, 2]],
    }
    assert "'Assembly.Base', 'Assembly.Top'" in data.notices[0]


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")],
)
def test_encodings_and_line_ends_change_nothing(folder, name, encoding, line_end):
    text = (folder / name).read_text(encoding="utf-8").replace("\n", f" {line_end}")
    assert contents(read(folder, text.encode(encoding))) == contents(read_data(folder / name))


@pytest.mark.parametrize(
    ("name", "sign"),
    [("own.su2", "%"), ("own.mesh", "#"), ("freefem.msh", "#"), ("abaqus.inp", "**")],
)
def test_comments_change_nothing(folder, name, sign):
    text = (folder / name).read_text(encoding="utf-8")
    text = f"\n{text}".replace("\n", f"\n{sign} End, NELEM= 3 *Node é\n\n")
    assert contents(read(folder, text)) == contents(read_data(folder / name))


@settings(seeded, max_examples=60)
@given(name=st.sampled_from(OWN), dimension=st.integers(2, 3), seed=st.integers(0, 2**32))
def test_round_trip_keeps_overlapping_and_interior_groups(folder, name, dimension, seed):
    random, data = np.random.default_rng(seed), box(dimension)
    tags = random.choice(5, random.integers(5), replace=False).tolist()
    chosen = {tag: np.unique(random.integers(len(data.cells), size=5)) for tag in tags}
    data = replace(
        data,
        points=(data.points + random.normal(size=dimension)) * 10.0 ** random.integers(-9, 9),
        cell_groups=chosen,
        facet_groups={t: distinct_rows(data.cells[at, 1:])[0] for t, at in chosen.items()},
        names=TagNames(
            dict(zip(NAMES.facets, tags, strict=False)), {"12": tags[0]} if tags else {}
        ),
    )
    path = folder / f"again-{name}"
    write_data(data, path)
    again = read_data(path)
    assert np.array_equal(again.points, data.points)
    assert contents(again) == contents(data)
    assert (signed_quality(again.points, again.cells) > 0).all()


@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize("dimension", [2, 3])
def test_meshio_reads_what_is_written(tmp_path, name, dimension):
    data = replace(box(dimension), names=TagNames({"inlet": 1, "outlet": 2}))
    write_data(data, tmp_path / name)
    mesh = meshio.read(tmp_path / name, "gmsh" if name == "own.msh" else None)
    assert np.array_equal(mesh.points[:, :dimension], data.points)
    facets = exterior(data) if name == "own.su2" else labelled(data)[1][0]
    assert sum(map(len, mesh.cells)) == len(data.cells) + len(facets)
    if name in ("own.msh", "own.xdmf"):
        assert mesh.field_data["outlet"].tolist() == [2, dimension - 1]


def test_gmsh_reads_a_written_medit_file(tmp_path):
    write_data(replace(box(3), names=NAMES), tmp_path / "box.mesh")
    with gmsh_session():
        gmsh.merge(str(tmp_path / "box.mesh"))
        assert len(gmsh.model.mesh.getElementsByType(4)[0]) == len(box(3).cells)


def test_a_refused_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "mesh.su2"
    path.write_text("old")
    with pytest.raises(ShapeoptError, match="SU2 marker"):
        write_data(replace(box(2), names=TagNames({"a\nNMARK= 0": 1})), path)
    with pytest.raises(ShapeoptError, match="suffix"):
        write_data(box(2), tmp_path / "mesh.obj")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("mesh.su2", "old")]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("own.su2", "NDIME= 2", "NZONE= 2\nNDIME= 2", "2 zones"),
        ("own.su2", "NPOIN= 9", "NPOIN= 99999999999", r"line \d+: NPOIN announces"),
        ("own.su2", "0.5 0.5 4", "0.5 4", r"line \d+: it has 2 numbers"),
        ("own.su2", "0.5 0.5 4", "nan 0.5 4", "node 4 .* not a finite"),
        ("own.su2", "0.5 0.5 4", "0,5 0.5 4", r"'0,5' on line \d+"),
        ("own.su2", "0.5 0.5 4", "8.0 0.6 4", "same side"),
        ("own.su2", "\n5 0 ", "\n5 9 ", "element 0 uses node 9"),
        ("own.su2", "\n5 0 ", "\n5 -1 ", "element 0 uses node -1"),
        ("own.su2", "\n5 0 ", "\n22 0 ", "type 22"),
        ("own.su2", "NMARK= 3", "NMARK= 4", "4 markers"),
        ("own.mesh", "Vertices\n9", "Vertices\n99999999999", r"Vertices on line \d+.*less than"),
        ("own.mesh", "0.5 0.5 0", "NaN 0.5 0", "node 5 .* not a finite"),
        ("own.mesh", "Triangles", "TrianglesP3", "TrianglesP3"),
        ("own.mesh", '"tag": 1', '"tag": x', "note"),
        ("own.xdmf", '"9 2"', '"99999999999 2"', "announces"),
        ("own.xdmf", "Mixed", "2DSMesh", "2DSMesh"),
        ("zlib.vtu", 'NumberOfCells="12"', 'NumberOfCells="99999999999"', "limit"),
        ("zlib.vtu", "</Piece>", "</Piece><Piece/>", "2 pieces"),
        ("zlib.vtu", "vtkZLib", "vtkLZ4", "LZ4"),
        ("freefem.msh", "9 8 4", "99999999999 8 4", "line 1.*announces"),
        ("freefem.msh", "0.5 0.5 0", "0.0 0.25 0", "element .* is flat"),
        ("abaqus.inp", "CPE3", "U7", "line 14.*U7"),
        ("abaqus.inp", "\n8, 5, ", "\n8, 5, 1, ", "line 22.*needs 3 nodes"),
        ("abaqus.inp", "\n8, 5, ", "\n7, 5, ", "element 7 is defined twice"),
        ("abaqus.inp", ", S1", ", S4", "side 4"),
        ("abaqus.inp", "*End Part", "*End Part\n*Part\n*End Part", r"2 of \*PART"),
        ("abaqus.inp", "*End Part", "*Include, input=x\n*End Part", "INCLUDE"),
        ("abaqus.inp", "*End Part", "*Nset,nset=a,generate\n1,99999999999\n*End Part", "range"),
    ],
)
def test_faults_are_named(folder, name, old, new, message):
    text = (folder / name).read_text(encoding="utf-8")
    assert old in text
    with pytest.raises(ShapeoptError, match=f"given.*{message}"):
        read(folder, text.replace(old, new, 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\x1f\x8b\x08", "archive"),
        (b"solid wing\n", "STL"),
        (b"Point(1) = {0, 0, 0};", "generate_mesh"),
        (b"version https://git-lfs.github.com/spec/v1", "LFS"),
        (b"\x89HDF\r\n\x1a\n", "cut short"),
        (b"a letter", "known format"),
    ],
)
def test_other_files_are_named(folder, content, message):
    with pytest.raises(ShapeoptError, match=message):
        read(folder, content)


def test_size_limit(folder, monkeypatch):
    monkeypatch.setattr(source, "SIZE_LIMIT", 100)
    with pytest.raises(ShapeoptError, match="the limit is"):
        read_data(folder / "own.su2")


def test_med_faults(folder, tmp_path):
    path = tmp_path / "mesh.med"
    path.write_bytes((folder / "salome.med").read_bytes())
    with h5py.File(path, "r+") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        del step["NOE/COO"]
        step.create_dataset("NOE/COO", (10**11,), float, chunks=(1000,))
    with pytest.raises(ShapeoptError, match="COO announces more than the file holds"):
        read_data(path)
    with h5py.File(path, "r+") as file:
        file.create_group("ENS_MAA/second")
    with pytest.raises(ShapeoptError, match="2 meshes"):
        read_data(path)


@settings(seeded, max_examples=250)
@given(name=st.sampled_from([*PARSED, "salome.med"]), seed=st.integers(0, 2**32))
def test_truncation_is_noticed(folder, name, seed):
    content = (folder / name).read_bytes()
    # Binary Medit may end in a position that nothing needs.
    length = len(content) - 8 if name == "binary.meshb" else len(content.rstrip())
    with pytest.raises(ShapeoptError, match="given"):
        read(folder, content[: np.random.default_rng(seed).integers(length)])


@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=400)
@given(
    name=st.sampled_from(PARSED),
    seed=st.integers(0, 2**32),
    removed=st.integers(0, 8),
    inserted=st.binary(max_size=8) | st.text("0123456789-.e \n*=,", max_size=12).map(str.encode),
)
def test_damage_gives_a_valid_mesh_or_a_clear_error(folder, name, seed, removed, inserted):
    content = (folder / name).read_bytes()
    at = np.random.default_rng(seed).integers(len(content))
    try:
        data = read(folder, content[:at] + inserted + content[at + (removed or len(inserted)) :])
    except ShapeoptError as error:
        assert str(error).startswith(str(folder / "given"))
    else:
        assert np.isfinite(data.points).all()
        assert np.array_equal(np.unique(data.cells), np.arange(len(data.points)))
