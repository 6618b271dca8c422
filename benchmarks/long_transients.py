"""Peak memory and time of one taped gradient, as the time steps grow tenfold.

    ./run benchmarks/long_transients.py [--steps 200] [--cells 150]

Each row is a heat equation on a square, in a process of its own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys

from firedrake import *
from measuring import timed

import shapeopt as so

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200, help="the shorter run's time steps")
parser.add_argument("--cells", type=int, default=150, help="along each side")
parser.add_argument("--child", choices=("snapshots", "all"), help=argparse.SUPPRESS)
options = parser.parse_args()


def build(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, last, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    t, dt, (x, y) = Constant(0), Constant(1 / options.steps), SpatialCoordinate(mesh)
    matrix = (w * v + dt * inner(grad(w), grad(v))) * dx
    load = (last + dt * (1 - (x - t) ** 2) * y) * v * dx
    bc = DirichletBC(V, 0, "on_boundary")
    problem = LinearVariationalProblem(matrix, load, u, bc, constant_jacobian=True)
    solver = LinearVariationalSolver(problem, solver_parameters={"pc_type": "lu"})

    def program():
        u.zero()
        for step in range(options.steps):
            t.assign(step / options.steps)
            last.assign(u)
            solver.solve()
        return assemble(u**2 * dx)

    kept = {"snapshots": None} if options.child == "all" else {}
    return so.Problem(None, so.Taped(program, **kept), "on_boundary")


def gradient():
    mesh = UnitSquareMesh(options.cells, options.cells)
    slope, seconds = timed(
        lambda: so.directional_derivative(build, mesh, lambda x: x**2, mode="reverse")
    )
    print(
        json.dumps([resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10, seconds, slope]),
        flush=True,
    )


def measured(steps, kept):
    arguments = [f"--steps={steps}", f"--cells={options.cells}", f"--child={kept}"]
    # The environment as it was before MPI started in this process.
    command = [sys.executable, __file__, *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ).splitlines()[0])


def main():
    # Compiling forms would take more memory than the steps.
    measured(2, "all")
    print("| kept | steps | MB | ratio | seconds | derivative |\n" + "| --- " * 6 + "|")
    for kept in ("snapshots", "all"):
        first = None
        for steps in (options.steps, 10 * options.steps):
            memory, seconds, slope = measured(steps, kept)
            first = first or memory
            cells = f"{memory:.0f} | {memory / first:.2f} | {seconds:.0f} | {slope:.12g}"
            print(f"| {kept} | {steps} | {cells} |", flush=True)


gradient() if options.child else main()
