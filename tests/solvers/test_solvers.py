"""The automatic linear solver's choice of factorisation, and the allocation of matrices."""

import pytest
from firedrake import *
from firedrake.assemble import get_assembler

from shapeopt.solvers.linear import AutomaticSolver, Kind
from shapeopt.solvers.sparsity import allocate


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


def mixed_form():
    """With a space twice, an empty diagonal block, and blocks on outer and inner facets."""
    mesh = UnitSquareMesh(5, 4)
    spaces = [("CG", 2, 2), ("DG", 0, 3), ("CG", 2, 2)]
    W = MixedFunctionSpace([VectorFunctionSpace(mesh, f, k, dim=n) for f, k, n in spaces])
    (u, p, _), (v, q, s) = TrialFunctions(W), TestFunctions(W)
    return (inner(u, v) + p[0] * div(v)) * dx + inner(jump(p), jump(q)) * dS + inner(u, s) * ds


@pytest.mark.two_ranks
def test_a_mixed_matrix_is_allocated_as_firedrake_would():
    assembler = get_assembler(mixed_form(), mat_type="aij")
    ours = assembler.assemble(tensor=allocate(assembler)).petscmat
    theirs = assemble(mixed_form(), mat_type="aij").petscmat
    assert ours.norm() == pytest.approx(theirs.norm())
    for count in ("nz_allocated", "nz_used"):
        assert ours.getInfo()[count] == theirs.getInfo()[count]
