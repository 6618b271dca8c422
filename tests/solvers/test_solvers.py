"""The automatic linear solver's choice of factorisation."""

import pytest
from firedrake import *

from shapeopt.solvers.linear import AutomaticSolver, Kind


def solved(solver, mesh, shift):
    """Solve −Δu + shift u = f, whose solution is 1."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    matrix = assemble((inner(grad(u), grad(v)) + Constant(shift) * u * v) * dx).petscmat
    rhs, solution = matrix.createVecs()
    solution.set(1)
    matrix.mult(solution, rhs)
    solver.update(matrix)
    solver.solve(rhs, solution, rtol=0)
    return solution.array.copy()


@pytest.mark.parametrize("cells", [3, 12])
def test_a_definite_matrix_gets_a_cholesky_factorisation(cells):
    solver = AutomaticSolver(3, multigrid=False)
    assert solved(solver, UnitCubeMesh(cells, cells, cells), 1) == pytest.approx(1)
    assert solver.kind == Kind.CHOLESKY


@pytest.mark.two_ranks
@pytest.mark.parametrize("cells", [3, 12])
def test_an_indefinite_matrix_with_a_positive_diagonal_is_solved_in_silence(cells, capfd):
    solver = AutomaticSolver(3, multigrid=False)
    assert solved(solver, UnitCubeMesh(cells, cells, cells), -15) == pytest.approx(1)
    assert solver.kind == Kind.SYMMETRIC_INDEFINITE
    assert capfd.readouterr() == ("", "")
