"""The additive multilevel method (Marco, Koobus and Dervieux, sections 3, 5.1 and 5.2).

Minimise the integral of |grad u|^2 / 2 - u, with u = 0 on the boundary of the unit square or cube.
The paper gives no source term. An iteration is one line search, as there: on all levels at once
for the additive method, and on one level for the V-cycle.
"""

import itertools

import numpy as np
from firedrake import *
from matplotlib.figure import Figure
from scipy.optimize import brentq

import shapeopt as so
from shapeopt.geometry.surface import Surface
from shapeopt.preconditioners.agglomeration import agglomerate
from shapeopt.preconditioners.support import SurfaceSupport

METHODS = {
    "gradient": so.Multilevel(levels=1, steps=1),
    "CG": so.CG(),
    "V-cycle": so.Multilevel("sawtooth", steps=1),
}
SETTINGS = {
    "no smoothing": so.Additive(smoothing=False),
    "the paper's smoothing": so.Additive(growth=4, sweeps=1),
    "default": so.Additive(),
}


def build(mesh):
    u = Function(FunctionSpace(mesh, "CG", 1), name="u")
    cost = (0.5 * inner(grad(u), grad(u)) - u) * dx
    return so.Problem(None, cost, free=None, control=u, fixed="on_boundary")


def solve_with(method, preconditioner, mesh, rtol=1e-4):
    options = {"method": METHODS[method], "preconditioner": preconditioner}
    return so.optimize(build, mesh, **options, rtol=rtol, max_iterations=3000, quiet=True)


def rate(result):
    """The mean factor by which an iteration reduces the error's energy norm."""
    return result.history[-1].gradient_norm ** (1 / result.iterations)


def stability_limit(smoothing, count=64):
    """The largest ρ₂ for which I − D⁻¹ B A is stable with ρ₁ = 1, on a ring of paired cells."""

    def in_pairs(level, active, absent):
        cells = np.arange(level.graph.size)
        return (cells // 2, cells % 2 == 0) if active.any() else (cells, ~absent)

    angles, vertices = 2 * np.pi * np.arange(count) / count, np.arange(count)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    ring = Surface(points, np.column_stack([vertices, np.roll(vertices, -1)]))
    hierarchy = agglomerate(
        SurfaceSupport(ring, vertices < 0),
        theta=3 / 4,
        sweeps=int(smoothing),
        coarsest=0.75 * ring.measures[0],
        creases=False,
        choose_parents=in_pairs,
    )
    stiffness = ring.stiffness().toarray()
    scaled = stiffness * ring.measures[0] / stiffness[0, 0]

    def excess(growth):
        operator = so.Additive(growth=growth).weighted(hierarchy, 1)
        return np.linalg.eigvals(operator(scaled)).real.max() - 2 - 1e-9

    return brentq(excess, 1, 20)


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    options = case.parse()
    for smoothing, published in ((False, 2), (True, 5)):
        limit = stability_limit(smoothing)
        case.say(f"two grids, {smoothing=}: stable up to ρ₂ = {limit:.2f} ({published})")

    if options.dimension == 3:
        meshes = [UnitCubeMesh(n, n, n) for n in ((8,) if options.quick else (12, 24, 36))]
    elif options.quick:
        meshes = [UnitSquareMesh(n, n) for n in (10, 20)]
    else:
        meshes = [UnitSquareMesh(n, n) for n in (40, 80, 96)]
        meshes += [so.generate_mesh("rectangle", size=size) for size in (0.0083, 0.0035)]

    axes = Figure(layout="constrained").add_subplot(xlabel="iteration", ylabel="error")
    for name, published in (("no smoothing", 2), ("the paper's smoothing", 4), ("default", 4)):
        counts = {}
        for method in METHODS:
            result = solve_with(method, SETTINGS[name], meshes[0])
            counts[method], errors = result.iterations, [r.gradient_norm for r in result.history]
            axes.semilogy(errors, label=f"{method}, {name}")
        gain = counts["V-cycle"] / counts["gradient"]
        case.say(f"{name}: iterations {counts}, gain {gain:.1f} ({published})")

    for mesh in meshes:
        for name, method in itertools.product(list(SETTINGS)[1:], ("gradient", "CG")):
            result = solve_with(method, SETTINGS[name], mesh)
            case.say(
                f"{result.history[0].vertices} nodes, {name}, {method}: "
                f"{result.iterations} iterations, rate {rate(result):.2f}"
            )
    if COMM_WORLD.rank == 0:
        options.output.mkdir(parents=True, exist_ok=True)
        axes.legend()
        axes.figure.savefig(options.output / "figure9.png")
    case.say(f"Results are in {options.output}")
