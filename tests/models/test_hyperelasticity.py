"""Large deformations against exact answers."""

import numpy as np
import pytest
from firedrake import *

import shapeopt as so


def beam(mesh, load):
    return so.models.Hyperelasticity(mesh, 1, traction={2: (0, -load)}, poisson_ratio=0)


@pytest.mark.two_ranks
def test_a_slender_cantilever_bends_as_the_elastica():
    """Bisshopp and Drucker's tip deflection at P L² / EI = 10 is 0.8106 L."""
    height = 0.02
    state = beam(RectangleMesh(30, 2, 1, height), 10 * height**2 / 12)
    state.solve()
    tip = so.PointValue(state.displacement[1], (1, height / 2))
    assert tip.value() == pytest.approx(-0.8106, rel=3e-3)
    state.solve()
    assert state.steps == 1


@pytest.mark.two_ranks
def test_gradient():
    def build(mesh):
        state = beam(mesh, 0.01)
        return so.Problem(state, state.compliance, free=[3, 4], sliding=1)

    assert so.check_gradient(build, RectangleMesh(6, 2, 1, 0.2)) > 1.9


def test_a_rod_that_is_squeezed_to_a_third_keeps_its_exact_stress():
    mesh, stretch = UnitSquareMesh(3, 3), 1 / 3
    rod = so.models.Hyperelasticity(
        mesh,
        displacement={2: (stretch - 1, 0)},
        symmetry=1,
        energy=lambda F: (F**2 - 3) / 2 - ln(det(F)),
        axisymmetric="x",
        degree=1,
    )
    rod.solve()
    stress = so.PointValue(rod.stress[0, 0], (0.4, 0)).value()
    assert stress == pytest.approx(stretch - 1 / stretch)
    energy = np.pi * ((stretch**2 - 1) / 2 - np.log(stretch))
    assert rod.strain_energy.value() == pytest.approx(energy)


def test_a_body_must_be_held():
    with pytest.raises(so.ShapeoptError, match="Nothing holds"):
        so.models.Hyperelasticity(UnitSquareMesh(1, 1), force=(0, 1))
