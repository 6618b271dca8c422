"""Where the mesh causes the error in a cost: the adjoint-weighted residual."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from shapeopt.arrays import Bools, Floats
from shapeopt.errors import ShapeoptError
from shapeopt.internals.conditions import indices_of
from shapeopt.mesh.topology import Space
from shapeopt.parallel import largest, total
from shapeopt.problem.forms import differentiate, mentions
from shapeopt.problem.functionals import Values
from shapeopt.problem.problem import Problem
from shapeopt.problem.state import State


def error_indicators(problem: Problem, weights: Values, mesh: fd.MeshGeometry) -> Floats:
    """For each owned cell, its share of Σ |rᵢ r*ᵢ / Aᵢᵢ| over the basis of one degree higher.

    r and r* are the residuals of the state and of its adjoint there, and r*ᵢ / Aᵢᵢ stands in for
    the adjoint's error. `weights` are the cost's derivatives by its integrals, and the adjoints
    must be those of that cost.
    """
    states = [state for state in problem.states if isinstance(state, State)]
    indicators = np.zeros(mesh.cell_set.size)
    forms = [(w, leaf.form) for leaf, w in weights.items() if hasattr(leaf, "form")]
    forms += [(1.0, state.weighted_residual) for state in states]
    for state in states:
        if state.solution.function_space().mesh().unique() is mesh:
            indicators += _indicators(state, forms)
    if not largest(mesh.comm, indicators) > 0:
        raise ShapeoptError(
            "Local refinement needs a cost made of integrals of a State's solution, and finds no "
            "error to follow here. Refine uniformly."
        )
    return indicators


def _indicators(state: State, forms: list[tuple[float, ufl.Form]]) -> Floats:
    u, spaces = state.solution, state.solution.function_space()
    parts = [_one_degree_higher(space) for space in spaces]
    richer = parts[0] if len(parts) == 1 else fd.MixedFunctionSpace(parts)
    test, trial = fd.TestFunction(richer), fd.TrialFunction(richer)
    bcs = [bc.reconstruct(V=richer, indices=indices_of(bc), g=0) for bc in state.bcs]
    residual = ufl.replace(_finer_rule(state.residual), {state.residual.arguments()[0]: test})
    sources = [(w, differentiate(_finer_rule(f), u, test)) for w, f in forms if mentions(f, u)]
    primal = fd.assemble(residual, bcs=bcs)
    dual = fd.assemble(sum(fd.Constant(w) * f for w, f in sources if f is not None), bcs=bcs)
    diagonal = fd.assemble(differentiate(residual, u, trial), diagonal=True)

    cells = np.zeros(richer.mesh().unique().cell_set.size)
    for space, r, z, d in zip(parts, primal.dat, dual.dat, diagonal.dat, strict=True):
        if space.ufl_element().family() == "Real":
            continue
        shares = fd.Function(space)
        shares.dat.data[...] = np.abs(
            r.data_ro * z.data_ro / np.where(d.data_ro, d.data_ro, np.inf)
        )
        by_node = shares.dat.data_ro_with_halos.reshape(-1, shares.dat.cdim).sum(axis=1)
        cells += by_node[space.cell_node_map().values].sum(axis=1)
    return cells


def _one_degree_higher(space: Space) -> Space:
    element = space.ufl_element()
    if element.family() != "Real":
        element = element.reconstruct(degree=element.degree() + 1)
    return fd.FunctionSpace(space.mesh(), element)


def _finer_rule(form: ufl.Form) -> ufl.Form:
    """The form with quadrature rules that are two degrees better, for the richer test functions."""

    def better(metadata: dict[str, int]) -> dict[str, int]:
        return {"quadrature_degree": metadata.get("quadrature_degree", 2) + 2}

    return ufl.Form([i.reconstruct(metadata=better(i.metadata())) for i in form.integrals()])


def mark(indicators: Floats, share: float, comm: MPI.Comm) -> Bools:
    """The fewest cells that hold `share` of the indicators' sum (Dörfler's marking)."""
    wanted, low, high = share * total(comm, indicators.sum()), 0.0, largest(comm, indicators)
    for _ in range(50):
        middle = (low + high) / 2
        if total(comm, indicators[indicators >= middle].sum()) >= wanted:
            low = middle
        else:
            high = middle
    # Cells that tie, by symmetry, are marked together whatever the rounding.
    return indicators >= low * (1 - 1e-6)
