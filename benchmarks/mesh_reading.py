"""How the time and memory of reading a mesh grow when it has ten times the cells.

Each reading runs in a fresh process. Time is processor time, the least of the repeats, and memory
is the growth of the peak resident size. "Firedrake" is the whole of `read_mesh`; the other rows
stop at the checked arrays, which is the part that depends on the format.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from itertools import permutations
from pathlib import Path

import meshio
import numpy as np

from shapeopt.formats.reading import read_data
from shapeopt.formats.shapes import cell_facets
from shapeopt.formats.writing import write_data
from shapeopt.geometry.mesh_data import MeshData

# The label, dimension and suffix of each row.
ROWS = [
    ("Gmsh", 2, ".msh"),
    ("Gmsh", 3, ".msh"),
    ("SU2", 2, ".su2"),
    ("Medit", 2, ".mesh"),
    ("XDMF", 2, ".xdmf"),
    ("VTU", 2, ".vtu"),
    ("MED", 2, ".med"),
    ("Abaqus", 2, ".inp"),
    ("Firedrake", 2, ".msh"),
]


def bar(dimension: int, section: int, length: int) -> MeshData:
    """A box of simplices with a tagged side, whose size grows exactly with `length`."""
    shape = (length + 1, *[section + 1] * (dimension - 1))
    points = np.indices(shape).reshape(dimension, -1).T / section
    index = np.arange(len(points)).reshape(shape)
    starts = index[(slice(-1),) * dimension].ravel()
    steps = np.array(index.strides) // index.itemsize
    cells = np.concatenate([starts[:, None] + np.cumsum([0, *s]) for s in permutations(steps)])
    facets = cell_facets(cells, dimension)[0]
    return MeshData(points, cells, {1: facets[(points[facets, 1] == 0).all(axis=1)]})


def write(data: MeshData, path: Path) -> None:
    if path.suffix in (".vtu", ".med", ".inp"):
        meshio.Mesh(np.pad(data.points, ((0, 0), (0, 1))), [("triangle", data.cells)]).write(path)
    elif not path.exists():
        write_data(data, path)


def resident_megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(path: Path, firedrake: bool, repeats: int) -> None:
    read = read_data
    if firedrake:
        from firedrake import UnitSquareMesh

        from shapeopt import read_mesh as read

        UnitSquareMesh(1, 1)  # What the first mesh loads is no cost of reading.
    before, times, memory = resident_megabytes("VmRSS"), [], []
    for _ in range(repeats):
        start = time.process_time()
        read(path)
        times.append(time.process_time() - start)
        memory.append(resident_megabytes("VmHWM") - before)
    print(json.dumps([min(times), memory[0]]))


def compare(cells: int, repeats: int, folder: Path) -> None:
    print("| reader | cells | seconds | ratio | megabytes | ratio |\n|---|---|---|---|---|---|")
    for label, dimension, suffix in ROWS:
        section, per_slice = (500, 1000) if dimension == 2 else (29, 6 * 29**2)
        figures = []
        for factor in (1, 10):
            data = bar(dimension, section, factor * max(round(cells / 10 / per_slice), 1))
            path = folder / f"{dimension}-{factor}{suffix}"
            write(data, path)
            command = [sys.executable, __file__, "--measure", str(path), "--repeats", str(repeats)]
            command += ["--firedrake"] * (label == "Firedrake")
            output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
            figures.append([len(data.cells), *json.loads(output.splitlines()[0])])
        (n, t, m), (big_n, big_t, big_m) = figures
        print(
            f"| {label}, {dimension}D | {n:,} → {big_n:,} | {t:.2f} → {big_t:.2f} | "
            f"{big_t / t:.1f} | {m:.0f} → {big_m:.0f} | {big_m / m:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10**6, help="of the larger mesh")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--measure", type=Path, help="read just this file")
    parser.add_argument("--firedrake", action="store_true", help="with --measure: use read_mesh")
    options = parser.parse_args()
    if options.measure:
        measure(options.measure, options.firedrake, options.repeats)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            compare(options.cells, options.repeats, Path(scratch))
