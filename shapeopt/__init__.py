"""PDE-constrained shape optimisation on Firedrake. See docs/reference.md for the interface."""

from importlib import import_module
from typing import Any

from shapeopt.environment import import_checked

__version__ = "0.1.0"

# Loaded on first use, so that the command starts quickly and the optimisers need no Firedrake.
_HOMES = {
    "case": ["Case"],
    "design.charts": ["Normal"],
    "design.contacts": ["Contact"],
    "design.custom": ["Parametric"],
    "design.ffd": ["FFD"],
    "design.polynomials": ["Chebyshev", "Legendre"],
    "design.splines": ["BSpline", "Bezier"],
    "driver": ["check_gradient", "directional_derivative", "evaluate", "optimize"],
    "errors": ["ShapeoptError", "SolveError"],
    "loop.gain": ["check_gain"],
    "loop.one_shot": ["OneShot"],
    "loop.probe": ["measure_symbol"],
    "loop.refinement": ["Refinement"],
    "loop.result": ["Result"],
    "mesh.airfoil_files": ["read_airfoil", "write_airfoil"],
    "mesh.airfoil_mesh": ["mesh_airfoil"],
    "mesh.files": ["generate_mesh", "read_mesh", "write_boundary", "write_mesh"],
    "mesh.notices": ["MeshNotice"],
    "mesh.tagging": ["add_tag"],
    "mesh.tags": ["Interface", "tag"],
    "optimizers.conjugate_gradient": ["CG"],
    "optimizers.cycles": ["Multilevel"],
    "optimizers.newton_cg": ["NewtonCG"],
    "optimizers.quasi_newton": ["BFGS", "Gradient", "LBFGS"],
    "preconditioners.additive": ["Additive"],
    "preconditioners.base": ["Preconditioner"],
    "preconditioners.bpx": ["BPX"],
    "preconditioners.hessian_symbol": ["HessianSymbol"],
    "preconditioners.neumann_dirichlet": ["DirichletToNeumann", "NeumannToDirichlet"],
    "preconditioners.sobolev": ["LaplaceBeltrami", "Sobolev"],
    "problem.constraints": ["Constraint", "Keep"],
    "problem.functionals": ["Functional", "Integral", "exp", "log", "sqrt"],
    "problem.geometric": ["barycentre", "perimeter", "volume"],
    "problem.limits": ["InsideBox", "NearStart"],
    "problem.problem": ["Problem"],
    "problem.schwarz": ["Schwarz"],
    "problem.state": ["State"],
    "problem.taped": ["Taped"],
    "problem.tracking": ["Tracking"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = [*sorted(_HOME_OF), "models"]


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("shapeopt.models")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'shapeopt' has no attribute {name!r}")
    return getattr(import_checked(f"shapeopt.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
