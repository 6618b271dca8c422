"""The nozzle study of Marco, Koobus and Dervieux (5.3): levels, and one-shot against full solves.

Each run goes on until the cost is within 1e-4 of the best of its design space, relative to the
first cost. Its effort is CPU time without setting up, in solves of the target from free stream.
"""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import shapeopt as so
from cases.nozzle import flow, nozzle, polygon, target

PLAIN, ADDITIVE = so.BPX(0), so.Additive(growth=4)
RUNS = [
    *((count, "gradient", "gradient", PLAIN) for count in (3, 7, 15)),
    (15, "gradient, additive", "gradient", ADDITIVE),
    (15, "V-cycle 7-15", so.Multilevel(levels=2), PLAIN),
    (15, "V-cycle 3-7-15", so.Multilevel(levels=3), PLAIN),
    (15, "L-BFGS, BPX", "lbfgs", so.BPX()),
    (None, "L-BFGS, BPX", "lbfgs", so.BPX()),
]
mesh = so.generate_mesh("nozzle", size=1 / 32)


def cold_solve():
    state = flow(mesh)
    state.solve()
    state.shape.interpolate(target(mesh))
    started = time.process_time()
    state.solve()
    return time.process_time() - started


def effort(count, method, preconditioner, goal):
    clock = []

    def reached(record):
        clock.append(time.process_time())
        return record.cost <= goal or record.state_solves >= 150

    design = count and polygon(count)
    options = {"rtol": 0, "callback": reached, "quiet": True, "design": design}
    result = so.optimize(nozzle, mesh, method=method, preconditioner=preconditioner, **options)
    more = "" if result.cost <= goal else "> "
    figures = (result.state_solves, result.work, (clock[-1] - clock[0]) / unit)
    return more + ", ".join(f"{figure:.0f}" for figure in figures)


unit, goals = min(cold_solve() for _ in range(3)), {}
print("| parameters | method | least cost | solves, work, effort | the same by one-shot |")
print("|---" * 5 + "|")
for count, name, method, preconditioner in RUNS:
    if count not in goals:
        best = so.optimize(nozzle, mesh, design=count and polygon(count), quiet=True)
        goals[count] = best.cost / best.history[0].cost, best.cost + 1e-4 * best.history[0].cost
    least, goal = goals[count]
    full, rough = (effort(count, m, preconditioner, goal) for m in (method, so.OneShot(method)))
    print(f"| {count or 'CAD-free'} | {name} | {least:.0e} | {full} | {rough} |", flush=True)
