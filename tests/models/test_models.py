"""Each model against an exact or a published answer."""

import numpy as np
import pytest
from firedrake import *
from support import optimize, recipe, shared

import shapeopt as so
from cases import pipe

pytestmark = pytest.mark.quick


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_poisson_converges_at_second_order():
    errors = []
    for cells in (8, 16):
        mesh = UnitSquareMesh(cells, cells)
        x, y = SpatialCoordinate(mesh)
        exact = exp(x) * y**2
        data = {"dirichlet": {(1, 3, 4): exact}, "neumann": {2: 2 * exact}, "conductivity": 2}
        errors.append(
            errornorm(exact, so.models.Poisson(mesh, -2 * div(grad(exact)), **data).solve())
        )
    assert orders(errors) > 1.9


@pytest.mark.parametrize(("plane_strain", "stretch"), [(False, 1), (True, 1 - 0.3**2)])
def test_elasticity_in_uniform_tension(plane_strain, stretch):
    mesh = RectangleMesh(4, 2, 2, 1)
    bar = so.models.Elasticity(
        mesh, traction={2: (3, 0)}, symmetry=[1, 3], young=5, plane_strain=plane_strain
    )
    bar.solve()
    assert bar.compliance.value() == pytest.approx(3 * 2 * 3 / 5 * stretch)
    expected = 3 * (sqrt(1 - 0.3 + 0.3**2) if plane_strain else 1)
    assert assemble(bar.von_mises * dx(degree=2)) / 2 == pytest.approx(expected)


@pytest.mark.two_ranks
def test_stokes_gives_poiseuille_flow():
    mesh = RectangleMesh(6, 4, 3, 2)
    _, y = SpatialCoordinate(mesh)
    flow = so.models.Stokes(mesh, {1: (1 - y**2 / 4, 0), 4: 0}, symmetry=3, viscosity=2)
    flow.solve()
    assert flow.dissipation.value() == pytest.approx(2 * 3 * 8 / 12)


@pytest.mark.two_ranks
def test_navier_stokes_converges_to_kovasznay_flow_and_starts_warm():
    errors = []
    for cells in (6, 12):
        mesh = RectangleMesh(cells, cells, 1, 1, -0.5, 0)
        (x, y), rate = SpatialCoordinate(mesh), 20 - sqrt(400 + 4 * pi**2)
        decay = exp(rate * x)
        exact = as_vector([1 - decay * cos(2 * pi * y), rate / (2 * pi) * decay * sin(2 * pi * y)])
        flow = so.models.NavierStokes(mesh, {"on_boundary": exact}, viscosity=1 / 40)
        errors.append(errornorm(exact, flow.solve().sub(0)))
    assert orders(errors) > 2.8
    flow.solve()
    assert flow.steps == 1


def test_pipe_improves_and_reuses_factorisations():
    result = optimize(pipe.pipe(), recipe("pipe", 0.2), max_iterations=10)
    assert result.cost < 0.55 * result.history[0].cost
    assert result.problem.state.backend.linear_solver.effort.setups < 3 * result.state_solves


def test_published_pipe_cost():
    mesh = so.read_mesh(shared("benchmarks/pipe.msh"))
    assert so.evaluate(pipe.pipe(), mesh) == pytest.approx(0.9402629, abs=1e-7)


def test_values_must_cover_the_regions():
    with pytest.raises(so.ShapeoptError, match="do not cover"):
        so.models.Poisson(recipe("disc", 0.2, inner=0.5), conductivity={"inner": 2})


@pytest.fixture
def square(tmp_path):
    """The region "bulk" has the number of the boundary "left", and "top" names one of each."""
    (tmp_path / "square.geo").write_text(
        """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
        Physical Curve("left", 1) = {4}; Physical Curve("top", 2) = {3};
        Physical Surface("bulk", 1) = {1}; Physical Surface("top", 7) = {1};
        """
    )
    return so.generate_mesh(tmp_path / "square.geo")


def test_regions_and_boundaries_are_not_confused(square):
    with pytest.raises(so.ShapeoptError, match="no boundary 'bulk'"):
        so.models.Elasticity(square, clamped="bulk")
    with pytest.raises(so.ShapeoptError, match="no region 'left'"):
        so.models.Poisson(square, conductivity={"left": 2})
    u = so.models.Poisson(square, 0, dirichlet={"top": 3}, conductivity={"top": 2}).solve()
    assert assemble(u * dx) == pytest.approx(3)


def test_a_boundary_that_is_named_twice_is_loaded_once(square):
    once, twice = (
        so.models.Poisson(square, dirichlet={"top": 0}, neumann={side: 1}).solve()
        for side in ("left", ("left", 1))
    )
    assert errornorm(once, twice) < 1e-12


def test_elasticity_shows_its_stress_on_its_own_mesh_only(square):
    body = so.models.Elasticity(square, clamped="left")
    assert "von_mises" in body.fields(square)
    assert not body.fields(UnitSquareMesh(1, 1))


@pytest.mark.parametrize("young", [{"domain": 2}, lambda x: 1 + x[0]])
def test_value_that_is_no_number_or_expression_is_refused(young):
    with pytest.raises(so.ShapeoptError, match="numbers or a UFL expression"):
        so.models.Elasticity(UnitSquareMesh(2, 2), 1, young=young)
