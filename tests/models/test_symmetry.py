"""Planes of symmetry that are at right angles to no axis."""

import numpy as np
import pytest
from firedrake import *
from support import recipe

import shapeopt as so

TURN = np.array([[0.8, -0.6], [0.6, 0.8]])


def turned(mesh):
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ TURN.T
    return mesh


@pytest.mark.two_ranks
def test_a_turned_bar_in_tension():
    def build(mesh):
        bar = so.models.Elasticity(mesh, traction={2: TURN @ (3, 0)}, symmetry=[1, 3], young=5)
        return so.Problem(bar, bar.compliance, free=4, sliding=1)

    mesh = turned(RectangleMesh(4, 2, 2, 1))
    assert so.evaluate(build, mesh) == pytest.approx(3 * 2 * 3 / 5)
    assert so.check_gradient(build, mesh) > 1.9


@pytest.mark.two_ranks
def test_a_turned_channel():
    def build(mesh):
        y = dot(SpatialCoordinate(mesh), Constant(TURN[:, 1]))
        inflow = (1 - y**2 / 4) * Constant(TURN[:, 0])
        flow = so.models.Stokes(mesh, {1: inflow, 4: 0}, symmetry=3, viscosity=2)
        return so.Problem(flow, flow.dissipation, free=4)

    mesh = turned(RectangleMesh(6, 4, 3, 2))
    assert so.evaluate(build, mesh) == pytest.approx(2 * 3 * 8 / 12)
    assert so.check_gradient(build, mesh) > 1.9


def test_a_curved_boundary_is_no_plane():
    with pytest.raises(so.ShapeoptError, match="not one plane"):
        so.models.Elasticity(recipe("disc", 0.2), symmetry="on_boundary")
