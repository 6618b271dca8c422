"""The measured symbol against Ta'asan's eq. 50, and BPX's automatic order against fixed ones."""

import runpy
from pathlib import Path

import numpy as np

import shapeopt as so


def case(name, function=None):
    return runpy.run_path(str(Path(__file__).parents[1] / "cases" / f"{name}.py"))[function or name]


def symbols():
    print("| dimension | Mach | angle to the stream | wavenumbers | measured / eq. 50 |")
    print("|---" * 5 + "|")
    runs = [
        (so.generate_mesh("panel", size=0.008), [0], [20, 40, 60]),
        (so.generate_mesh("panel_3d", size=0.02, reach=0.3), [0, 30, 45], [18, 24, 30]),
    ]
    for mesh, angles, wavenumbers in runs:
        dimension = mesh.geometric_dimension
        for mach in (0.5, 2.0):
            for angle in angles:
                direction = [np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0]
                symbol = so.measure_symbol(
                    case("pressure_matching")(mach),
                    mesh,
                    wavenumbers=wavenumbers,
                    direction=direction[:dimension],
                )
                k1, k2, _ = np.outer(direction, symbol.wavenumbers)
                ratios = symbol.responses * abs((1 - mach**2) * k1**2 + k2**2) / k1**4
                shown = [", ".join(f"{x:.3g}" for x in row) for row in (wavenumbers, ratios)]
                print(
                    f"| {dimension} | {mach:g} | {angle}° | {shown[0]} | {shown[1]} |", flush=True
                )


def orders():
    print("| problem | order found | auto, less the probe | order 0 | order 1 | order 2 |")
    print("|---" * 6 + "|")
    problems = [
        ("Bernoulli", case("bernoulli"), "annulus", 0.03),
        ("Bernoulli, 3D", case("bernoulli"), "shell", 0.1),
        ("Poisson", case("poisson"), "disc", 0.05),
        ("tracking", case("tracking"), "rectangle", 0.04),
        ("pressure matching, Mach 0.5", case("pressure_matching")(0.5), "panel", 0.015),
        ("pressure matching, Mach 2", case("pressure_matching")(2.0), "panel", 0.015),
    ]
    for name, build, recipe, size in problems:
        mesh = so.generate_mesh(recipe, size=size)
        runs = [
            so.optimize(build, mesh, preconditioner=so.BPX(order), max_iterations=60, quiet=True)
            for order in ("auto", 0, 1, 2)
        ]
        counts = [
            f"{'' if run.converged else '>'}{run.state_solves - run.history[0].state_solves + 1}"
            for run in runs
        ]
        found = repr(runs[0].preconditioner).splitlines()[0].split()[-1]
        print(f"| {name} | {found} | {' | '.join(counts)} |", flush=True)


if __name__ == "__main__":
    symbols()
    print()
    orders()
