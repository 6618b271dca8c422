"""What many tests need: cached meshes, quiet runs, shared files and child processes."""

import os
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import shapeopt as so

ROOT = Path(__file__).parents[1]

optimize = partial(so.optimize, quiet=True)


@cache
def recipe(name, size, **numbers):
    """`optimize` leaves a mesh as it was, so tests can share one."""
    return so.generate_mesh(name, size=size, **numbers)


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the public file {name} is not beside the checkout")
    return path


def boundary_points(mesh, boundary):
    """The vertices of a boundary, whole on every rank."""
    from shapeopt.mesh.skeleton import Skeleton
    from shapeopt.mesh.topology import Topology

    skeleton = Skeleton(Topology(mesh))
    return skeleton.points[skeleton.vertices_of(skeleton.select(boundary))]


def radii(mesh, boundary, centre=0.0):
    return np.linalg.norm(boundary_points(mesh, boundary) - centre, axis=1)


def python_command(*arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def child_environment():
    """Without the variables that MPI has set in this process behind Python's back."""
    paths = [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
    }


def run_python(*arguments, ranks=1, cwd=ROOT, timeout=300):
    return subprocess.run(
        python_command(*arguments, ranks=ranks),
        cwd=cwd,
        env=child_environment(),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
