"""Public files, against the figures that are listed with them."""

import re

import pytest
from mesh_samples import SHARED, measure, needs_shared

from shapeopt.errors import ShapeoptError
from shapeopt.formats.description import describe
from shapeopt.formats.raw_mesh import convert_mesh
from shapeopt.formats.reading import read_checked

pytestmark = needs_shared

REFUSED = {"su2/meshFSI_2D.su2": "2 zones", "gmsh/petsc_surfacesphere_bin.msh": "surface in 3D"}
# Where the list counts nodes, or records that repeat a facet.
FACETS = {
    "abaqus/compact_tension.inp": {"Symmetry": 53, "Hole": 38},
    "exodus/Rect-tri3.exo": {"100": 6, "200": 6},
    "medit/naca-multiSols.mesh": {"51": 96},
}


def listed():
    text = (SHARED / "README.md").read_text(encoding="utf-8") if SHARED.is_dir() else ""
    rows = [[part.strip() for part in line.split("|")[1:-1]] for line in text.splitlines()]
    return [pytest.param(row, id=row[0]) for row in rows if len(row) == 12 and "/" in row[0]]


@pytest.mark.parametrize("row", listed())
def test_listed_values(row):
    name, _, _, _, dimension, _, vertices, cells, boundaries, size, quirks, _ = row
    if name in REFUSED:
        with pytest.raises(ShapeoptError, match=REFUSED[name]):
            read_checked(SHARED / name)
        return
    file_format, mesh = read_checked(SHARED / name)
    facts = describe(file_format, mesh)
    assert f"{facts['dimension']}D" == dimension
    assert facts["vertices"] == int(vertices)
    assert facts["cells"] == sum(map(int, cells.split("+")))
    assert facts["measure"] == pytest.approx(float(size), rel=1e-8)
    assert measure(convert_mesh(mesh)) == pytest.approx(float(size), rel=1e-8)

    pairs = re.findall(r"([^,:]+): (\d+)", boundaries.removeprefix("side sets"))
    expected = FACETS.get(name, {label.strip(): int(count) for label, count in pairs})
    found = {
        label: group["facets"]
        for group in facts["boundaries"]
        for label in (str(group["tag"]), group["name"], f'{group["tag"]} "{group["name"]}"')
    }
    assert {label: found.get(label) for label in expected} == expected
    assert sum(group["tag"] is not None for group in facts["boundaries"]) == len(expected)
    if untagged := re.search(r"(\d+)(/\d+)? exterior facets", f"{boundaries}; {quirks}"):
        assert found["None"] == int(untagged[1])
    if "cell regions" in quirks:
        sizes = sorted(map(int, re.findall(r"\((\d+)\)", quirks.split("cell regions")[1])))
        assert sorted(region["cells"] for region in facts["regions"]) == sizes
