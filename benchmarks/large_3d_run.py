"""One measurement for large_3d.py. It uses public names alone, so a release can run it too."""

import json
import sys
import tempfile
import time
from pathlib import Path

from firedrake import COMM_WORLD

import shapeopt as so


def flow(model):
    def build(mesh):
        state = model(mesh, {"far": (1, 0, 0), "body": 0}, viscosity=1 / 50)
        held = [so.Keep(so.volume(mesh)), so.Keep(so.barycentre(mesh))]
        return so.Problem(state, state.dissipation, "body", constraints=held)

    return build


def lug(mesh):
    part = so.models.Elasticity(mesh, clamped="wall", traction={"pin": (0, 0, -1)})
    return so.Problem(part, part.compliance, "free", constraints=so.Keep(so.volume(mesh)))


BUILDS = {
    "stokes": flow(so.models.Stokes),
    "navier-stokes": flow(so.models.NavierStokes),
    "elasticity": lug,
}


def iterations(build, mesh, count):
    """The mean time of the steps after the first point, without remeshing."""
    result = so.optimize(build, mesh, max_iterations=count, remesh=False, quiet=True)
    first, last = result.history[0], result.history[-1]
    seconds = (last.seconds - first.seconds) / last.iteration
    return result.problem.state, {"seconds": seconds, "first": first.cost, "last": last.cost}


def activities(build, mesh, count):
    """The same steps with their files written, and each activity's mean time for a step."""
    spent = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(COMM_WORLD.bcast(scratch))

        def note(_):
            spent.append(json.loads((folder / "summary.json").read_text())["seconds"])

        result = so.optimize(
            build,
            mesh,
            max_iterations=count,
            remesh=False,
            quiet=True,
            output=folder,
            callback=note,
        )
    means = {name: (time - spent[0].get(name, 0)) / count for name, time in spent[-1].items()}
    return result.problem.state, {"activities": means}


def solve(build, mesh, _):
    """From a zero guess to full accuracy, with assembly and set-up."""
    started, state = time.perf_counter(), build(mesh).state
    state.solve()
    return state, {"seconds": time.perf_counter() - started, "steps": state.solvers()[0]["steps"]}


def coarse(build, mesh, _):
    started = time.perf_counter()
    result = so.optimize(build, mesh, refine=so.CoarseStart(), quiet=True)
    if not result.converged:
        raise RuntimeError(result.reason)
    seconds = time.perf_counter() - started
    return result.problem.state, {"seconds": seconds, "work": result.work, "last": result.cost}


def peak_gigabytes():
    # getrusage's peak would start from that of the parent process.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-9


if __name__ == "__main__":
    name, path, task, count = sys.argv[1:]
    measure = {
        "iterations": iterations,
        "activities": activities,
        "solve": solve,
        "coarse": coarse,
    }[task]
    read_mesh, started = so.read_mesh, time.perf_counter()
    mesh = read_mesh(path)
    reading = time.perf_counter() - started
    state, figures = measure(BUILDS[name], mesh, int(count))
    figures["reading"] = reading
    figures["unknowns"] = int(state.solution.function_space().dim())
    figures["gigabytes"] = COMM_WORLD.allreduce(peak_gigabytes())
    if COMM_WORLD.rank == 0:
        print(json.dumps(figures))
