"""cashocs on the problem of its cantilever demo, in its own environment. topology.py starts it.

The mesh, the data and the settings are the demo's. The derivative is that of Amstutz and Andrä.
"""

import sys
import time

import cashocs
import fenics as fe
import numpy as np

CELLS, PRICE, POISSON_RATIO, VOID = 32, 100.0, 0.3, 1e-3
SHEAR, LAME = 1 / (2 + 2 * POISSON_RATIO), POISSON_RATIO / (1 - POISSON_RATIO**2)
SETTINGS = {
    "StateSystem": {"is_linear": True},
    "OptimizationRoutine": {"soft_exit": True},
    "LineSearch": {"initial_stepsize": 1e-3, "safeguard_stepsize": False, "epsilon_armijo": 1e-20},
    "AlgoLBFGS": {"bfgs_memory_size": 5, "bfgs_periodic_restart": 3},
    "Output": {"save_results": False, "save_txt": False, "verbose": False},
}


def stress(u):
    return 2 * SHEAR * fe.sym(fe.grad(u)) + LAME * fe.div(u) * fe.Identity(2)


def inclusion(u, stiffness, contrast):
    """The change in compliance, for its area, by a small disc that is `contrast` times as stiff."""
    kolosov = (LAME + 3 * SHEAR) / (LAME + SHEAR)
    factor = stiffness * (1 - contrast) * (kolosov + 1) / (2 * kolosov * contrast + 2)
    bulk = (contrast - 1) * (kolosov - 2) / (kolosov + 2 * contrast - 1)
    return factor * (2 * fe.inner(stress(u), fe.grad(u)) + bulk * fe.tr(stress(u)) * fe.div(u))


def optimise(path, iterations):
    mesh, _, facets, dx, ds, _ = cashocs.regular_mesh(CELLS, length_x=2.0, diagonal="crossed")
    started = time.perf_counter()
    space, by_cell = fe.VectorFunctionSpace(mesh, "CG", 1), fe.FunctionSpace(mesh, "DG", 0)
    u, adjoint, stiffness, solid = map(fe.Function, (space, space, by_cell, by_cell))
    level_set = fe.interpolate(fe.Constant(-1), fe.FunctionSpace(mesh, "CG", 1))

    def follow():
        for field, outside in ((stiffness, VOID), (solid, 0.0)):
            cashocs.interpolate_levelset_function_to_cells(level_set, 1.0, outside, field)

    # As a quadratic, this is a unit force on the vertex in the middle of the tip.
    load = fe.Expression("near(x[0], 2) && near(x[1], 0.5) ? peak : 0", peak=3 * CELLS, degree=2)
    config = cashocs.io.Config()
    for section, options in SETTINGS.items():
        for option, value in options.items():
            config.set(section, option, str(value))
    problem = cashocs.TopologyOptimizationProblem(
        stiffness * fe.inner(stress(u), fe.grad(adjoint)) * dx + load * adjoint[1] * ds(2),
        cashocs.create_dirichlet_bcs(space, fe.Constant((0, 0)), facets, 1),
        cashocs.IntegralFunctional(
            (stiffness * fe.inner(stress(u), fe.grad(u)) + PRICE * solid) * dx
        ),
        u,
        adjoint,
        level_set,
        PRICE - inclusion(u, 1.0, VOID),
        PRICE + inclusion(u, VOID, 1 / VOID),
        follow,
        config=config,
    )
    problem.solve(algorithm="bfgs", rtol=0.0, atol=0.0, angle_tol=1.5, max_iter=iterations)
    np.savez(
        path,
        points=mesh.coordinates(),
        cells=mesh.cells(),
        level_set=level_set.compute_vertex_values(),
        seconds=time.perf_counter() - started,
        solves=problem.state_problem.number_of_solves,
    )


if __name__ == "__main__":
    cashocs.log.set_log_level(cashocs.log.ERROR)
    optimise(sys.argv[1], 2)  # This compiles the forms.
    optimise(sys.argv[1], 250)
