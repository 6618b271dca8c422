import numpy as np
import pytest
from firedrake import *
from support import optimize, radii, recipe

import shapeopt as so
from cases import disk_position, schwarz_control


def strips(count=2, cells=8):
    """Overlapping strips of the unit square. They do not match."""
    ends = np.linspace(0, 1, count + 1)
    spans = zip(np.maximum(ends[:-1] - 0.13, 0), np.minimum(ends[1:] + 0.11, 1), strict=True)
    return [
        RectangleMesh(cells, cells + k, right, 1, left, 0) for k, (left, right) in enumerate(spans)
    ]


def on_strips(meshes, source=1, **options):
    last, states, interfaces = len(meshes) - 1, [], []
    for k, mesh in enumerate(meshes):
        inner_sides = [1] * (k > 0) + [2] * (k < last)
        walls = tuple(side for side in (1, 2, 3, 4) if side not in inner_sides)
        f = source(mesh) if callable(source) else source
        states.append(so.models.Poisson(mesh, f, dirichlet={walls: 0}))
        interfaces.append(inner_sides)
    return so.Schwarz(states, interfaces, **options)


def bump(mesh):
    x, y = SpatialCoordinate(mesh)
    return sin(pi * x) * sin(pi * y)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("count", "additive"), [(2, False), (2, True), (3, False)])
def test_converges_to_the_exact_solution_at_second_order(count, additive):
    errors = []
    for cells in (8, 16):
        meshes = strips(count, cells)
        schwarz = on_strips(meshes, lambda mesh: 2 * pi**2 * bump(mesh), additive=additive)
        solutions = schwarz.solve()
        errors.append(max(errornorm(bump(m), u) for m, u in zip(meshes, solutions, strict=True)))
        assert schwarz.sweeps < (50 if additive else 25)
    assert errors[0] > 3.3 * errors[1]


def shaped(taped=False, **options):
    """The left end of the first strip moves."""

    def build(meshes):
        schwarz = on_strips(meshes, **options)
        left, right = schwarz.solutions
        forms = (left**2 * dx, right**2 * dx)

        def program():
            schwarz.solve()
            return assemble(forms[0]) + assemble(forms[1])

        if taped:
            return so.Problem(None, so.Taped(program), free=1)
        return so.Problem(schwarz, so.Integral(forms[0]) + forms[1], free=1)

    return build


def push(points):
    return np.column_stack([np.sin(3 * points[:, 1]), 0.3 * points[:, 1]])


@pytest.mark.two_ranks
@pytest.mark.parametrize("additive", [False, True])
def test_shape_gradient_is_exact_once_the_sweeps_have_converged(additive):
    build, meshes = shaped(additive=additive), strips()
    assert so.check_gradient(build, meshes) > 1.9
    forward, reverse = (
        so.directional_derivative(build, meshes, push, mode=m) for m in ("forward", "reverse")
    )
    assert forward == pytest.approx(reverse, rel=1e-7)


def test_inexact_gradient_converges_to_the_taped_one():
    meshes = strips()
    assert so.check_gradient(shaped(taped=True, sweeps=2), meshes) > 1.9
    gaps = []
    for sweeps in (1, 3, 6):
        inexact, exact = (
            so.directional_derivative(shaped(taped, sweeps=sweeps), meshes, push, mode="reverse")
            for taped in (False, True)
        )
        gaps.append(abs(inexact / exact - 1))
    assert gaps[2] < 0.1 * gaps[1]
    assert gaps[2] < 1e-3
    tangent = so.directional_derivative(shaped(taped=True, sweeps=6), meshes, push)
    assert tangent == pytest.approx(exact, rel=1e-8)


def test_optimiser_copes_with_too_few_sweeps():
    def run(**options):
        def build(meshes):
            problem = shaped(**options)(meshes)
            cost = 0.001 * so.volume(meshes[0]) + 0.01 * so.perimeter(meshes[0], 1) - problem.cost
            return so.Problem(problem.state, cost, free=1)

        return optimize(build, strips(), rtol=1e-2, remesh=False, max_iterations=20)

    few, many = run(sweeps=2), run(sweeps=12)
    assert few.converged
    assert radii(few.mesh[0], 1) == pytest.approx(radii(many.mesh[0], 1), abs=0.02)


@pytest.mark.two_ranks
def test_control_agrees_with_one_mesh_and_sweeps_rise_with_refinement():
    sweeps = []

    def build(meshes):
        problem = schwarz_control.controlled()(meshes)
        sweeps.append(problem.state)
        return problem

    options = {"preconditioner": so.BPX(0), "refine": so.Refinement(1)}
    parts = optimize(build, schwarz_control.meshes(0.12), **options)
    whole = optimize(schwarz_control.controlled(), recipe("keyhole", 0.12), **options)
    assert parts.converged
    assert sweeps[0].sweeps < sweeps[1].sweeps
    assert parts.cost == pytest.approx(whole.cost, rel=0.02)
    fluxes = [assemble(result.problem.control * ds(1)) for result in (parts, whole)]
    assert fluxes[0] == pytest.approx(fluxes[1], rel=0.03)


def test_a_refined_run_resolves_the_weak_modes_of_a_nearly_singular_control():
    options = {"preconditioner": so.BPX(0), "rtol": 1e-7, "refine": so.Refinement(1)}
    result = optimize(schwarz_control.controlled(), schwarz_control.meshes(0.12), **options)
    assert result.converged
    assert result.state_solves <= 12


def test_subdomains_must_overlap():
    apart = [RectangleMesh(4, 4, 0.4, 1), RectangleMesh(4, 4, 1, 1, 0.6, 0)]
    with pytest.raises(so.ShapeoptError, match="inside no other subdomain"):
        on_strips(apart).solve()


def test_hidden_disc_is_found_and_both_modes_agree():
    x, y = disk_position.HIDDEN
    data = disk_position.potential(recipe("hidden_disc", 0.05, x=x, y=y)).solve()
    build, mesh, design = (
        disk_position.search(data),
        recipe("hidden_disc", 0.05),
        disk_position.POSITION,
    )
    forward, reverse = (
        so.directional_derivative(build, mesh, [1, 2], design=design, mode=mode)
        for mode in ("forward", "reverse")
    )
    assert forward == pytest.approx(reverse, rel=1e-9)
    result = optimize(build, mesh, design=design, rtol=1e-4)
    assert result.parameters == pytest.approx([x, y], abs=0.03)
