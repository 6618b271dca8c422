"""Time, memory and Krylov steps in 3D: against a release, by size, by ranks, and from coarse.

Every measurement is a process of its own, which finds its forms compiled.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import header, row

from shapeopt.formats.gmsh_format import write_gmsh
from shapeopt.meshing.recipe import mesh_recipe
from shapeopt.shipped import shipped_folder

HERE = Path(__file__).resolve().parent
RELEASE = "45c971c"
# The recipe, a size that is just large enough for multigrid, and the size to compare at.
PROBLEMS = {
    "stokes": ("sphere", 0.1, 0.065),
    "elasticity": ("lug", 0.11, 0.05),
    "navier-stokes": ("sphere", 0.1, 0.065),
}
SIZES = {"stokes": (0.065, 0.029), "elasticity": (0.118, 0.05)}
COARSE_START_SIZE = 0.042


class Runner:
    def __init__(self, folder, iterations):
        self._folder, self._iterations, self._warm = folder, iterations, set()

    def release(self):
        """A copy of the released package."""
        target = self._folder / RELEASE
        if not target.exists():
            target.mkdir()
            archive = ["git", "-C", HERE.parent, "archive", RELEASE, "shapeopt"]
            packed = subprocess.run(archive, check=True, stdout=subprocess.PIPE).stdout
            subprocess.run(["tar", "-x", "-C", target], check=True, input=packed)
        return target

    def __call__(self, name, size, task="iterations", ranks=1, code=HERE.parent):
        if (name, code) not in self._warm:
            self._warm.add((name, code))
            self._launch(name, PROBLEMS[name][1], "iterations", 1, code, 1)
        return self._launch(name, size, task, ranks, code, self._iterations)

    def _launch(self, name, size, task, ranks, code, iterations):
        recipe = PROBLEMS[name][0]
        mesh = self._folder / f"{recipe}-{size}.msh"
        if not mesh.exists():
            write_gmsh(
                mesh_recipe(shipped_folder("meshes") / f"{recipe}.geo", {"size": size}), mesh
            )
        script = [sys.executable, HERE / "large_3d_run.py", name, mesh, task, str(iterations)]
        done = subprocess.run(
            ["mpiexec", "-n", str(ranks), *script] if ranks > 1 else script,
            env=os.environ | {"PYTHONPATH": str(code)},
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        return json.loads(done.stdout.splitlines()[-1])


def pair(first, second, key, digits=1):
    return f"{first[key]:.{digits}f} / {second[key]:.{digits}f}"


def against_release(run, names):
    header("problem", "unknowns", "s an iteration", "faster", "GB", "share", "costs differ by")
    for name in names:
        old, new = (run(name, PROBLEMS[name][2], code=c) for c in (run.release(), HERE.parent))
        row(
            name,
            f"{new['unknowns']:,}",
            pair(old, new, "seconds"),
            f"{old['seconds'] / new['seconds']:.1f}",
            pair(old, new, "gigabytes", 2),
            f"{new['gigabytes'] / old['gigabytes']:.2f}",
            ", ".join(f"{abs(new[end] / old[end] - 1):.0e} {end}" for end in ("first", "last")),
        )


def by_size(run, names):
    header("problem", "unknowns", "s an iteration", "time", "GB", "memory", "steps of a cold solve")
    for name in filter(SIZES.__contains__, names):
        small, large = (run(name, size) for size in SIZES[name])
        tenfold = 10 * small["unknowns"] / large["unknowns"]
        row(
            name,
            f"{small['unknowns']:,} / {large['unknowns']:,}",
            pair(small, large, "seconds"),
            f"{tenfold * large['seconds'] / small['seconds']:.1f}",
            pair(small, large, "gigabytes", 2),
            f"{tenfold * large['gigabytes'] / small['gigabytes']:.1f}",
            pair(*(run(name, size, "solve") for size in SIZES[name]), "steps", 0),
        )


def by_ranks(run, names):
    """Each pair is for one rank and for two. The optimiser's work is repeated on every rank."""
    parts = {
        "solves": ("states", "adjoints"),
        "moving the mesh": ("moving the mesh",),
        "optimiser": ("optimiser",),
        "files": ("output", "checkpoints"),
    }
    header("problem", "s an iteration", "faster", *parts, "reading, once")
    for name in names:
        runs = [run(name, PROBLEMS[name][2], "activities", ranks) for ranks in (1, 2)]
        for figures in runs:
            spent = figures["activities"]
            figures |= {part: sum(map(spent.get, members)) for part, members in parts.items()}
            figures["seconds"] = sum(spent.values()) - figures["files"]
        speed_up = f"{runs[0]['seconds'] / runs[1]['seconds']:.2f}"
        shares = [pair(*runs, part, 2) for part in (*parts, "reading")]
        row(name, pair(*runs, "seconds"), speed_up, *shares)


def from_coarse(run, _):
    header("unknowns", "s for the run and for a cold solve", "cold solves", "work", "cost")
    whole, cold = (run("stokes", COARSE_START_SIZE, task) for task in ("coarse", "solve"))
    ratio = f"{whole['seconds'] / cold['seconds']:.1f}"
    row(
        f"{cold['unknowns']:,}",
        pair(whole, cold, "seconds"),
        ratio,
        f"{whole['work']:.1f}",
        whole["last"],
    )


STUDIES = {"release": against_release, "size": by_size, "ranks": by_ranks, "coarse": from_coarse}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--iterations", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        runner = Runner(Path(scratch), options.iterations)
        for study in options.studies:
            STUDIES[study](runner, options.problems)
