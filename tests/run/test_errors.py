"""Bad input gets an error that names the cause, on every rank."""

import pytest
from firedrake import *
from problem.test_gradients import heated, scalar
from support import optimize, recipe

import shapeopt as so
from cases.bernoulli import bernoulli

pytestmark = [pytest.mark.two_ranks, pytest.mark.quick]


def with_cost(cost, free="outer", **options):
    def build(mesh):
        state = heated(mesh)
        return so.Problem(state, cost(state.solution), free, **options)

    return build


def constrained(make):
    return lambda mesh: with_cost(heat, constraints=make(mesh))(mesh)


def heat(u):
    return u * dx


def with_state(make):
    return lambda mesh: so.Problem(make(*scalar(mesh)), so.volume(mesh), "outer")


def laplace(u, v):
    return (inner(grad(u), grad(v)) - v) * dx


def out_of_order(V, u, v):
    first = heated(V.mesh())
    return [so.State((u - first.solution) * v * dx, u), first]


@pytest.mark.parametrize("entry", [optimize, so.evaluate, so.check_gradient])
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (with_cost(heat, "otter"), r"no boundary 'otter'.*'core' \(1\), 'outer' \(2\)"),
        (with_cost(heat, [2, 7]), "no boundary 7"),
        (with_cost(heat, sliding="wall"), "no boundary 'wall'"),
        (with_cost(heat, None), "Nothing can change"),
        (with_cost(heat, constraints=[3]), "not a constraint"),
        (with_cost(lambda u: u * ds(9)), "no boundary 9"),
        (with_cost(lambda u: u * dx(9)), "no region 9"),
        (with_cost(lambda u: avg(u) * dS(1)), r"Use ds\(1\)"),
        (with_cost(lambda u: u**2), "scalar integral"),
        (with_cost(lambda u: 3.0), "does not depend"),
        (with_cost(lambda u: u * TestFunction(u.function_space()) * dx), "must be a scalar"),
        (with_cost(lambda u: sqrt(u - 1) * dx), "NaN"),
        (with_cost(lambda u: so.log(-so.Integral(u * dx))), "NaN"),
        (with_state(lambda V, u, v: so.State(laplace(u, v), u)), "singular"),
        (with_state(lambda V, u, v: so.State(laplace(u, v), Function(V))), "does not depend"),
        (with_state(lambda V, u, v: so.State(u * dx, u)), "test function"),
        (
            with_state(lambda V, u, v: so.State(laplace(u, v), u, DirichletBC(V, 0, 8))),
            "no boundary 8",
        ),
        (with_state(lambda V, u, v: so.State(laplace(u, v), u, DirichletBC(V, 0, "core"))), "tag"),
        (with_state(out_of_order), "order of solving"),
        (constrained(lambda mesh: so.Keep(so.volume(recipe("annulus", 0.06)))), "not on the mesh"),
        (constrained(lambda mesh: so.Keep(so.volume(mesh).value())), "plain number"),
        (constrained(lambda mesh: so.Constraint(so.barycentre(mesh), 0)), "one for each"),
        (lambda mesh: so.models.Poisson(mesh, dirichlet=["core"]), "Give a dict"),
        (lambda mesh: so.models.Elasticity(mesh, "core", traction=(0, 1)), "Give a dict"),
        (lambda mesh: None, "return Problem"),
        (lambda mesh: bernoulli(recipe("annulus", 0.06)), "not on the mesh"),
    ],
)
def test_bad_problem(entry, build, message):
    with pytest.raises(so.ShapeoptError, match=message):
        entry(build, recipe("annulus", 0.06))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newtonian"}, "lbfgs, bfgs, cg, gradient"),
        ({"preconditioner": so.BPX}, r"such as BPX\(order=1\)"),
        ({"design": "bezier"}, "design"),
        ({"refine": 2}, r"Refinement\(3\)"),
        ({"rtol": -1}, "rtol"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"resume": True}, "Give `output`"),
        ({"callback": 1}, "callback"),
    ],
)
def test_bad_option(options, message):
    with pytest.raises(so.ShapeoptError, match=message):
        optimize(bernoulli, recipe("annulus", 0.06), **options)


def test_bad_mesh():
    with pytest.raises(so.ShapeoptError, match="no file 'absent.msh'"):
        so.read_mesh("absent.msh")
    with pytest.raises(so.ShapeoptError, match="read_mesh"):
        optimize(bernoulli, "annulus.msh")
    with pytest.raises(so.ShapeoptError, match="periodic interval"):
        optimize(bernoulli, PeriodicUnitIntervalMesh(4))


def test_curved_boundary_cannot_slide():
    with pytest.raises(so.ShapeoptError, match="curved near"):
        optimize(with_cost(heat, sliding="core"), recipe("annulus", 0.06))


def test_exception_in_one_ranks_callback_ends_all():
    def fail(record):
        if COMM_WORLD.rank == 0:
            raise ZeroDivisionError("mine")

    with pytest.raises(
        ZeroDivisionError if COMM_WORLD.rank == 0 else so.ShapeoptError, match="mine"
    ):
        optimize(bernoulli, recipe("annulus", 0.06), callback=fail)


def printed(capsys):
    return COMM_WORLD.bcast(capsys.readouterr().out)


def test_a_forgotten_state_gets_a_notice(capsys):
    def build(mesh):
        return so.Problem(None, heated(mesh).solution * dx + so.volume(mesh), "outer")

    so.optimize(build, recipe("annulus", 0.06), max_iterations=0)
    assert "no state solves for it" in printed(capsys)


@pytest.mark.two_ranks
@pytest.mark.parametrize("use", [lambda u: u * dx, so.Peak, lambda u: so.PointValue(u, (0.4, 0))])
@pytest.mark.parametrize("solved", [False, True])
def test_a_second_state_that_nothing_solves_gets_a_notice(use, solved, capsys):
    def build(mesh):
        listed, forgotten = heated(mesh), heated(mesh)
        if solved:
            forgotten.solve()
        limit = so.Constraint(use(forgotten.solution), upper=1)
        return so.Problem(listed, listed.solution * dx, "outer", constraints=limit)

    so.optimize(build, recipe("annulus", 0.1), max_iterations=0)
    assert ("no state solves for it" in printed(capsys)) != solved


@pytest.mark.two_ranks
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("root", "lost"), [(sqrt, True), (lambda x: x**0.5, False)])
def test_a_number_that_leaves_the_tape_gets_a_notice(root, lost, bounded, capsys):
    def build(mesh):
        state = heated(mesh)

        def program():
            heat = assemble(state.solve() ** 2 * dx)
            return root(heat) + heat + assemble(0.01 * dx(mesh))

        taped = so.Taped(program, "heat")
        if bounded:
            return so.Problem([], so.volume(mesh), "outer", constraints=so.Keep(taped))
        return so.Problem([], taped, "outer")

    result = so.optimize(build, recipe("annulus", 0.1), max_iterations=0)
    assert (("'heat'" if bounded else "the cost") + " changes by" in printed(capsys)) == lost
    assert result.state_solves <= 3 + lost


def test_a_quiet_run_with_a_lost_slope_says_so_in_its_reason():
    def build(mesh):
        def program():
            x = SpatialCoordinate(mesh)
            return assemble((dot(x, x) - 1) * dx) + float(assemble(0.05 * dx(mesh)))

        return so.Problem([], so.Taped(program), "outer")

    assert "check_gradient" in optimize(build, recipe("annulus", 0.1), rtol=0.2).reason


@pytest.mark.parametrize("drifts", [False, True])
def test_a_bound_that_follows_the_mesh_gets_a_notice(drifts, capsys):
    first = recipe("annulus", 0.06)

    def bound(mesh):
        if drifts:
            return so.Constraint(so.volume(mesh), upper=0.8 * so.volume(mesh).value())
        return so.Constraint(so.volume(mesh) / so.volume(first), upper=0.8)

    def build(mesh):
        return so.Problem(
            None, so.perimeter(mesh) / so.volume(mesh), "outer", constraints=bound(mesh)
        )

    so.optimize(build, first, refine=so.Refinement(1), rtol=0.05)
    assert ("changed from" in printed(capsys)) == drifts


@pytest.mark.parametrize(
    "options", [{"pc_type": "gamma"}, {"pc_type": "lu", "pc_factor_mat_solver_type": "absent"}]
)
def test_a_solver_that_petsc_lacks(options):
    mesh = recipe("annulus", 0.06)
    with pytest.raises(so.ShapeoptError, match="does not have"):
        so.models.Poisson(mesh, 1, dirichlet={"core": 0}, solver_parameters=options).solve()


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("velocity", "balanced"),
    [
        ({1: (1, 0), (2, 3, 4): 0}, False),
        ({(1, 2, 3): 0, 4: (1, 0)}, True),
        ({(1, 2, 3, 4): 0}, True),
    ],
    ids=["inflow", "lid", "at rest"],
)
def test_enclosed_flow_with_a_net_inflow_gets_a_notice(velocity, balanced, capsys):
    def build(mesh):
        flow = so.models.Stokes(mesh, velocity, force=(1, 0))
        return so.Problem(flow, flow.dissipation, 3)

    result = so.optimize(build, UnitSquareMesh(5, 5), max_iterations=0)
    said = result.mesh.comm.bcast(" ".join(capsys.readouterr().out.split()))
    assert ("100% of its data are out of balance" in said) != balanced
    assert ("has no solution" in said) != balanced
