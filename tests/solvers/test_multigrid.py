"""The scalable solvers on models and on users' own forms, against exact and factorised answers."""

import numpy as np
import pytest
from firedrake import *

import shapeopt as so

pytestmark = [pytest.mark.two_ranks, pytest.mark.quick]


def flow(mesh, *, nu=1.0, sign=-1, density=1.0, drag=0.0, inertia=0.0, whole=1.0, lid=False):
    """Poiseuille flow unless there is drag or a lid. All numbers are constants: one form serves."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, (v, q), (x, y), C = (
        Function(W, name="w"),
        TestFunctions(W),
        SpatialCoordinate(mesh),
        Constant,
    )
    u, p = split(w)
    F = C(nu) * inner(grad(u), grad(v)) + C(drag) * inner(u, v) - p * div(v) / C(density)
    F += C(sign) * q * div(u) + (C(inertia) * inner(grad(u) * u, v) if inertia else 0)
    moving, profile = (4, 16 * x**2 * (1 - x) ** 2) if lid else (1, 4 * y * (1 - y))
    walls = DirichletBC(W.sub(0), 0, (1, 2, 3) if lid else (3, 4))
    constant = VectorSpaceBasis(constant=True, comm=mesh.comm)
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), constant]) if lid else None
    bcs = [DirichletBC(W.sub(0), as_vector([profile, 0]), moving), walls]
    return so.State(C(whole) * F * dx, w, bcs, nullspace=nullspace)


def stabilised(mesh):
    """The pressure comes first, the degrees are equal, and the viscosity varies a thousandfold."""
    W = FunctionSpace(mesh, "CG", 1) * VectorFunctionSpace(mesh, "CG", 1)
    w, (q, v), (x, y) = Function(W), TestFunctions(W), SpatialCoordinate(mesh)
    (p, u), nu = split(w), 1 + 1e3 * x**2
    F = 2 * nu * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u)
    F -= Constant(1e-4) / nu * inner(grad(p), grad(q))
    return so.State(
        F * dx(degree=2), w, DirichletBC(W.sub(1), as_vector([y * (1 - y), 0]), (1, 3, 4))
    )


def scalar(mesh, degree=2, *, whole=1.0, shift=0.0, wind=0.0, floating=False):
    V = FunctionSpace(mesh, "CG", degree)
    u, v, x = Function(V, name="u"), TestFunction(V), SpatialCoordinate(mesh)[0]
    F = inner(grad(u), grad(v)) + (Constant(shift) * u + Constant(wind) * u.dx(0) + 0.5 - x) * v
    bcs, nullspace = ([], [Constant(1)]) if floating else (DirichletBC(V, 1, 1), None)
    return so.State(Constant(whole) * F * dx, u, bcs, nullspace=nullspace)


def sheet(mesh):
    return so.models.Elasticity(mesh, symmetry=[1, 3], traction={2: (1e6, 1e5)}, young=2e11)


def solved(state):
    """Also an adjoint, whose source is the state's first field."""
    state.solve()
    source = Cofunction(state.solution.function_space().dual())
    source.dat[0].data[...] = state.solution.dat[0].data_ro
    state.solve_linearised(source, state.adjoint, transpose=True)
    return state


def steps(state):
    return state.solvers()[0]["steps"]


@pytest.mark.parametrize(
    ("make", "options", "method", "most"),
    [
        (scalar, {"degree": 1}, "CG with algebraic multigrid", 36),
        (scalar, {}, "CG with p-multigrid over algebraic multigrid", 28),
        (scalar, {"degree": 3}, "CG with p-multigrid", 30),
        (scalar, {"whole": -1}, "CG with p-multigrid", 28),
        (scalar, {"floating": True}, "CG with p-multigrid", 32),
        (scalar, {"wind": 50}, "GMRES with p-multigrid", 36),
        (sheet, {}, "CG with p-multigrid", 36),
        (flow, {}, "mass matrix", 90),
        (flow, {"sign": 1, "whole": -1}, "mass matrix", 90),
        (flow, {"nu": 1e-6, "density": 1e3}, "mass matrix", 90),
        (flow, {"lid": True}, "mass matrix", 90),
        (flow, {"drag": 1e4}, "convection-diffusion", 70),
        (flow, {"lid": True, "inertia": 100}, "convection-diffusion", 280),
        (stabilised, {}, "GMRES with algebraic multigrid", 170),
    ],
    ids=lambda value: getattr(value, "__name__", str(value))[:24],
)
def test_states_and_adjoints_are_those_of_a_factorisation(multigrid, make, options, method, most):
    mesh = UnitSquareMesh(24, 24)
    direct = solved(make(mesh, **options))
    multigrid()
    iterative = solved(make(mesh, **options))
    assert direct.solvers()[0]["method"].endswith("factorisation")
    assert method in iterative.solvers()[0]["method"]
    assert steps(iterative) <= most
    for ours, theirs in zip(
        [*iterative.solution.dat, *iterative.adjoint.dat],
        [*direct.solution.dat, *direct.adjoint.dat],
        strict=True,
    ):
        assert ours.data_ro == pytest.approx(theirs.data_ro, abs=1e-6 * theirs.norm)


def test_poiseuille_flow_takes_as_many_steps_on_any_mesh(multigrid):
    multigrid()
    counts = []
    for cells in (20, 64):
        state = flow(mesh := UnitSquareMesh(cells, cells))
        state.solve()
        pressure = state.solution.sub(1).dat.data_ro
        assert pressure == pytest.approx(8 - 8 * mesh.coordinates.dat.data_ro[:, 0], abs=1e-5)
        counts.append(steps(state))
    assert counts[1] <= 1.3 * counts[0]


def test_a_nonlinear_solver_of_the_users_still_gets_a_plain_matrix(multigrid):
    def one_step(equation):
        matrix, step = equation.jacobian(), equation.get()
        assert matrix.getType().endswith("aij") and matrix.getBlockSize() == 1
        equation.linear_solver.update(matrix)
        equation.linear_solver.solve(equation.residual(), step, rtol=1e-10)
        equation.set(equation.get() - step)

    multigrid()
    own = flow(mesh := UnitSquareMesh(12, 12))
    state = so.State(own.residual, own.solution, own.bcs, nonlinear_solver=one_step)
    pressure = solved(state).solution.sub(1).dat.data_ro
    assert pressure == pytest.approx(8 - 8 * mesh.coordinates.dat.data_ro[:, 0], abs=1e-5)


def test_an_equation_that_is_not_elliptic_is_factorised_with_one_notice(multigrid, capfd):
    mesh = UnitSquareMesh(24, 24)
    direct = solved(scalar(mesh, shift=-900))
    multigrid()
    state = solved(scalar(mesh, shift=-900))
    assert state.solvers()[0]["method"].endswith("factorisation")
    assert np.allclose(state.solution.dat.data_ro, direct.solution.dat.data_ro)
    assert capfd.readouterr().err.count("Factorising for 'u'") == (mesh.comm.rank == 0)
