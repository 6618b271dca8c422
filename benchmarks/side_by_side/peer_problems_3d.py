"""The two 3D problems for cashocs, in the form of those in `peer_problems`.

README.md lists the settings that these were chosen from.
"""

import cashocs
import fenics as fe
import peer_solvers
import weights
from fenics import div, dot, grad, inner, sym
from peer_penalty import ObstacleCentrePenalty

# The tags of meshes/sphere.geo and meshes/lug.geo.
BODY, FAR, OUT = 1, 2, 3
FREE, PIN, WALL = 1, 2, 3


def sphere(marked):
    mesh, facets, _ = marked
    cell, viscosity = mesh.ufl_cell(), 1 / 50
    space = fe.FunctionSpace(
        mesh, fe.VectorElement("CG", cell, 2) * fe.FiniteElement("CG", cell, 1)
    )
    state, adjoint, dx = fe.Function(space), fe.Function(space), fe.dx(mesh)
    (u, p), (v, q) = fe.split(state), fe.split(adjoint)
    velocities = {FAR: fe.Constant((1, 0, 0)), BODY: fe.Constant((0, 0, 0))}
    arguments = {
        "state_forms": (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        "bcs_list": [fe.DirichletBC(space.sub(0), g, facets, tag) for tag, g in velocities.items()],
        "cost_functional_form": [
            cashocs.IntegralFunctional(viscosity * inner(grad(u), grad(u)) * dx),
            ObstacleCentrePenalty(mesh, weights.SPHERE_CENTRE),
        ],
        "states": state,
        "adjoints": adjoint,
    }
    metric = {"shape_bdry_def": [BODY], "shape_bdry_fix": [FAR, OUT], "inhomogeneous_exponent": 0.5}
    settings = _settings(metric, first_step=1.0, volume_weight=weights.SPHERE_VOLUME)
    return arguments | peer_solvers.STOKES, settings


def lug(marked):
    mesh, facets, _ = marked
    space, poisson_ratio = fe.VectorFunctionSpace(mesh, "CG", 2), 0.3
    u, v = fe.Function(space), fe.Function(space)
    shear = 1 / (2 * (1 + poisson_ratio))
    lame = 2 * shear * poisson_ratio / (1 - 2 * poisson_ratio)
    energy = 2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)
    traction, pin = fe.Constant((0, 0, -1)), fe.ds(PIN, domain=mesh, subdomain_data=facets)
    arguments = {
        "state_forms": energy * fe.dx(mesh) - dot(traction, v) * pin,
        "bcs_list": fe.DirichletBC(space, fe.Constant((0, 0, 0)), facets, WALL),
        "cost_functional_form": cashocs.IntegralFunctional(dot(traction, u) * pin),
        "states": u,
        "adjoints": v,
    }
    metric = {"shape_bdry_def": [FREE], "shape_bdry_fix": [PIN, WALL]}
    settings = _settings(metric, first_step=2e-3, volume_weight=weights.LUG_VOLUME)
    return arguments | peer_solvers.ELASTICITY, settings


def _settings(metric, first_step, volume_weight):
    fe.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3 -march=native -ffp-contract=fast"
    shortcuts = {"degree_estimation": False, "test_for_intersections": False}
    return {
        "StateSystem": {"is_linear": True},
        "AlgoLBFGS": {"bfgs_memory_size": 20},
        "LineSearch": {"initial_stepsize": first_step},
        "ShapeGradient": metric | shortcuts | {"inhomogeneous": True},
        "Regularization": {"factor_volume": volume_weight, "use_initial_volume": True},
    }


PROBLEMS = {"stokes-3d": sphere, "lug-3d": lug}
