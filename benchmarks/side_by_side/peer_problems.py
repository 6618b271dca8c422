"""The four 2D problems for cashocs, with the settings of Blauth, SIAM J. Optim. 31(3), 2021.

Each function gives the arguments of `ShapeOptimizationProblem` and the settings that differ from
cashocs' defaults. A mesh comes with its facet markers and its cell markers.
"""

import cashocs
import fenics as fe
from fenics import div, dot, grad, inner
from peer_penalty import ObstacleCentrePenalty

CHANNEL_BOUNDARIES = {"shape_bdry_def": [4], "shape_bdry_fix": [1, 2, 3]}
LINEAR = {"StateSystem": {"is_linear": True}}


def poisson(marked):
    mesh, facets, _ = marked
    space, dx = fe.FunctionSpace(mesh, "CG", 1), fe.dx(mesh)
    state, adjoint = fe.Function(space), fe.Function(space)
    x, y = fe.SpatialCoordinate(mesh)
    source = 2.5 * (x + 0.4 - y**2) ** 2 + x**2 + y**2 - 1
    arguments = {
        "state_forms": (inner(grad(state), grad(adjoint)) - source * adjoint) * dx,
        "bcs_list": fe.DirichletBC(space, 0, facets, 1),
        "cost_functional_form": cashocs.IntegralFunctional(state * dx),
        "states": state,
        "adjoints": adjoint,
    }
    metric = {"lambda_lame": 10 / 7, "mu_def": 5 / 14, "mu_fix": 5 / 14, "damping_factor": 0.2}
    return arguments, LINEAR | {"ShapeGradient": metric | {"shape_bdry_def": [1]}}


def eit(marked, marked_target):
    forms, states, adjoints, misfits = [], [], [], []
    space, target_space = _potential_space(marked[0]), _potential_space(marked_target[0])
    for inflow in [(3, 4), (3, 2), (3, 1)]:
        measured = fe.Function(target_space)
        unknowns = fe.TrialFunction(target_space), fe.TestFunction(target_space)
        matrix, load = fe.system(_conduction(marked_target, inflow, *unknowns))
        fe.solve(matrix == load, measured)
        data = measured.sub(0, deepcopy=True)

        states.append(fe.Function(space))
        adjoints.append(fe.Function(space))
        forms.append(_conduction(marked, inflow, states[-1], adjoints[-1]))
        misfits.append(cashocs.IntegralFunctional((states[-1][0] - data) ** 2 * fe.ds(marked[0])))
    arguments = {
        "state_forms": forms,
        "bcs_list": [[], [], []],
        "cost_functional_form": misfits,
        "states": states,
        "adjoints": adjoints,
        "desired_weights": [1, 1, 1],
    }
    metric = {"shape_bdry_fix": [1, 2, 3, 4], "use_pull_back": False}
    return arguments, LINEAR | {"ShapeGradient": metric}


def _potential_space(mesh):
    """A potential, and the multiplier that holds its mean on the boundary at zero."""
    return fe.FunctionSpace(
        mesh, fe.FiniteElement("CG", "triangle", 1) * fe.FiniteElement("R", "triangle", 0)
    )


def _conduction(marked, inflow, unknown, test):
    mesh, facets, regions = marked
    dx, ds = fe.dx(mesh, subdomain_data=regions), fe.ds(mesh, subdomain_data=facets)
    (u, multiplier), (v, mean_test) = fe.split(unknown), fe.split(test)
    form = (u * mean_test + multiplier * v) * ds
    for region, conductivity in {1: 1, 2: 10}.items():
        form += conductivity * inner(grad(u), grad(v)) * dx(region)
    for side in (1, 2, 3, 4):
        form -= fe.Constant(1 if side in inflow else -1) * v * ds(side)
    return form


def stokes(marked):
    arguments = _flow(marked, "1 - x[1] * x[1] / 4", viscosity=1, convection=False)
    arguments["cost_functional_form"].append(ObstacleCentrePenalty(marked[0], weight=1e2))
    return arguments, LINEAR | {
        "ShapeGradient": CHANNEL_BOUNDARIES | {"mu_def": 500.0},
        "Regularization": {"factor_volume": 1e4, "use_initial_volume": True},
    }


def pipe(marked):
    arguments = _flow(marked, "6 * x[1] * (1 - x[1])", viscosity=1 / 400, convection=True)
    # As published, Newton's method starts from rest on every shape. Undamped, it diverges.
    arguments["initial_guess"] = [fe.Function(arguments["states"].function_space())]
    return arguments, {
        "StateSystem": {"newton_damped": True},
        "LineSearch": {"initial_stepsize": 5e-3},
        "ShapeGradient": CHANNEL_BOUNDARIES,
        "Regularization": {"factor_volume": 1.0, "use_initial_volume": True},
    }


def _flow(marked, inflow, viscosity, convection):
    mesh, facets, _ = marked
    taylor_hood = fe.VectorElement("CG", "triangle", 2) * fe.FiniteElement("CG", "triangle", 1)
    space, dx = fe.FunctionSpace(mesh, taylor_hood), fe.dx(mesh)
    state, adjoint = fe.Function(space), fe.Function(space)
    (u, p), (v, q) = fe.split(state), fe.split(adjoint)
    form = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    if convection:
        form += dot(dot(grad(u), u), v) * dx
    rest = fe.Constant((0, 0))
    velocities = {1: fe.Expression((inflow, "0"), degree=2), 2: rest, 4: rest}
    dissipation = viscosity * inner(grad(u), grad(u)) * dx
    return {
        "state_forms": form,
        "bcs_list": [fe.DirichletBC(space.sub(0), g, facets, tag) for tag, g in velocities.items()],
        "cost_functional_form": [cashocs.IntegralFunctional(dissipation)],
        "states": state,
        "adjoints": adjoint,
    }


PROBLEMS = {"poisson": poisson, "eit": eit, "stokes": stokes, "pipe": pipe}
