"""State solves and final costs for each design space and method, as Markdown tables."""

import argparse
import runpy
from pathlib import Path

import shapeopt as so
from shapeopt.design.names import design_named

CASES = Path(__file__).parents[1] / "cases"
# The case, its `build` function, the recipe and the cell size.
PROBLEMS = {
    "Bernoulli": ("bernoulli", "bernoulli", "annulus", 0.03),
    "Poisson": ("poisson", "poisson", "disc", 0.06),
    "Tracking": ("tracking", "tracking", "rectangle", 0.04),
    "Stokes": ("stokes_obstacle", "obstacle", "obstacle", 0.04),
    "Cantilever": ("cantilever", "cantilever", "cantilever", 0.06),
}
DESIGNS = ["free", "bspline:16", "bspline:64", "bspline:16:any", "bezier:20", "ffd:8x8"]
METHODS = {
    "L-BFGS": so.LBFGS(),
    "Newton-CG": so.NewtonCG(),
    "nested": so.Multilevel("nested"),
    "V-cycle, Y": so.Multilevel(),
    "V-cycle, Ω": so.Multilevel(transfer="eigenspace"),
    "plain V-cycle, Y": so.Multilevel(relaxation="plain"),
    "plain V-cycle, Z": so.Multilevel(transfer="permutation", relaxation="plain"),
    "plain V-cycle, Ω": so.Multilevel(transfer="eigenspace", relaxation="plain"),
    "plain V-cycle, Ω from BFGS": so.Multilevel("v", "eigenspace", "plain", hessian="quasi-newton"),
}


def cell(build, mesh, design, method, most):
    design = None if design == "free" else design_named(design)
    result = so.optimize(build, mesh, design=design, method=method, max_iterations=most, quiet=True)
    products = f" + {result.hessian_products}" if result.hessian_products else ""
    return f"{result.state_solves}{products}{'' if result.converged else '*'} ({result.cost:.5g})"


def table(columns, rows):
    print(f"\n| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name, cells in rows:
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def build_of(name):
    case, function, _, _ = PROBLEMS[name]
    return runpy.run_path(str(CASES / f"{case}.py"))[function]


def by_design(name):
    build, mesh = build_of(name), so.generate_mesh(PROBLEMS[name][2], size=PROBLEMS[name][3])
    return name, [cell(build, mesh, design, "lbfgs", 50) for design in DESIGNS]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="*", choices=list(METHODS), default=list(METHODS))
    options = parser.parse_args()
    print("Solves + Hessian products (cost). A star marks a run that did not converge.")
    table(DESIGNS, map(by_design, options.problems))
    bernoulli = build_of("Bernoulli")
    mesh, designs = so.generate_mesh("annulus", size=0.04), ["bspline:32", "bezier:16"]
    table(
        designs,
        (
            (m, [cell(bernoulli, mesh, d, METHODS[m], 150) for d in designs])
            for m in options.methods
        ),
    )
