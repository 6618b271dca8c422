"""Other releases of Firedrake, absent packages, and the bounds on the rest."""

import os
import subprocess
import sys
import tomllib
import warnings

import firedrake
import numpy as np
import pytest
from support import ROOT

import shapeopt as so
from shapeopt import environment
from shapeopt.output.archives import write_arrays
from shapeopt.output.outline import read_outline

PINS = dict(line.split("==") for line in (ROOT / "stack/versions.txt").read_text().split())


def python(script, *arguments, path=()):
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*path, ROOT]))}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def claim(monkeypatch):
    """Makes the real Firedrake pass for another version."""
    assert firedrake.__name__ in sys.modules
    environment._notice_if_newer.cache_clear()
    return lambda version: monkeypatch.setattr(environment, "_version", lambda: version)


@pytest.mark.parametrize("version", ["2026.4.1", "2025.10.2", "0.14.dev0"])
def test_an_old_firedrake_is_refused(claim, version):
    claim(version)
    for home, name in ((so, "optimize"), (so, "read_mesh"), (so.models, "Poisson")):
        with pytest.raises(so.ShapeoptError, match=f"{version} is too old.*Install Firedrake"):
            getattr(home, name)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("version", "notices"), [("2027.4.0.dev0", 1), ("2026.10.7", 0), (None, 0)]
)
def test_a_newer_firedrake_gets_one_notice(claim, version, notices):
    claim(version)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert callable(so.optimize) and callable(so.Problem)
    ours = [w.filename for w in caught if f"{version} is newer" in str(w.message)]
    assert ours == [__file__] * notices * (firedrake.COMM_WORLD.rank == 0)


REFUSED = """
import shapeopt as so
so.LBFGS()
try:
    so.read_mesh
except so.ShapeoptError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("version", "message"), [("2025.4.2", "2025.4.2 is too old"), ("2031.4", "cannot use this")]
)
def test_a_firedrake_that_lacks_what_we_import_is_named(tmp_path, version, message):
    (tmp_path / "firedrake.py").touch()
    (info := tmp_path / f"firedrake-{version}.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
    assert message in python(REFUSED, path=[tmp_path])


def test_no_firedrake_is_named():
    assert "Firedrake is not installed" in python(
        f"import sys; sys.modules['firedrake'] = None\n{REFUSED}"
    )


BARE = """
import sys
sys.modules.update(dict.fromkeys(["gmsh", "matplotlib", "meshio", "mmgpy", "rich", "vtk"]))
import firedrake as fd
import pytest
import shapeopt as so

def build(mesh):
    return so.Problem(None, (so.volume(mesh) - 1.1) ** 2, free=4, sliding=[1, 2])

mesh = fd.UnitSquareMesh(3, 3)
assert so.Case and so.optimize(build, mesh).cost < 1e-6
with pytest.raises(so.ShapeoptError, match="needs the package gmsh"):
    so.generate_mesh("annulus")
with pytest.raises(so.ShapeoptError, match="`output` needs the package meshio"):
    so.optimize(build, mesh, output=sys.argv[1])
"""


def test_a_script_runs_on_firedrakes_own_packages(tmp_path):
    assert "step solves" in python(BARE, tmp_path)


def test_every_dependency_has_a_lower_bound_that_the_stack_meets():
    def numbers(version):
        return [int(part) for part in version.split(".")]

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    page = (ROOT / "docs/installing.md").read_text(encoding="utf-8")
    for name, least in (entry.split(">=") for entry in project["dependencies"]):
        assert numbers(least) <= numbers(PINS[name]) and f"| {name} | {least} |" in page
    assert list(environment.FIREDRAKE_RELEASE) == numbers(PINS["firedrake"])[:2]


def test_archives_hold_the_arrays_and_no_pickle(tmp_path):
    write_arrays(tmp_path / "a.npz", {"file": np.eye(2), "count": 3})
    with np.load(tmp_path / "a.npz") as arrays:
        assert {k: v.tolist() for k, v in arrays.items()} == {"file": [[1, 0], [0, 1]], "count": 3}
    with pytest.raises(ValueError, match="allow_pickle"):
        write_arrays(tmp_path / "b.npz", {"objects": np.array([{}])})


def test_an_outline_from_numpy_2_1_is_read(tmp_path):
    arrays = {"points": np.eye(2), "facets": [[0, 1]], "free": [True], "allow_pickle": False}
    write_arrays(tmp_path / "step.npz", arrays)
    assert read_outline(tmp_path / "step.npz").facets.tolist() == [[0, 1]]
