"""The check of the package's imports finds what it is there for."""

import shutil
import subprocess

import pytest
from support import ROOT, child_environment

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("file", "module", "broken"),
    [
        ("geometry/vectors.py", "shapeopt.geometry.surface", "in a circle BROKEN"),
        ("mesh/tags.py", "shapeopt.design.arcs", "those below it BROKEN"),
        ("formats/numbers.py", "firedrake", "plain arrays BROKEN"),
    ],
)
def test_a_wrong_import_fails_even_inside_a_function(tmp_path, file, module, broken):
    shutil.copytree(ROOT / "shapeopt", tmp_path / "shapeopt", ignore=lambda *_: ["__pycache__"])
    with (tmp_path / "shapeopt" / file).open("a") as source:
        source.write(f"\n\ndef hidden():\n    import {module}\n")
    check = subprocess.run(
        ["lint-imports", "--no-cache", "--config", ROOT / "pyproject.toml"],
        cwd=tmp_path,
        env=child_environment() | {"PYTHONPATH": str(tmp_path), "COLUMNS": "200"},
        capture_output=True,
        text=True,
    )
    assert check.returncode == 1 and broken in check.stdout


def test_the_imports_of_released_cases_still_work():
    from shapeopt.design.bases import Bernstein, Orthogonal, Splines
    from shapeopt.design.support import SurfaceSupport
    from shapeopt.mesh.surface import Surface
    from shapeopt.preconditioners.agglomeration import agglomerate

    assert all(
        map(callable, [Bernstein, Orthogonal, Splines, SurfaceSupport, Surface, agglomerate])
    )
