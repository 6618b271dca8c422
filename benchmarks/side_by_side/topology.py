"""shapeopt and cashocs on the problem of cashocs' cantilever demo: compliance + 100 × area.

Both start from the solid block with linear elements of size 1/32. Both last shapes are then judged
alike: on a mesh that fits them, refined once, with quadratic elements and the load on a short pad.
A third run stops shapeopt after three quarters of the time that cashocs took.
"""

import gc
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from firedrake import RectangleMesh
from matplotlib.figure import Figure
from mpi4py import MPI
from peer_environment import peer_python, peer_variables

import shapeopt as so
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.refinement import split_cells
from shapeopt.meshing.labelled import Labelled
from shapeopt.meshing.level_sets import split_along

CELLS, PRICE = 32, 100


def tagged(points, cells):
    used, cells = np.unique(cells, return_inverse=True)
    mesh = distribute(MeshData(points[used], cells.reshape(-1, 3)), MPI.COMM_WORLD)
    mesh = so.add_tag(mesh, "wall", lambda x: x[0] < 1e-9)
    return so.add_tag(mesh, "pad", lambda x: x[0] > 2 - 1e-9 and abs(x[1] - 0.5) < 1 / CELLS)


def cantilever(mesh, degree=1):
    beam = so.models.Elasticity(mesh, "wall", traction={"pad": (0, -CELLS / 2)}, degree=degree)
    cost, box = beam.compliance + PRICE * so.volume(mesh), so.InsideBox((0, 0), (2, 1))
    return so.Problem(beam, cost, "on_boundary", sliding="wall", fixed="pad", constraints=box)


def ours(budget=np.inf):
    block = gather(RectangleMesh(2 * CELLS, CELLS, 2, 1))
    block = tagged(block.points, block.cells)
    # This compiles the forms.
    so.optimize(cantilever, block, change_topology=True, max_iterations=6, quiet=True)
    # A process's first run leaves the imports out of its garbage collections, and so may this.
    gc.freeze()
    started = time.perf_counter()

    def out_of_time(record):
        return time.perf_counter() - started > budget

    result = so.optimize(cantilever, block, change_topology=True, quiet=True, callback=out_of_time)
    return result.mesh, result.state_solves, time.perf_counter() - started


def theirs(folder):
    script, path = Path(__file__).with_name("peer_topology.py"), folder / "cashocs.npz"
    subprocess.run([peer_python(), script, path], check=True, env=peer_variables(), cwd=folder)
    run = np.load(path)
    cells = run["cells"].astype(int)
    block = Labelled(run["points"], cells, 0 * cells[:, 0], cells[:0, :2], cells[:0, 0])
    split, void = split_along(block, run["level_set"])
    cells = split.cells[~void]
    # Loose specks would only add to its cost.
    pieces = components(len(split.points), cells[:, :2].ravel(), cells[:, 1:].ravel())[cells[:, 0]]
    mesh = tagged(split.points, cells[pieces == np.bincount(pieces).argmax()])
    return mesh, int(run["solves"]), float(run["seconds"])


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "out/topology").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    runs = {"cashocs": theirs(folder), "shapeopt": ours()}
    runs["shapeopt, stopped early"] = ours(0.75 * runs["cashocs"][2])
    figure = Figure(figsize=(15, 3))
    print("| program | cost | area | state solves | seconds |\n|---|---|---|---|---|")
    for axes, (name, (mesh, solves, seconds)) in zip(
        figure.subplots(1, len(runs)), runs.items(), strict=True
    ):
        cost = so.evaluate(lambda fine: cantilever(fine, 2), split_cells(mesh))
        print(f"| {name} | {cost:.2f} | {so.volume(mesh).value():.3f} | {solves} | {seconds:.1f} |")
        data = gather(mesh)
        axes.triplot(*data.points.T, data.cells, lw=0.3)
        axes.set(title=name, aspect="equal")
    figure.savefig(folder / "shapes.png", bbox_inches="tight")
