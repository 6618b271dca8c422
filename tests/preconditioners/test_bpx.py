import numpy as np
import pytest
from firedrake import UnitSquareMesh
from scipy.linalg import eigh, eigvalsh
from support import recipe

import shapeopt as so
from shapeopt.geometry.surface import Surface
from shapeopt.preconditioners.mesh_supports import support_of
from shapeopt.preconditioners.support import SurfaceSupport

pytestmark = pytest.mark.quick


def polyline(points, closed=False, fixed=()):
    count = len(points)
    starts = np.arange(count if closed else count - 1)
    surface = Surface(points, np.column_stack([starts, (starts + 1) % count]))
    return SurfaceSupport(surface, np.isin(np.arange(count), fixed))


def circle(count, grading=0.0):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    angles -= grading * np.sin(angles)
    return polyline(np.column_stack([np.cos(angles), np.sin(angles)]), closed=True)


def segment(count):
    points = np.column_stack([np.linspace(0, 1, count), np.zeros(count)])
    return polyline(points, fixed=[0, count - 1])


def matrix_of(preconditioner, support):
    return preconditioner.build(support)(np.eye(len(support.points)))


def condition_number(support, order, preconditioner):
    """Of the preconditioner times the exact (1 − Δ_Γ)^(order/2)."""
    movable = ~support.fixed
    masses = support.measures[movable]
    stiffness = support.surface.stiffness().toarray()[movable][:, movable]
    values, vectors = eigh(stiffness + np.diag(masses), np.diag(masses))
    root = masses[:, None] * vectors * values ** (order / 4)
    spectrum = eigvalsh(root.T @ matrix_of(preconditioner, support)[movable][:, movable] @ root)
    assert spectrum[0] > 0
    return spectrum[-1] / spectrum[0]


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2])
@pytest.mark.parametrize("shape", [circle, lambda count: circle(count, 0.98), segment])
def test_gain_in_regularity_is_the_order_on_every_curve(shape, order):
    coarse, fine = (condition_number(shape(count), order, so.BPX(order)) for count in (64, 400))
    assert fine < 2 * coarse
    assert fine < 1.5 * 5**order


def test_gain_in_regularity_on_surfaces():
    supports = [support_of(recipe("shell", size), "outer") for size in (0.15, 0.08)]
    coarse, fine = (condition_number(support, 1, so.BPX(1)) for support in supports)
    assert fine < 1.3 * coarse
    assert fine < 0.4 * condition_number(supports[1], 1, so.BPX(0))


def test_laplace_beltrami_has_order_two():
    assert condition_number(circle(200), 2, so.LaplaceBeltrami(length=1)) == pytest.approx(1)


def test_order_zero_is_the_l2_gradient():
    support = circle(50, 0.5)
    assert matrix_of(so.BPX(0), support) == pytest.approx(np.diag(1 / support.measures))


@pytest.mark.parametrize(
    "preconditioner", [so.BPX(3.7), so.BPX(1, theta=0.5, sweeps=1, by_measure=True)]
)
def test_symmetric_and_zero_at_fixed_ends(preconditioner):
    matrix = matrix_of(preconditioner, segment(70))
    assert matrix == pytest.approx(matrix.T)
    assert not matrix[[0, -1]].any()
    assert eigvalsh(matrix[1:-1, 1:-1])[0] > 0


def test_pieces_are_smoothed_apart():
    support = support_of(recipe("annulus", 0.06), ["core", "outer"])
    on_core = np.linalg.norm(support.points, axis=1) < 0.31
    assert not matrix_of(so.BPX(), support)[on_core][:, ~on_core].any()


def test_nothing_is_smoothed_across_a_sharp_edge():
    x = np.abs(np.linspace(-1, 1, 121))
    support = polyline(np.column_stack([x, 0.1 * np.linspace(-1, 1, 121)]))
    leaks = [matrix_of(so.BPX(creases=c), support)[:55, 66:].max() for c in (True, False)]
    assert leaks[0] < 0.1 * leaks[1]


def test_uniform_pressure_moves_a_corner_with_its_sides():
    support = support_of(UnitSquareMesh(40, 40), "on_boundary")
    surface, freedom = support.surface, np.tile(np.eye(2), (160, 1, 1))
    forces = surface.incidence @ surface.area_normals
    motion = so.BPX().build_for_displacements(support, freedom)(forces[..., None])[..., 0]
    right_side = motion[support.points[:, 0] == 1, 0]
    assert right_side.min() > 0.75 * right_side.max()


def test_cost_is_linear_and_printing_shows_the_levels():
    operator = so.BPX().build(circle(20_000))
    cells = [level.graph.total for level in operator.hierarchy.levels]
    assert sum(cells) < 2.2 * cells[0]
    assert cells[-1] < 20
    assert [int(line.split()[1]) for line in str(operator).splitlines()[2:-1]] == cells


@pytest.mark.two_ranks
def test_volume_hierarchy_does_not_depend_on_the_partition():
    from mpi4py import MPI

    energies = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        support = support_of(UnitSquareMesh(20, 20, comm=comm), None)
        dual = np.sin(40 * support.points.prod(axis=1))
        energies.append(comm.allreduce(dual @ so.BPX(2).build(support)(dual)))
    assert energies[0] == pytest.approx(energies[1], rel=1e-12)


@pytest.mark.parametrize("order", [-1, float("nan"), "one"])
def test_bad_order(order):
    with pytest.raises(so.ShapeoptError, match="order"):
        so.BPX(order)
