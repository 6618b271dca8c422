"""Reading and writing Gmsh files."""

from dataclasses import replace

import gmsh
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_samples import contents, measure, seeded

from shapeopt.errors import ShapeoptError
from shapeopt.formats.gmsh_format import read_gmsh, write_gmsh
from shapeopt.geometry.mesh_data import TagNames
from shapeopt.meshing.gmsh_session import current_mesh, gmsh_session

pytestmark = pytest.mark.quick

FORMATS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]

SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "entrée d'air"
2 5 "fluid"
$EndPhysicalNames
$Nodes
5
10 0 0 3
20 1 0 3
99 7 7 7
30 1 1 3
40 0 1 3
$EndNodes
$Elements
6
1 1 2 1 1 10 20
2 1 2 2 1 10 20
3 1 2 3 2 10 30
4 2 2 5 1 10 20 30
5 2 2 6 1 10 20 30
6 2 0 10 40 30
$EndElements
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("gmsh") / "mesh.msh"


def read(file, content):
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_gmsh(file)


def two_blocks(dimension):
    occ = gmsh.model.occ
    for x in (0, 1):
        occ.addBox(x, 0, 0, 1, 1, 1) if dimension == 3 else occ.addRectangle(x, 0, 0, 1, 1)
    occ.removeAllDuplicates()
    occ.synchronize()
    sides = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
    gmsh.model.addPhysicalGroup(dimension - 1, sides[:4], 1, "côté gauche")
    gmsh.model.addPhysicalGroup(dimension - 1, sides[1:6], 7)
    gmsh.model.addPhysicalGroup(dimension, [1, 2], 1, "all")
    gmsh.model.addPhysicalGroup(dimension, [2], 4, "right")
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 0.6)
    gmsh.model.mesh.generate(dimension)
    return current_mesh()


def saved_by_gmsh(file, dimension, version=4.1, binary=0, partitions=0, **options):
    options = {f"Mesh.{name}": value for name, value in options.items()}
    with gmsh_session({"Mesh.MshFileVersion": version, "Mesh.Binary": binary} | options):
        data = two_blocks(dimension)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(file))
    return data


@pytest.fixture(scope="module")
def samples(file):
    files = []
    for version, binary in FORMATS:
        data = saved_by_gmsh(file, 2, version, binary)
        files.append(file.read_bytes())
    return data, files


@pytest.mark.parametrize(
    "content",
    [
        SQUARE,
        "\ufeff" + SQUARE.replace("\n", "\r\n"),
        "$Comments\nsee\n$Nodes\n$EndComments\n" + SQUARE.rstrip(),
        SQUARE.encode("latin-1"),
    ],
    ids=["plain", "bom-crlf", "comments", "latin-1"],
)
def test_small_file_is_cleaned(file, content):
    data = read(file, content)
    assert data.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert data.cells.tolist() == [[0, 1, 2], [0, 3, 2]]
    facets = {tag: rows.tolist() for tag, rows in data.facet_groups.items()}
    assert facets == {1: [[0, 1]], 2: [[0, 1]], 3: [[0, 2]]}
    assert {tag: rows.tolist() for tag, rows in data.cell_groups.items()} == {5: [0], 6: [0]}
    assert data.names == TagNames({"entrée d'air": 1}, {"fluid": 5})


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_every_format_gives_the_mesh_that_gmsh_saved(file, dimension, version, binary):
    data = saved_by_gmsh(file, dimension, version, binary)
    assert measure(data) == pytest.approx(2)
    assert contents(read_gmsh(file)) == contents(data)


@pytest.mark.parametrize("options", [{"partitions": 3}, {"SaveParametric": 1}, {"SaveAll": 1}])
def test_gmsh_saving_options_change_nothing(file, options):
    data = saved_by_gmsh(file, 2, **options)
    assert contents(read_gmsh(file)) == contents(data)


def test_big_endian_file(file):
    def numbers(kind, *values):
        return np.array(values, f">{kind}").tobytes()

    corners = [(0, 0, 0), (2, 0, 0), (0, 1, 0)]
    nodes = b"".join(numbers("i4", n) + numbers("f8", *x) for n, x in enumerate(corners, 1))
    content = b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n$Nodes\n3\n%b\n$EndNodes\n"
    content += b"$Elements\n1\n%b\n$EndElements\n"
    triangle = numbers("i4", 2, 1, 0, 1, 1, 2, 3)
    assert measure(read(file, content % (numbers("i4", 1), nodes, triangle))) == 1


@pytest.mark.parametrize(
    ("dimension", "options"),
    [(2, {}), (3, {}), (2, {"RecombineAll": 1, "SubdivisionAlgorithm": 1})],
)
def test_gmsh_reads_what_is_written(file, dimension, options):
    data = saved_by_gmsh(file, dimension, **options)
    write_gmsh(data, file)
    with gmsh_session():
        gmsh.merge(str(file))
        assert contents(current_mesh()) == contents(data)


def test_gmsh_reads_untagged_cells(file):
    write_gmsh(read(file, SQUARE), file)
    with gmsh_session():
        gmsh.merge(str(file))
        assert len(gmsh.model.mesh.getElementsByType(2)[0]) == 2


@settings(seeded, max_examples=30)
@given(seed=st.integers(0, 2**32), exponent=st.integers(-12, 12), groups=st.integers(0, 4))
def test_round_trip_is_exact(file, samples, seed, exponent, groups):
    random, data = np.random.default_rng(seed), samples[0]
    cells = random.permuted(random.permutation(data.cells), axis=1)
    chosen = [np.unique(random.integers(len(cells), size=9)) for _ in range(groups)]
    data = replace(
        data,
        points=(data.points + random.normal(size=2)) * 10.0**exponent,
        cells=cells,
        cell_groups=dict(enumerate(chosen, 3)),
        facet_groups={tag: cells[rows, :2] for tag, rows in enumerate(chosen, 1)},
        names=TagNames(),
    )
    write_gmsh(data, file)
    again = read_gmsh(file)
    assert np.array_equal(again.points, data.points)
    assert np.array_equal(again.cells, data.cells)
    assert contents(again)[2] == contents(data)[2]
    for tag in data.facet_groups | again.facet_groups:
        assert {*map(frozenset, again.facet_groups[tag])} == {
            *map(frozenset, data.facet_groups[tag])
        }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$MeshFormat", "SystemCall", "not a Gmsh mesh"),
        ("2.2 0 8", "3 0 8", "unsupported format 3"),
        ("2.2 0 8", "2.2 1 8", "byte-order"),
        ("$EndElements", "", "cut short"),
        ("$Nodes\n5", "$Nodes\n999999999999", r"\$Nodes.*less than"),
        ("$Nodes\n5", "$Nodes\n4", r"\$Nodes.*more than"),
        ("$Elements\n6", "$Elements\n999999999999", r"\$Elements.*less than"),
        ("$Elements\n6", "$Elements\n5", r"\$Elements.*more than"),
        ("20 1 0 3", "20 1,5 0 3", "'1,5' on line 12"),
        ("20 1 0 3", "20 nan 0 3", "node 20 .* not a finite"),
        ("99 7 7 7", "20 7 7 7", "node 20 is defined twice"),
        ("10 40 30", "10 41 30", "element 6 uses node 41"),
        ("10 40 30", "10 40.5 30", "whole number"),
        ("40 0 1 3", "40 2 2 3", "element 6.* is flat"),
        ("40 0 1 3", "40 0 1 4", "surface in 3D"),
        ("3 2 10 30", "3 2 20 40", "element 3 of group 3 is no facet"),
        ("3 2 10 30", "3 2 20 99", "element 3 of group 3 is no facet"),
        ("6 2 0 10 40 30", "6 3 0 10 20 30 40", "overlap"),
        ("6 2 0 10 40 30", "6 140 0 10 40 30", "type 140"),
        ('2 5 "fluid"', "2 5 fluid", "PhysicalNames"),
        ('2 5 "fluid"', '1 2 "entrée d\'air"', "both called"),
    ],
)
def test_faults_are_named(file, old, new, message):
    with pytest.raises(ShapeoptError, match=f"mesh.msh.*{message}"):
        read(file, SQUARE.replace(old, new))


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ("1\n1 1 2 1 1 10 20", "saves only physical groups"),
        ("1\n1 3 0 10 20 40 30", "twisted"),
        ("3\n1 2 0 10 30 20\n2 2 0 10 30 40\n3 2 0 10 30 99", "overlap"),
    ],
)
def test_unusable_cells_are_named(file, elements, message):
    nodes = SQUARE.replace("7 7 7", "7 0 3").split("$Elements")[0]
    with pytest.raises(ShapeoptError, match=message):
        read(file, f"{nodes}$Elements\n{elements}\n$EndElements\n")


def test_paths_and_names_that_cannot_work(file, samples):
    with pytest.raises(ShapeoptError, match="Cannot read"):
        read_gmsh(file.with_name("absent.msh"))
    with pytest.raises(ShapeoptError, match="Cannot write"):
        write_gmsh(samples[0], file / "inside.msh")
    with pytest.raises(ShapeoptError, match="quote"):
        write_gmsh(replace(samples[0], names=TagNames({'a"b': 1})), file)


@seeded
@given(which=st.integers(0, len(FORMATS) - 1), fraction=st.floats(0, 1, allow_subnormal=False))
def test_truncation_is_always_noticed(file, samples, which, fraction):
    content = samples[1][which].rstrip()
    with pytest.raises(ShapeoptError, match="mesh.msh"):
        read(file, content[: int(fraction * (len(content) - 1))])


@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=200)
@given(
    which=st.integers(0, len(FORMATS) - 1),
    seed=st.integers(0, 2**32),
    removed=st.integers(0, 8),
    inserted=st.binary(max_size=8) | st.text("0123456789-.e \n$", max_size=12).map(str.encode),
)
def test_damage_gives_a_valid_mesh_or_a_clear_error(file, samples, which, seed, removed, inserted):
    content = samples[1][which]
    at = np.random.default_rng(seed).integers(len(content))
    try:
        data = read(file, content[:at] + inserted + content[at + (removed or len(inserted)) :])
    except ShapeoptError as error:
        assert "mesh.msh" in str(error)
    else:
        assert np.isfinite(data.points).all()
        assert np.array_equal(np.unique(data.cells), np.arange(len(data.points)))
