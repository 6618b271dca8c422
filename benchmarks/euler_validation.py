"""The Euler model against published figures: the NACA 0012, and the ONERA M6 with its pressures."""

import argparse
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import shapeopt as so
from cases.airfoil import airfoil
from cases.sonic_boom import AREA, SPAN, section
from shapeopt.reduced.discrete import DiscreteProblem
from shapeopt.run.new_meshes import geometries_of, refined

STATIONS = (0.2, 0.44, 0.65, 0.8, 0.9, 0.96)


def row(name, mesh, *arguments, **options):
    state = so.models.Euler(mesh, *arguments, **options)
    started = time.process_time()
    state.solve()
    figures = f"{state.lift.value():.4f} | {state.drag.value():.5f} | {state.steps}"
    seconds = time.process_time() - started
    print(f"| {name} | {mesh.num_vertices()} | {figures} | {seconds:.0f} |", flush=True)
    return state


def naca(options):
    def transonic(name, mesh):
        return row(name, mesh, 0.8, 1.25, "airfoil", "farfield")

    if options.file:
        level = DiscreteProblem(airfoil(), so.read_mesh(options.file))
        transonic("SU2's", level.mesh)
        transonic("SU2's, refined", refined(level, None, geometries_of(level, None), False))
    for size in (0.024, 0.012, 0.006):
        transonic(f"size {size}", so.mesh_airfoil("0012", size=size))
    transonic("size 0.006, radius 20", so.mesh_airfoil("0012", size=0.006, radius=20))


def measured(path):
    """The columns section, tap, x, z and Cp."""
    lines = Path(path).read_text().splitlines()
    return np.loadtxt([line for line in lines if line.strip()[:1].isdigit()])


def m6(options):
    numbers = {"nose": 0.35, "growth": 12 * options.size, "box": 20, "radius": 12}
    mesh = so.generate_mesh("onera_m6", size=options.size, **numbers)
    boundaries = {"wall": "wing", "farfield": "farfield", "symmetry": "symmetry"}
    state = row(f"size {options.size}", mesh, 0.8395, 3.06, **boundaries, reference_area=AREA)

    figure = Figure(figsize=(16, 7), layout="constrained")
    panels = figure.subplot_mosaic([[0, 1, 2, "top"], [3, 4, 5, "top"]])
    for k, station in enumerate(STATIONS):
        x, _, pressure = section(mesh, state, station * SPAN).T
        panels[k].plot((x - x.min()) / np.ptp(x), -pressure, "C0")
        if options.file:
            taps = measured(options.file)
            panels[k].plot(*(taps[taps[:, 0] == k + 1][:, [2, 4]] * [1, -1]).T, "k.")
        panels[k].set(title=f"{station:.0%} of the span", xlabel="x / chord", ylabel="-Cp")
    V = FunctionSpace(mesh, "CG", 1)
    nodes = DirichletBC(V, 0, so.tag(mesh, "wing")).nodes
    points = mesh.coordinates.dat.data_ro
    upper = nodes[points[nodes, 2] >= 0]
    pressure = Function(V).interpolate(state.pressure_coefficient).dat.data_ro[upper]
    panels["top"].tricontourf(*points[upper, :2].T, pressure, np.linspace(-1.3, 0.4, 35))
    panels["top"].set(title="Cp on the upper side", aspect="equal")
    figure.savefig(options.picture)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("flow", choices=["naca", "m6"])
parser.add_argument("file", nargs="?", help="SU2's mesh_NACA0012_inv.su2, or case_2308.dat")
parser.add_argument("--size", type=float, default=0.012)
parser.add_argument("--picture", default="m6.png")
options = parser.parse_args()
print("| mesh | vertices | CL | CD | Newton steps | CPU seconds |\n" + "|---" * 6 + "|")
{"naca": naca, "m6": m6}[options.flow](options)
