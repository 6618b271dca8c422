"""Bodies of revolution against exact answers."""

import numpy as np
import pytest
from firedrake import *
from support import optimize, recipe

import shapeopt as so
from cases.least_drag import body


def ring():
    """Around the x axis, a tube of length 1 with radii 1 and 2."""
    return RectangleMesh(2, 8, 1, 2, 0, 1)


@pytest.mark.two_ranks
def test_sizes_of_a_tube_and_of_a_cylinder():
    mesh = ring()
    assert so.volume(mesh, axisymmetric="x").value() == pytest.approx(3 * np.pi)
    assert so.perimeter(mesh, 4, axisymmetric="x").value() == pytest.approx(4 * np.pi)
    assert so.perimeter(mesh, axisymmetric="y").value() == pytest.approx(4 * np.pi)
    centre = [c.value() for c in so.barycentre(mesh, axisymmetric="y")]
    assert centre == pytest.approx([0, 1.5])
    assert so.enclosed_volume(mesh, [2, 3, 4], axisymmetric="y").value() == pytest.approx(np.pi)
    with pytest.raises(so.ShapeoptError, match="encloses nothing"):
        so.enclosed_volume(mesh, [2, 4], axisymmetric="y")


@pytest.mark.two_ranks
def test_poisson_leaves_the_axis_out_of_the_whole_boundary():
    mesh = UnitSquareMesh(3, 3)
    r, z = SpatialCoordinate(mesh)
    exact = 1 - r**2 - z**2
    # The data are wrong on the axis alone.
    data = {"on_boundary": exact + z * (1 - z) * (1 - r)}
    state = so.models.Poisson(mesh, 6, dirichlet=data, axisymmetric="y", degree=2)
    assert errornorm(exact, state.solve()) < 1e-12
    assert state.energy.value() == pytest.approx(2 * np.pi + 4 * np.pi / 3)


@pytest.mark.two_ranks
def test_lames_tube_under_pressure():
    def build(mesh):
        tube = so.models.Elasticity(mesh, traction={3: (0, 3)}, symmetry=[1, 2], axisymmetric="x")
        return so.Problem(tube, tube.compliance, free=4, sliding=[1, 2])

    tube = build(ring()).state
    tube.solve()
    assert tube.compliance.value() == pytest.approx(6 * np.pi * 1.3 * (0.4 + 4), rel=1e-4)
    assert so.PointValue(tube.stress[2, 2], (0.3, 1)).value() == pytest.approx(5, rel=0.01)
    assert so.check_gradient(build, ring()) > 1.9


def test_stress_is_right_on_the_axis():
    mesh = UnitSquareMesh(2, 2)
    rod = so.models.Elasticity(mesh, traction={4: (0, 3)}, symmetry=1, axisymmetric="x")
    rod.solve()
    shown = Function(FunctionSpace(mesh, "CG", 1)).interpolate(rod.von_mises)
    assert shown.dat.data_ro == pytest.approx(3)


@pytest.mark.two_ranks
def test_least_drag_is_pironneaus():
    mesh = recipe("body_of_revolution", 0.1)
    assert so.check_gradient(body, mesh) > 1.9
    result = optimize(body, mesh)
    assert result.converged
    assert result.state_solves <= 30
    assert result.history[0].cost == pytest.approx(6 * np.pi, rel=3e-3)
    assert result.cost / result.history[0].cost == pytest.approx(0.954, abs=5e-4)
    assert result.history[-1].constraints["volume"] == pytest.approx(4 * np.pi / 3, rel=3e-3)


def test_a_flow_in_a_huge_domain_can_be_solved_again():
    """The residual is then rounding alone, which must not pass for a singular matrix."""
    problem = body(recipe("body_of_revolution", 0.01))
    for _ in range(3):
        problem.solve()
        assert problem.cost.value() == pytest.approx(6 * np.pi, rel=3e-3)


def test_bad_input_is_named():
    mesh = RectangleMesh(2, 2, 1, 1, -1, 0)
    for axis, message in [(True, "Name the axis"), ("y", "crosses the axis")]:
        with pytest.raises(so.ShapeoptError, match=message):
            so.models.Poisson(mesh, axisymmetric=axis)
    with pytest.raises(so.ShapeoptError, match="2D mesh"):
        so.volume(UnitCubeMesh(1, 1, 1), axisymmetric="x")
    flow = so.models.Stokes(mesh, {4: 0}, axisymmetric="x")
    with pytest.raises(so.ShapeoptError, match="no force across"):
        flow.lift(4)
    with pytest.raises(so.ShapeoptError, match="no direction"):
        flow.drag(4, (0, 0))
    mesh.coordinates.dat.data[:, 1] -= 0.1
    with pytest.raises(so.SolveError, match="crosses the axis"):
        flow.solve()
