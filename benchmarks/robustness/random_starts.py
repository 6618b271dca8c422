"""How often default settings reach a known optimum from a random start, on a sound mesh.

A start passes if its run converges within 100 solves, comes within the kind's tolerance, is held
only where the optimum is, and ends with a worst cell of 0.2 or better (0.1 in 3D).
"""

import argparse
import secrets
from collections import defaultdict
from statistics import median

from mpi4py import MPI

import shapeopt as so
from benchmarks.measuring import header, row
from benchmarks.robustness.starts import faults, start

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    parser.add_argument("--count", type=int, help="default: 200 in 2D, 30 in 3D")
    parser.add_argument("--seed", type=int, help="the first; default: a fresh one")
    options = parser.parse_args()
    count = options.count or {2: 200, 3: 30}[options.dimension]
    first = MPI.COMM_WORLD.bcast(secrets.randbelow(10**9) if options.seed is None else options.seed)

    runs = defaultdict(list)
    header("seed", "kind", "what failed", "reason")
    for seed in range(first, first + count):
        kind, problem = start(options.dimension, seed)
        result = so.optimize(problem.build, problem.mesh, quiet=True, max_iterations=100)
        if failed := faults(problem, result):
            row(seed, kind, ", ".join(failed), result.reason)
        figures = not failed, result.state_solves, problem.error(result), result.history[-1].quality
        runs[kind].append(figures)

    header(f"seeds from {first}", "passed", "median solves", "most", "largest error", "worst cell")
    everything = [run for some in runs.values() for run in some]
    for kind, some in [*sorted(runs.items()), ("all", everything)]:
        passed, solves, errors, qualities = zip(*some, strict=True)
        shares = f"{sum(passed)} of {len(some)}"
        row(
            kind, shares, median(solves), max(solves), f"{max(errors):.2%}", f"{min(qualities):.2f}"
        )
