"""Time and memory for an iteration with GAMG, up to a million vertices and on two ranks."""

import json
import os
import subprocess
import sys

from firedrake import *
from measuring import header, resident_megabytes, row

ITERATIONS, REPEATS = 3, 3
GAMG = {"ksp_type": "cg", "pc_type": "gamg"}


def measure(cells):
    import resource
    import time

    import shapeopt as so

    def build(mesh):
        state = so.models.Poisson(mesh, 1, dirichlet={"on_boundary": 0}, solver_parameters=GAMG)
        return so.Problem(state, -so.Integral(state.solution * dx) / so.volume(mesh) ** 2, [2, 4])

    so.optimize(build, UnitSquareMesh(8, 8), max_iterations=1, quiet=True)
    before, stamps = resident_megabytes(), []
    result = so.optimize(
        build,
        UnitSquareMesh(cells, cells),
        max_iterations=ITERATIONS,
        remesh=False,
        quiet=True,
        callback=lambda _: stamps.append(time.perf_counter()),
    )
    peak = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 - before)
    if COMM_WORLD.rank == 0:
        seconds = (stamps[-1] - stamps[0]) / result.iterations
        print(json.dumps([result.history[0].vertices, seconds, peak]))


def launch(cells, ranks):
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, str(cells)]
    run = subprocess.run(
        command, env=dict(os.environ), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(run.stdout.splitlines()[-1])


if __name__ == "__main__" and sys.argv[1:]:
    measure(int(sys.argv[1]))
elif __name__ == "__main__":
    header("vertices", "ranks", "seconds for an iteration", "peak MB beyond start-up")
    results = []
    for cells, ranks in ((315, 1), (999, 1), (999, 2)):
        results.append(min((launch(cells, ranks) for _ in range(REPEATS)), key=lambda r: r[1]))
        row(results[-1][0], ranks, f"{results[-1][1]:.2f}", f"{results[-1][2]:.0f}")
    small, large, shared = results
    print(
        f"\nTen times the size: {large[1] / small[1]:.1f} times the time, "
        f"{large[2] / small[2]:.1f} times the memory."
    )
    print(f"Two ranks are {large[1] / shared[1]:.2f} times as fast as one.")
