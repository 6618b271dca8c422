"""The choice of factorisation, and the memory that it may take."""

import pytest
from firedrake import *

import shapeopt as so
from shapeopt.solvers import direct, memory
from shapeopt.solvers.direct import DirectSolver, Kind

pytestmark = pytest.mark.quick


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
    solver = DirectSolver()
    assert solved(solver, UnitCubeMesh(cells, cells, cells), 1) == pytest.approx(1)
    assert solver.kind == Kind.CHOLESKY


@pytest.mark.two_ranks
@pytest.mark.parametrize("cells", [3, 12])
def test_an_indefinite_matrix_with_a_positive_diagonal_is_solved_in_silence(cells, capfd):
    solver = DirectSolver()
    assert solved(solver, UnitCubeMesh(cells, cells, cells), -15) == pytest.approx(1)
    assert solver.kind == Kind.SYMMETRIC_INDEFINITE
    assert capfd.readouterr() == ("", "")


@pytest.mark.two_ranks
def test_a_factorisation_that_cannot_fit_is_refused_beforehand(monkeypatch):
    monkeypatch.setattr(direct, "_SMALL", 0)
    mesh = UnitCubeMesh(22, 22, 22)
    monkeypatch.setenv("SHAPEOPT_MEMORY_GB", "0.01")
    with pytest.raises(so.SolveError, match=r"12,167 unknowns needs about 0\.0.* GB.*coarser mesh"):
        solved(DirectSolver(), mesh, 1)
    # The cheap bound is above this, and MUMPS's own figure is below.
    monkeypatch.setenv("SHAPEOPT_MEMORY_GB", "0.06")
    assert solved(solver := DirectSolver(), mesh, 1) == pytest.approx(1)
    assert solver.kind == Kind.SYMMETRIC_INDEFINITE
    monkeypatch.setenv("SHAPEOPT_MEMORY_GB", "plenty")
    with pytest.raises(so.ShapeoptError, match="Give a number of gigabytes"):
        solved(DirectSolver(), mesh, 1)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "held"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_batch_job_counts(tmp_path, line, folder, limit, held):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:cpu:/other\n{line}\n")
    job = tmp_path / "sys/fs/cgroup" / folder
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("5000\n")
    (job / "memory.stat").write_text(f"file 900\n{held}_huge 7\n{held} 1200\n")
    assert min(memory._left_in_control_groups(tmp_path)) == 3800
