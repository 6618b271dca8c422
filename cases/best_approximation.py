"""Multilevel cycles for a best approximation (Chaigne and Désidéri, sections 4.4, 5.4 and 5.5).

Minimise half the integral of (u - target)^2 over (0, 1), with u = 0 at both ends. The paper only
draws its targets. Here the two-level rates use noise, which has every frequency, and the Bézier
curve fits a sum of three Gaussians.
"""

from functools import partial

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import shapeopt as so
from shapeopt.design.bases import Bernstein, Orthogonal, Splines

TRANSFERS = {"Y": "embedded", "Z": "permutation", "Ω": "eigenspace"}


# The options of each scheme, and the paper's rate.
SCHEMES = {
    "Poisson": ({"damping": 2 / 3}, 1 / 9),
    "Jacobi": ({"levels": 1, "ideal": False}, 3 / 5),
    "Y": ({}, 9 / 25),
    "Z": ({"transfer": "permutation"}, 1 / 25),
    "Ω": ({"transfer": "eigenspace"}, 1 / 25),
}


def build(mesh, widen=1.0):
    u, (t,) = Function(FunctionSpace(mesh, "CG", 1), name="u"), SpatialCoordinate(mesh)
    bumps = [(1.0, 0.25, 0.1), (-0.7, 0.5, 0.15), (0.5, 0.75, 0.1)]
    target = sum(height * exp(-(((t - at) / (widen * w)) ** 2)) for height, at, w in bumps)
    cost = 0.5 * (u - target) ** 2 * dx(degree=4)
    return so.Problem(None, cost, free=None, control=u, fixed="on_boundary")


def rate(name, unknowns):
    """The factor by which the last cycle above rounding level reduces the error."""

    def noisy(mesh):
        V, (t,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, target = Function(V), Function(V).interpolate(sin(1e7 * t**2) * t * (1 - t))
        error = (u - target).dx(0) if name == "Poisson" else u - target
        return so.Problem(None, 0.5 * error**2 * dx, free=None, control=u, fixed="on_boundary")

    class Watched(so.Multilevel):
        def step(self, objective, point, memory):
            new = super().step(objective, point, memory)
            if memory.numbers["visit"] % (2 * self.levels - 1) == 0:
                costs.append(new.cost)
            return new

    costs, ideal = [], {"relaxation": "jacobi", "steps": 1, "levels": 2, "ideal": True}
    so.optimize(
        noisy,
        UnitIntervalMesh(unknowns + 1),
        design=so.BSpline(unknowns + 2, degree=1),
        method=Watched(**ideal | SCHEMES[name][0]),
        rtol=0,
        callback=lambda record: record.cost < (1e-21 if name == "Poisson" else 1e-27),
        quiet=True,
    )
    return np.sqrt(costs[-1] / costs[-2])


def condition_number(basis):
    """Of the Hessian without the two end functions, scaled by its diagonal."""
    samples = basis.weighted_samples()[:, 1:-1]
    return np.linalg.cond(samples / np.linalg.norm(samples, axis=0)) ** 2


def errors(build, method, mesh, degree, solves):
    """The solves so far, and the cost above that of the best polynomial."""
    exactly = {"preconditioner": so.BPX(0), "rtol": 1e-9, "quiet": True}
    least = so.optimize(build, mesh, design=so.Legendre(degree), **exactly).cost
    history = so.optimize(
        build,
        mesh,
        design=so.Bezier(degree),
        method=method,
        preconditioner=so.BPX(0),
        rtol=1e-9,
        max_iterations=solves,
        callback=lambda record: record.state_solves >= solves,
        quiet=True,
    ).history
    return [record.state_solves for record in history], [record.cost - least for record in history]


def bezier_methods(cycles):
    methods = {
        "one level": so.Multilevel(relaxation="plain", levels=1),
        "one level, never restarted": so.Multilevel(relaxation="plain", levels=1, steps=1000),
    }
    for cycle in cycles:
        for name, transfer in TRANSFERS.items():
            methods[f"{name}, {cycle}"] = so.Multilevel(cycle, transfer, "plain")
    return methods | {"L-BFGS, preconditioned": so.LBFGS()}


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--widen", type=float, default=1.0, help="a factor on the Gaussians' widths")
    options = case.parse()
    for unknowns in (31,) if options.quick else (255, 1023):
        for name, (_, published) in SCHEMES.items():
            case.say(f"N = {unknowns}, {name}: rate {rate(name, unknowns):.4f} ({published:.4f})")

    bases = {"Bernstein": Bernstein(17), "B-spline": Splines.uniform(18, 3)}
    bases |= {family: Orthogonal(family, 17, ends=True) for family in ("legendre", "chebyshev")}
    for name, basis in bases.items():
        case.say(f"N = 16, {name.title()}: condition number {condition_number(basis):.2g}")

    axes = Figure(layout="constrained").add_subplot(xlabel="solves", ylabel="J − J*")
    problem = partial(build, widen=options.widen)
    mesh = UnitIntervalMesh(100 if options.quick else 400)
    for name, method in bezier_methods(["sawtooth"] + ["v"] * (not options.quick)).items():
        solves, excess = errors(problem, method, mesh, 24, 100 if options.quick else 1000)
        case.say(f"degree 24, {name}: J − J* = {excess[-1]:.1e} after {solves[-1]} solves")
        axes.semilogy(solves, np.maximum(excess, 1e-16), label=name)
    if COMM_WORLD.rank == 0:
        options.output.mkdir(parents=True, exist_ok=True)
        axes.legend()
        axes.figure.savefig(options.output / "figure29.png")
    case.say(f"Results are in {options.output}")
