"""The sonic boom study of Courty and Dervieux (6.3), and what a gradient and a run cost."""

import argparse
import resource
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import shapeopt as so
from cases.sonic_boom import SIZES, plot, sonic_boom, wing
from shapeopt.problem.functionals import values_of

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("mesh", choices=list(SIZES))
parser.add_argument("--methods", nargs="+", default=["gradient", "cg", "lbfgs"])
parser.add_argument("--orders", nargs="+", type=float, default=[0, 0.5, 1, 1.5, 2])
parser.add_argument("--effort", metavar="PICTURE", help="time the case's own run instead")
options = parser.parse_args()
mesh = wing(SIZES[options.mesh])
build, start = sonic_boom(mesh)


def seconds(task):
    started = time.process_time()
    task()
    return time.process_time() - started


def effort():
    problem, clock = build(mesh), []
    problem.solve()

    def gradient():
        problem.derivative(problem.cost, values_of([problem.cost]), problem.control)

    gradient()
    start.solution.zero()
    cold = seconds(start.solve)
    problem.solve()
    share = seconds(gradient) / cold
    tick = {"callback": lambda _: clock.append(time.process_time()), "quiet": True}
    result = so.optimize(build, mesh, max_iterations=10, **tick)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        "| vertices | cold solve | gradient | 10 iterations | cost | memory |\n" + "|---" * 6 + "|"
    )
    print(
        f"| {result.history[0].vertices} | {cold:.1f} s | {share:.0%} of it | "
        f"{(clock[-1] - clock[0]) / cold:.1f} cold solves | "
        f"{result.cost / result.history[0].cost:.3f} | {memory:.2f} GB |"
    )
    plot({"before": start, "after": result.problem.states[0]}, options.effort)


def from_first_flow(mesh):
    """Every run starts from the same flow, and the table needs few digits of the others."""
    problem = build(mesh)
    problem.states[0].solution.interpolate(start.solution, allow_missing_dofs=True)
    problem.states[0].tolerance = 1e-4
    return problem


def study(method, order):
    costs = []

    def done(record):
        costs.append(record.cost)
        return record.iteration >= 10 and record.cost <= costs[0] / 8

    history = so.optimize(
        from_first_flow,
        mesh,
        method=method,
        preconditioner=so.BPX(order),
        max_iterations=30,
        callback=done,
        quiet=True,
    ).history
    tenth = history[:11][-1]
    eighth = next((r.iteration for r in history if r.cost <= costs[0] / 8), f"> {len(costs) - 1}")
    return f"{tenth.cost / costs[0]:.3f}, {tenth.gradient_norm:.2f}, {eighth}"


if options.effort:
    effort()
else:
    print(
        "Each entry: cost and gradient after 10 iterations, iterations to an eighth of the cost.\n"
    )
    print("| method | " + " | ".join(f"order {order:g}" for order in options.orders) + " |")
    print("|---" * (1 + len(options.orders)) + "|")
    for method in options.methods:
        entries = " | ".join(study(method, order) for order in options.orders)
        print(f"| {method} | {entries} |", flush=True)
