"""State solves that pressure matching takes with each preconditioner, by mesh size.

Each entry gives the solves that lower the cost 100-fold and 10,000-fold.
"""

import argparse
import runpy
from pathlib import Path

import shapeopt as so

CASE = runpy.run_path(str(Path(__file__).parents[1] / "cases" / "pressure_matching.py"))
MESHES = {2: ("panel", (0.02, 0.01, 0.005)), 3: ("panel_3d", (0.08, 0.04, 0.02))}
DROPS, MOST_SOLVES = (1e-2, 1e-4), 100


def solves(build, mesh, preconditioner):
    costs = {}

    def enough(record):
        costs[record.state_solves] = record.cost
        return record.cost <= DROPS[-1] * costs[1] or record.state_solves >= MOST_SOLVES

    so.optimize(build, mesh, preconditioner=preconditioner, rtol=0, callback=enough, quiet=True)
    counts = [[n for n, cost in costs.items() if cost <= drop * costs[1]] for drop in DROPS]
    return " / ".join(str(reached[0]) if reached else f">{MOST_SOLVES}" for reached in counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", type=int, nargs="+", choices=(2, 3), default=(2, 3))
    parser.add_argument("--machs", type=float, nargs="+", default=(0.5, 2.0))
    options = parser.parse_args()
    print("| dimension | Mach | cell size | vertices | none | BPX(1) | BPX(2) | HessianSymbol |")
    print("|---" * 8 + "|")
    for dimension in options.dimensions:
        recipe, sizes = MESHES[dimension]
        meshes = {size: so.generate_mesh(recipe, size=size) for size in sizes}
        for mach in options.machs:
            build = CASE["pressure_matching"](mach)
            for size, mesh in meshes.items():
                choices = [so.BPX(0), so.BPX(1), so.BPX(2), so.HessianSymbol(mach)]
                row = [
                    dimension,
                    f"{mach:g}",
                    size,
                    f"{mesh.coordinates.function_space().node_count:,}",
                ]
                row += [solves(build, mesh, preconditioner) for preconditioner in choices]
                print("|", " | ".join(map(str, row)), "|", flush=True)
