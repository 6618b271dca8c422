"""Taylor tests, each on a form of problem that has tripped some shape optimiser."""

import numpy as np
import pytest
from firedrake import *
from support import recipe

import shapeopt as so
from cases import dirichlet_inverse
from cases.bernoulli import bernoulli
from cases.poisson import poisson

pytestmark = pytest.mark.quick


def wave(points):
    return np.column_stack([np.sin(2 * points[:, 1] + 0.3), np.cos(3 * points[:, 0])])


def assert_exact(build, mesh, direction=wave):
    assert so.check_gradient(build, mesh) > 1.95
    forward, reverse = (
        so.directional_derivative(build, mesh, direction, mode=mode)
        for mode in ("forward", "reverse")
    )
    assert abs(reverse) > 1e-6
    assert forward == pytest.approx(reverse, rel=1e-7)


def scalar(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    return V, Function(V), TestFunction(V)


def heated(mesh, **options):
    V, u, v = scalar(mesh)
    bc = DirichletBC(V, 0, "on_boundary")
    return so.State((inner(grad(u), grad(v)) - v) * dx, u, bc, **options)


@pytest.mark.two_ranks
def test_linear_state():
    assert_exact(poisson, recipe("disc", 0.2))


@pytest.mark.two_ranks
def test_tetrahedra():
    assert so.check_gradient(bernoulli, recipe("shell", 0.15)) > 1.95


def test_quadrilaterals():
    assert so.check_gradient(poisson, UnitSquareMesh(5, 5, quadrilateral=True)) > 1.95


def test_design_along_normals():
    assert so.check_gradient(poisson, recipe("disc", 0.2), design=so.Normal()) > 1.95


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "options",
    [
        None,
        {"ksp_type": "gmres", "pc_type": "gamg"},
        {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none"},
    ],
)
def test_nonlinear_state_with_dirichlet_data_that_depend_on_position(options):
    def build(mesh):
        V, u, v = scalar(mesh)
        x, y = SpatialCoordinate(mesh)
        residual = ((1 + u**2) * inner(grad(u), grad(v)) + (u.dx(0) - exp(x)) * v) * dx
        # The second condition overrides the first on one side.
        bcs = [DirichletBC(V, sin(x) * y, "on_boundary"), DirichletBC(V, x * y**2, 2)]
        return so.Problem(so.State(residual, u, bcs, options), u**3 * dx, "on_boundary")

    assert_exact(build, UnitSquareMesh(5, 5))


def test_conditionals_and_cell_sizes():
    def build(mesh):
        state = heated(mesh)
        u, (x, _) = state.solution, SpatialCoordinate(mesh)
        ramp = conditional(x > 0.3, (x - 0.3) ** 3, 0) + max_value(u - 0.03, 0) ** 3
        sizes = CellDiameter(mesh) + Circumradius(mesh) + CellVolume(mesh)
        cost = (ramp + sizes * u + mesh.coordinates[1] ** 2) * dx + FacetArea(mesh) * ds
        return so.Problem(state, cost, "on_boundary")

    # Here each cell has one longest edge, so its diameter is differentiable.
    assert_exact(build, UnitSquareMesh(5, 5))


def test_rewritten_cell_sizes_have_firedrakes_values():
    mesh = recipe("shell", 0.15)
    form = (CellDiameter(mesh) + 2 * Circumradius(mesh) + 3 * MinCellEdgeLength(mesh)) * dx
    form += 1e3 * CellVolume(mesh) * dx + FacetArea(mesh) * (ds + dS)
    assert so.Integral(form).value() == pytest.approx(assemble(form), rel=1e-12)


def test_arithmetic_over_cells_boundaries_and_regions():
    def build(mesh):
        state = heated(mesh)
        u = state.solution
        heat, inner_heat = so.Integral(u * dx), so.Integral(u * dx(so.tag(mesh, "inner")))
        flux = so.Integral(dot(grad(u), FacetNormal(mesh)) ** 2 * ds)
        cost = so.sqrt(heat) * so.log(2 + flux) / so.perimeter(mesh) - (inner_heat - 0.5) ** 2
        cost += 2**heat + so.exp(-heat) + abs(so.barycentre(mesh)[0] - 1) + Constant(3) * heat
        return so.Problem(state, np.float64(2) * cost + u * dx, "boundary")

    assert_exact(build, recipe("disc", 0.2, inner=0.5))


@pytest.mark.two_ranks
def test_states_coupled_through_source_and_dirichlet_data():
    def build(mesh):
        first = heated(mesh)
        V, w, v = scalar(mesh)
        u = first.solution
        residual = ((1 + u) * inner(grad(w), grad(v)) - u * v) * dx
        second = so.State(residual, w, DirichletBC(V, u + SpatialCoordinate(mesh)[0], 1))
        return so.Problem([first, second], w**2 * dx + u * dx, "on_boundary")

    assert_exact(build, UnitSquareMesh(5, 5))


@pytest.mark.two_ranks
def test_real_space_and_parts_of_a_mixed_function():
    def build(mesh):
        W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
        w, (v, d), (x, y) = Function(W), TestFunctions(W), SpatialCoordinate(mesh)
        u, c = split(w)
        residual = (inner(grad(u), grad(v)) - x * y * v) * dx + (c * v + u * d) * ds
        cost = w.subfunctions[0] ** 2 * dx + c * x * dx
        return so.Problem(so.State(residual, w), cost, "on_boundary")

    assert_exact(build, UnitSquareMesh(5, 5))


@pytest.mark.two_ranks
def test_null_space():
    def build(mesh):
        V, u, v = scalar(mesh)
        x, y = SpatialCoordinate(mesh)
        residual = inner(grad(u) - as_vector([x * y, x]), grad(v)) * dx
        constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
        return so.Problem(so.State(residual, u, nullspace=constants), u**2 * dx, "on_boundary")

    assert_exact(build, UnitSquareMesh(5, 5))


def test_inflow_profile_on_a_boundary_that_moves():
    def build(mesh):
        _, y = SpatialCoordinate(mesh)
        flow = so.models.Stokes(mesh, {1: (1 - y**2 / 4, 0), (3, 4): 0})
        return so.Problem(flow, flow.dissipation, free=[1, 4])

    assert_exact(build, UnitSquareMesh(4, 4))


@pytest.mark.two_ranks
def test_data_on_another_mesh_stay_where_they_are():
    background = RectangleMesh(9, 9, 1.5, 1.5, -1.5, -1.5)
    x, y = SpatialCoordinate(background)
    data = Function(FunctionSpace(background, "CG", 2)).interpolate(x * y + x**2)

    def tracked(mesh):
        state = heated(mesh)
        return so.Problem(state, so.Tracking(state.solution, data), "on_boundary")

    def by_formula(mesh):
        state, (x, y) = heated(mesh), SpatialCoordinate(mesh)
        return so.Problem(state, (state.solution - x * y - x**2) ** 2 * dx, "on_boundary")

    mesh = recipe("disc", 0.2)
    assert_exact(tracked, mesh)
    expected = so.directional_derivative(by_formula, mesh, wave)
    assert so.directional_derivative(tracked, mesh, wave) == pytest.approx(expected, rel=1e-9)


@pytest.mark.two_ranks
@pytest.mark.parametrize("free", [4, None])
def test_control_in_the_dirichlet_values_and_the_source(free):
    def build(mesh):
        V, u, v = scalar(mesh)
        control = Function(V).assign(0.5)
        residual = (inner(grad(u), grad(v)) - control * v) * dx
        state = so.State(residual, u, [DirichletBC(V, control, 4), DirichletBC(V, control**2, 1)])
        return so.Problem(state, u**3 * dx, free, control=control)

    assert_exact(build, UnitSquareMesh(5, 5), lambda points: np.cos(points[:, 0]))


def test_sliding_boundaries_and_constraints():
    def build(mesh):
        state = heated(mesh)
        constraints = [so.Keep(so.volume(mesh)), so.Constraint(state.solution**3 * dx, upper=1)]
        return so.Problem(state, state.solution * dx, 4, sliding=[1, 2], constraints=constraints)

    assert so.check_gradient(build, UnitSquareMesh(5, 5)) > 1.95


def test_a_wrong_derivative_is_found_out():
    class Wrong(so.Functional):
        def __init__(self, mesh):
            self.area = so.volume(mesh)

        def value(self):
            return self.area.value()

        def derivative(self, variable):
            return (1.1 * self.area).derivative(variable)

    def build(mesh):
        return so.Problem(None, Wrong(mesh), "on_boundary")

    assert so.check_gradient(build, recipe("disc", 0.2)) < 1.2


def test_hadamards_formula_converges_to_the_discrete_gradient():
    """j′δγ = ∫ ∂z/∂n ∂p/∂n δγ, where −Δp = z − target in D and 0 outside it."""
    errors = []
    for size in (0.1, 0.05, 0.025):
        mesh = recipe("disc", size, inner=0.6)
        z = dirichlet_inverse.dirichlet_inverse(mesh).state.solve()
        V, p, v = scalar(mesh)
        source = (z - dirichlet_inverse.target(mesh)) * v * dx(so.tag(mesh, "inner"))
        so.State(inner(grad(p), grad(v)) * dx - source, p, DirichletBC(V, 0, 1)).solve()
        n, x = FacetNormal(mesh), SpatialCoordinate(mesh)
        hadamard = assemble(dot(grad(z), n) * dot(grad(p), n) * (1 + x[0]) * dot(x, n) * ds)
        discrete = so.directional_derivative(
            dirichlet_inverse.dirichlet_inverse, mesh, lambda x: (1 + x[:, :1]) * x
        )
        errors.append(abs(hadamard / discrete - 1))
    assert errors[2] < 0.6 * errors[1] < 0.36 * errors[0]
    assert errors[2] < 0.02
