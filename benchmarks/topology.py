"""Runs that change their topology: a cantilever from several starts, and the bracket in 3D.

./run benchmarks/topology.py starts
./run mpiexec -n 2 python benchmarks/topology.py bracket FOLDER
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np
from measuring import header, row, solves
from mpi4py import MPI
from robustness.drawing import meshed, outline

import shapeopt as so
from cases import bracket_3d
from shapeopt.output.report.reading import read_summary

STARTS = {
    "solid": [],
    "one hole": [(1, 0.5, 0.3)],
    "four holes": [(0.35, 0.5, 0.1), (0.8, 0.27, 0.1), (0.8, 0.73, 0.1), (1.3, 0.5, 0.1)],
    "twelve holes": [(x, y, 0.07) for x in (0.3, 0.7, 1.1, 1.5) for y in (0.2, 0.5, 0.8)],
}


def block(holes):
    def draw(occ):
        plate = outline(occ, [(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)])
        for x, y, radius in holes:
            occ.cut([(2, plate)], [(2, occ.addDisk(x, y, 0, radius, radius))])

    def name_at(low, high):
        return "wall" if high[0] == 0 else "load" if tuple(low) == (2, 0.45) else "free"

    return meshed(draw, name_at, lambda point: 0.03)


def cantilever(mesh):
    beam = so.models.Elasticity(mesh, clamped="wall", traction={"load": (0, -1)})
    limits = [so.Constraint(so.volume(mesh), upper=1), so.InsideBox((0, 0), (2, 1))]
    return so.Problem(beam, beam.compliance, "free", sliding="wall", constraints=limits)


def starts():
    header("start", "compliance", "solves", "changes")
    for name, holes in STARTS.items():
        result = so.optimize(cantilever, block(holes), change_topology=True, quiet=True)
        changes = sum(record.event in ("opened", "cut", "merged") for record in result.history)
        row(name, f"{result.cost:.4f}", solves(result), changes)


def thicknesses(path):
    """By VTK: rays along the facets' normals, and the cosine at which each meets the far side."""
    import vtk
    from vtk.util.numpy_support import vtk_to_numpy

    reader, locator = vtk.vtkSTLReader(), vtk.vtkStaticCellLocator()
    reader.SetFileName(str(path))
    reader.Update()
    locator.SetDataSet(surface := reader.GetOutput())
    locator.BuildLocator()
    triangles = vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    corners = vtk_to_numpy(surface.GetPoints().GetData())[triangles].astype(float)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    share, part, cell, found = vtk.reference(0.0), vtk.reference(0), vtk.reference(0), []
    for centre, normal in zip(corners.mean(axis=1), normals, strict=True):
        ends = centre - 1e-3 * normal, centre - 200 * normal
        if locator.IntersectWithLine(*ends, 1e-9, share, [0.0] * 3, [0.0] * 3, part, cell):
            found.append((200 * float(share), -normal @ normals[int(cell)]))
    return np.transpose(found)


def bracket(folder):
    started, sys.argv[1:] = time.perf_counter(), ["--output", folder, "--resume"]
    runpy.run_path(bracket_3d.__file__, run_name="__main__")
    if MPI.COMM_WORLD.rank == 0:
        seconds, summary = time.perf_counter() - started, read_summary(Path(folder))
        lengths, cosines = thicknesses(Path(folder) / "bracket.stl")
        print(
            f"{seconds:.0f} s, {summary['state_solves']} solves, quality {summary['quality']:.2f}"
        )
        for name, rays in {"all rays": cosines > -1, "rays within 45°": cosines > 0.707}.items():
            thin = (lengths[rays] < 0.98 * bracket_3d.THICKNESS).sum()
            print(f"{name}: least {lengths[rays].min():.3f}, {thin} of {rays.sum()} over 2% short")


if __name__ == "__main__":
    {"starts": starts, "bracket": bracket}[sys.argv[1]](*sys.argv[2:])
