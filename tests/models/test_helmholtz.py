"""Waves in a duct and around a sphere, against exact answers, and the horn."""

import numpy as np
import pytest
from firedrake import *
from support import optimize, recipe

import shapeopt as so
from cases.horn import horn


@pytest.mark.two_ranks
def test_a_duct_reflects_nothing_from_an_absorbing_end_and_all_from_a_wall():
    mesh, k = RectangleMesh(24, 2, 1, 0.1), 7
    x, _ = SpatialCoordinate(mesh)
    wave = so.models.Helmholtz(mesh, k, inlet={1: 2j}, absorbing=2)
    assert errornorm(2 * as_vector([-sin(k * x), cos(k * x)]), wave.solve()) < 3e-4
    assert wave.reflection().value() < 1e-8
    wave = so.models.Helmholtz(mesh, k, inlet={1: 1})
    wave.solve()
    assert wave.reflection(1).value() == pytest.approx(1)
    at_wall = [so.PointValue(part, (1, 0.05)).value() for part in (wave.real, wave.imag)]
    assert at_wall == pytest.approx([2 * np.cos(k), 2 * np.sin(k)], rel=1e-3)


def test_a_pulsating_sphere():
    mesh, k = recipe("body_of_revolution", 0.1, far=2), 2
    wave = so.models.Helmholtz(
        mesh, k, neumann={"body": 1 - 1j * k}, absorbing="far", radius=2, axisymmetric="x"
    )
    r = sqrt(SpatialCoordinate(mesh) ** 2)
    exact = as_vector([cos(k * (r - 1)), sin(k * (r - 1))]) / r
    error = wave.solve() - exact
    assert assemble(error**2 * dx(degree=4)) < 0.02**2 * assemble(exact**2 * dx(degree=4))


@pytest.mark.two_ranks
def test_the_horn_reflects_less_over_its_band():
    build, mesh = horn([350, 450, 550]), recipe("horn", 0.05)
    assert so.check_gradient(build, mesh) > 1.9
    result = optimize(build, mesh, max_iterations=12)
    assert result.cost < 0.05 * result.history[0].cost


def test_bad_input_is_named():
    mesh = UnitSquareMesh(2, 2)
    with pytest.raises(so.ShapeoptError, match="wavenumber is -1"):
        so.models.Helmholtz(mesh, -1)
    with pytest.raises(so.ShapeoptError, match="one inlet"):
        so.models.Helmholtz(mesh, 1, inlet={1: 1, 2: 1}).reflection()
