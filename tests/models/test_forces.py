"""Drag and lift against exact and published answers."""

import pytest
from firedrake import *

import shapeopt as so

CYLINDER = """
Point(1) = {0, 0, 0, 0.02}; Point(2) = {2.2, 0, 0, 0.06};
Point(3) = {2.2, 0.41, 0, 0.06}; Point(4) = {0, 0.41, 0, 0.02};
Point(5) = {0.2, 0.2, 0};
For k In {0:3}
  Point(6 + k) = {0.2 + 0.05 * Cos(k * Pi / 2), 0.2 + 0.05 * Sin(k * Pi / 2), 0, 0.003};
EndFor
For k In {0:3}
  Line(1 + k) = {1 + k, 1 + (k + 1) % 4};
  Circle(5 + k) = {6 + k, 5, 6 + (k + 1) % 4};
EndFor
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};
Physical Curve("inlet") = {4}; Physical Curve("walls") = {1, 3};
Physical Curve("cylinder") = {5:8}; Physical Surface("fluid") = {1};
"""


def test_schaefer_and_tureks_cylinder(tmp_path):
    (tmp_path / "cylinder.geo").write_text(CYLINDER)
    mesh = so.generate_mesh(tmp_path / "cylinder.geo")
    _, y = SpatialCoordinate(mesh)
    data = {"inlet": (1.2 * y * (0.41 - y) / 0.41**2, 0), ("walls", "cylinder"): 0}
    flow = so.models.NavierStokes(mesh, data, viscosity=1e-3)
    flow.solve()
    assert 500 * flow.drag("cylinder").value() == pytest.approx(5.5795, rel=1e-3)
    assert 500 * flow.lift("cylinder").value() == pytest.approx(0.010619, rel=0.01)


@pytest.mark.two_ranks
def test_forces_on_one_wall_of_a_channel():
    mesh = RectangleMesh(6, 4, 3, 2)
    _, y = SpatialCoordinate(mesh)
    flow = so.models.Stokes(mesh, {1: (1 - y**2 / 4, 0), 4: 0}, symmetry=3, viscosity=2)
    flow.solve()
    assert flow.drag(4).value() == pytest.approx(6)
    assert flow.lift(4).value() == pytest.approx(4.5)
    assert flow.lift(4, (0, -2)).value() == pytest.approx(6)
    # The inlet bears the shear stress, which the equation's own boundary term leaves out.
    assert flow.lift(1).value() == pytest.approx(-2)
