"""An iteration beside a bare state solve, what checkpoints add, and whether memory grows."""

import json
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from firedrake import *
from measuring import header, resident_megabytes, row, timed

import shapeopt as so
from cases.bernoulli import bernoulli
from cases.stokes_obstacle import flow
from shapeopt.run.analysis import begun


def drag(mesh):
    state = flow(mesh)
    return so.Problem(state, state.dissipation + 12 * so.volume(mesh), "obstacle")


def solve_seconds(solve, mesh):
    def after_a_move():
        mesh.coordinates.dat.data[:] *= 1 + 1e-6
        return timed(solve)[1]

    solve()
    return statistics.median(after_a_move() for _ in range(5))


def iteration_cost(name, build, mesh):
    stamps = []
    result = so.optimize(
        build,
        mesh,
        quiet=True,
        remesh=False,
        max_iterations=8,
        callback=lambda _: stamps.append(time.process_time()),
    )
    iteration = (stamps[-1] - stamps[0]) / result.iterations
    state = result.problem.state
    problem = NonlinearVariationalProblem(state.residual, state.solution, state.bcs)
    firedrake = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "ksponly"})
    bare, ours = (solve_seconds(solver.solve, result.mesh) for solver in (firedrake, state))
    with tempfile.TemporaryDirectory() as folder:
        so.optimize(build, mesh, quiet=True, remesh=False, max_iterations=8, output=folder)
        seconds = json.loads((Path(folder) / "summary.json").read_text())["seconds"]
    saving = seconds["checkpoints"] / (
        sum(seconds.values()) - seconds["checkpoints"] - seconds["output"]
    )
    unknowns = state.solution.function_space().dim()
    row(name, unknowns, f"{iteration / bare:.2f}", f"{iteration / ours:.2f}", f"{saving:.1%}")


def memory():
    objective = begun(bernoulli, so.generate_mesh("annulus", size=0.012), None)
    direction = objective.precondition(objective.point.gradient[None])[0]
    direction *= 0.01 / objective.reach(direction)
    sizes = []
    for count in range(220):
        objective.accept(objective.evaluate(np.sin(count) * direction))
        if count % 10 == 0:
            objective.rebuild()
        sizes.append(resident_megabytes())
    header("resident memory after", "20 evaluations", "120", "220")
    row("MB", *(f"{sizes[count - 1]:.0f}" for count in (20, 120, 220)))


if __name__ == "__main__":
    header(
        "problem",
        "unknowns",
        "iteration / Firedrake's solve",
        "iteration / `State.solve`",
        "checkpoints",
    )
    iteration_cost("Bernoulli 2D", bernoulli, so.generate_mesh("annulus", size=0.005))
    iteration_cost("Bernoulli 3D", bernoulli, so.generate_mesh("shell", size=0.035))
    iteration_cost("Stokes", drag, so.generate_mesh("obstacle", size=0.008))
    memory()
