"""What a type checker and an editor see of the public names, and what importing them loads."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import shapeopt as so

ROOT = Path(__file__).parents[1]
PUBLIC = [(package, name) for package in (so, so.models) for name in package.__all__]

START = 'import shapeopt as so\nmesh = so.read_mesh("a.msh")\n'
WRONG = {
    "name": ("so.optimise", 'no attribute "optimise"'),
    "model": ("so.models.Stoks", 'no attribute "Stoks"'),
    "keyword": (
        "so.optimize(lambda mesh: mesh, mesh, max_iteration=3)",
        'Unexpected keyword argument "max_iteration"',
    ),
    "boundary": ("so.perimeter(mesh, 1.5)", 'incompatible type "float"'),
    "attribute": ('so.models.Stokes(mesh, {"wall": 0}).thrust', 'no attribute "thrust"'),
}
RIGHT = {
    "readme": re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0],
    "models": """
import firedrake as fd
import numpy as np
import shapeopt as so


def build(mesh: fd.MeshGeometry) -> so.Problem:
    velocity = {"inlet": (1, 0), "walls": 0}
    flow = so.models.Stokes(mesh, velocity, viscosity=0.1, symmetry=["axis", 3])
    solid = so.models.Elasticity(mesh, "left", traction={("tip", 2): np.array([0, -1])})
    slip = flow.velocity[0] ** 2 * fd.ds(so.tag(mesh, ["body", "walls"]))
    cost = flow.dissipation + 0.1 * so.sqrt(solid.compliance) + slip
    constraints = [
        so.Keep(so.barycentre(mesh)),
        so.Constraint(so.perimeter(mesh, so.Interface("air", 2)) / so.volume(mesh), upper=4),
        so.InsideBox((None, -1), np.ones(2)),
    ]
    return so.Problem([flow, solid], cost=cost, free="body", constraints=constraints)


numbers = {"size": 0.1}
mesh = so.add_tag(so.generate_mesh("annulus", **numbers), "tip", lambda x: x[0] > 0.5)
design = so.Parametric(lambda p, points: p[0] * points, start=[0.0], upper=1)
result = so.optimize(build, mesh, design=design, method=so.CG(), preconditioner=so.Sobolev())
so.optimize(build, mesh, design=so.FFD(np.array([4, 4]), box=[(0, 0), (1, 1)]))
so.write_airfoil((result.mesh, "body"), "body.dat")
""",
}


def python(*arguments, cwd=None):
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """mypy's errors by script, from one run that takes the package for an installed one."""
    folder = tmp_path_factory.mktemp("scripts")
    scripts = RIGHT | {name: START + line for name, (line, _) in WRONG.items()}
    for name, text in scripts.items():
        (folder / f"user_{name}.py").write_text(text, encoding="utf-8")
    # Firedrake has no `py.typed`, so the names that `import *` takes from it are unknown.
    options = ["--ignore-missing-imports", "--disable-error-code=name-defined"]
    done = python("-m", "mypy", "--config-file=", "--check-untyped-defs", *options, ".", cwd=folder)
    assert f"checked {len(scripts)} source files" in done.stdout, done.stdout + done.stderr
    return {
        name: re.findall(rf"^user_{name}\.py:\d+: error: (.*)", done.stdout, re.M)
        for name in scripts
    }


@pytest.mark.parametrize("script", WRONG)
def test_mypy_finds_the_mistake(errors, script):
    (error,) = errors[script]
    assert WRONG[script][1] in error


@pytest.mark.parametrize("script", RIGHT)
def test_mypy_accepts_a_correct_script(errors, script):
    assert errors[script] == []


@pytest.mark.quick
def test_every_public_name_has_a_docstring_of_its_own():
    texts = {name: getattr(package, name).__doc__ for package, name in PUBLIC}
    # A dataclass without one gets its signature in its place.
    assert [name for name, text in texts.items() if not text or text.startswith(f"{name}(")] == []


@pytest.mark.quick
def test_a_docstring_lists_only_arguments_that_exist():
    unknown = []
    for package, name in PUBLIC:
        thing = getattr(package, name)
        for section in re.findall(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(thing), re.M):
            listed = re.findall(r"^    \**(\w+):", section, re.M)
            unknown += [(name, a) for a in listed if a not in inspect.signature(thing).parameters]
    assert unknown == []


@pytest.mark.quick
@pytest.mark.parametrize("arguments", [("-c", "import shapeopt"), ("-m", "shapeopt", "--version")])
def test_the_package_and_the_command_start_without_the_large_libraries(arguments):
    done = python("-X", "importtime", *arguments)
    assert done.returncode == 0, done.stderr
    loaded = set(re.findall(r"^import time:.*\| +(\w+)", done.stderr, re.M))
    assert "shapeopt" in loaded and not loaded & {"firedrake", "numpy", "scipy"}
