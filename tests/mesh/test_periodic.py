"""Periodic cells: joining, matched sides, gradients, new meshes and checkpoints."""

from functools import cache

import gmsh
import meshio
import numpy as np
import pytest
from firedrake import *
from run.test_checkpoints import assert_same_run, with_copies
from support import ROOT, boundary_points, optimize, recipe

import shapeopt as so
from cases.microstructure import FRACTION, microstructure
from docs.scripts.examples import follow
from shapeopt.mesh.convert import gather
from shapeopt.mesh.periodic import Twins, unrolled
from shapeopt.mesh.refinement import split_cells
from shapeopt.output.report import write_report
from shapeopt.parallel import on_root

BOUND = (1 - FRACTION) / (1 + FRACTION)

BOX = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Periodic Surface{2} = {1} Translate{1, 0, 0};
Periodic Surface{4} = {3} Translate{0, 1, 0};
Physical Surface("sides") = {1 : 4};
Physical Volume("solid") = {1};
Mesh.MeshSizeMax = 0.3;
"""

# Its sides are arcs, and its top is a wall that ends on them.
CHANNEL = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Point(5) = {-1, 0.5, 0}; Point(6) = {0, 0.5, 0};
Line(1) = {1, 2}; Circle(2) = {2, 6, 3}; Line(3) = {4, 3}; Circle(4) = {1, 5, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
Periodic Curve{2} = {4} Translate{1, 0, 0};
Physical Curve("top") = {3}; Physical Curve("sides") = {2, 4}; Physical Surface("fluid") = {1};
Mesh.MeshSizeMax = 0.15;
"""

SECTOR = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {1, 3};
Curve Loop(1) = {1, 2, -3}; Plane Surface(1) = {1};
Periodic Curve{3} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi / 2};
Mesh.MeshSizeMax = 0.2;
"""


@cache
def cell(size=0.1, **numbers):
    return so.generate_mesh("cell", size=size, periodic=True, **numbers)


def written(folder, text):
    on_root(COMM_WORLD, lambda: (folder / "recipe.geo").write_text(text))
    return folder / "recipe.geo"


def outer_measure(mesh):
    return assemble(1 * ds(domain=mesh))


def assert_only_the_hole_is_open(mesh):
    assert outer_measure(mesh) == pytest.approx(so.perimeter(mesh, "hole").value(), rel=1e-12)


def side(mesh, axis, value):
    """The other coordinates of the vertices in a plane, in order."""
    points = mesh.comm.bcast(gather(mesh)).points
    others = np.delete(points[np.abs(points[:, axis] - value) < 1e-9], axis, axis=1)
    return np.unique(others.round(8), axis=0)


def composite(mesh):
    space = FunctionSpace(mesh, "CG", 1)
    w, v = Function(space), TestFunction(space)
    gradient = grad(w) + unit_vector(0, mesh.geometric_dimension)

    def integral(density):
        return density * dx(1) + 5 * density * dx(2)

    state = so.State(integral(inner(gradient, grad(v))), w, nullspace=[Constant(1)])
    return so.Problem(state, integral(gradient**2), so.Interface(1, 2))


def with_regions(mesh, inside):
    space = FunctionSpace(mesh, "DG", 0)
    marks = [Function(space), Function(space)]
    centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
    marks[1].dat.data[:] = inside(centres.dat.data_ro)
    marks[0].dat.data[:] = 1 - marks[1].dat.data_ro
    return RelabeledMesh(mesh, marks, [1, 2])


def in_the_middle(points):
    return np.abs(points - 0.5).max(axis=1) < 0.25


@pytest.mark.two_ranks
def test_hole_reaches_the_bound_of_hashin_and_shtrikman(folder):
    result = optimize(microstructure, cell(), output=folder)
    assert result.converged
    assert result.state_solves <= 10
    assert -result.history[0].cost < 0.98 * BOUND
    assert -result.cost == pytest.approx(BOUND, rel=3e-4)
    final = so.read_mesh(folder / "final.msh", periodic=True)
    assert so.evaluate(microstructure, final) == pytest.approx(result.cost, rel=1e-10)
    on_root(COMM_WORLD, lambda: write_report(folder))
    assert "corrector" in (folder / "report.html").read_text()


def test_manuals_script():
    assert -follow("docs/periodic.md")["result"].cost == pytest.approx(0.53848, abs=1e-5)


def test_output_shows_the_periodic_field_on_the_open_cell(folder):
    result = optimize(microstructure, cell(), output=folder, max_iterations=1)
    grid = meshio.read(max(folder.glob("fields/*.vtu")))
    points, values = grid.points[:, :2], grid.point_data["corrector"][:, :2]
    assert np.ptp(points, axis=0) == pytest.approx([1, 1])
    expected = PointEvaluator(result.mesh, points).evaluate(result.problem.solutions[0])
    assert values == pytest.approx(expected, abs=1e-6)


@pytest.mark.two_ranks
def test_gradient_passes_taylors_test_in_both_modes():
    assert so.check_gradient(microstructure, cell()) == pytest.approx(2, abs=0.05)
    forward, reverse = (
        so.directional_derivative(microstructure, cell(), np.sin, mode=mode)
        for mode in ("forward", "reverse")
    )
    assert forward == pytest.approx(reverse, rel=1e-9)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "make",
    [
        lambda: PeriodicUnitSquareMesh(8, 8),
        lambda: PeriodicRectangleMesh(8, 8, 1, 1, direction="x"),
        lambda: PeriodicBoxMesh(4, 4, 4, 1, 1, 1),
    ],
    ids=["square", "strip", "box"],
)
def test_firedrakes_meshes_take_a_free_interface(make):
    mesh = with_regions(make(), in_the_middle)
    assert so.check_gradient(composite, mesh) == pytest.approx(2, abs=0.05)
    result = optimize(composite, mesh, max_iterations=2)
    assert result.cost < result.history[0].cost
    assert outer_measure(result.mesh) == pytest.approx(outer_measure(mesh))


def test_laminate_has_the_harmonic_mean_also_after_writing_and_scaling(folder):
    mesh = with_regions(PeriodicUnitSquareMesh(8, 4), lambda x: x[:, 0] < 0.25)
    exact = 1 / (0.25 / 5 + 0.75)
    assert so.evaluate(composite, mesh) == pytest.approx(exact)
    mesh.coordinates.dat.data[:] *= 2
    so.write_mesh(mesh, folder / "laminate.msh")
    again = so.read_mesh(folder / "laminate.msh", periodic=True)
    assert so.evaluate(composite, again) == pytest.approx(4 * exact)
    assert so.evaluate(composite, Mesh(str(folder / "laminate.msh"))) == pytest.approx(4 * exact)


@pytest.mark.two_ranks
def test_run_goes_through_new_meshes_and_resumes_from_each(folder):
    mesh, options = cell(0.06, area=0.04), {"refine": so.Refinement(1, local=True)}
    whole, copies = with_copies(microstructure, mesh, folder, **options)
    events = {record.event: k for k, record in enumerate(whole.history) if record.event}
    assert set(events) == {"remeshed", "refined"}
    assert -whole.cost == pytest.approx(BOUND, rel=1e-4)
    assert_only_the_hole_is_open(whole.mesh)
    for k in (1, *events.values()):
        resumed = optimize(microstructure, mesh, output=copies[k], resume=True, **options)
        assert_same_run(resumed, whole)
        assert_only_the_hole_is_open(resumed.mesh)


@pytest.mark.two_ranks
def test_marks_reach_the_same_cells_of_the_twin():
    def centres(mesh):
        nodes = mesh.coordinates.cell_node_map().values
        return mesh.coordinates.dat.data_ro_with_halos[nodes].mean(axis=1)

    twins = Twins(cell())
    assert twins.on_plain_cells(centres(twins.periodic)) == pytest.approx(centres(twins.plain))


@pytest.mark.two_ranks
def test_curved_sides_stay_joined_under_refinement_and_pin_a_wall(folder, capsys):
    def channel(mesh):
        return so.Problem(None, (so.volume(mesh) - 1.1) ** 2, "top")

    mesh = so.generate_mesh(written(folder, CHANNEL), periodic=True)
    result = so.optimize(channel, mesh, refine=so.Refinement(1), rtol=0.1)
    assert result.history[-1].level == 1
    assert outer_measure(result.mesh) == pytest.approx(1 + so.perimeter(result.mesh, "top").value())
    assert COMM_WORLD.rank or "is pinned there" in capsys.readouterr().out


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_gmshs_formats_are_joined(version, binary, folder):
    for source, dimension in ((ROOT / "meshes/cell.geo", 2), (written(folder, BOX), 3)):
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(source))
            gmsh.model.mesh.generate(dimension)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(folder / "cell.msh"))
        finally:
            gmsh.finalize()
        with pytest.warns(so.MeshNotice, match="periodic=True joins them"):
            plain = so.read_mesh(folder / "cell.msh")
        mesh = so.read_mesh(folder / "cell.msh", periodic=True)
        assert outer_measure(plain) - outer_measure(mesh) == pytest.approx(4)
        assert so.volume(mesh).value() == pytest.approx(so.volume(plain).value())


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["square", "box", "sector"])
def test_local_refinement_keeps_unjoined_sides_matched(name, folder):
    text = {"square": (ROOT / "meshes/cell.geo").read_text(), "box": BOX, "sector": SECTOR}[name]
    mesh = so.generate_mesh(written(folder, text))
    before = len(side(mesh, 0, 0))
    for _ in range(2):
        corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
        mesh = split_cells(mesh, (corners[:, :, 0] < 1e-9).any(axis=1) & (corners[:, 0, 1] < 0.5))
    assert len(side(mesh, 0, 0)) > 1.5 * before
    pairs = [((0, 0), (1, 0))] if name == "sector" else [((k, 0), (k, 1)) for k in (0, 1)]
    for first, second in pairs:
        assert side(mesh, *first) == pytest.approx(side(mesh, *second), abs=2e-8)


def test_unjoined_sides_do_not_slide(capsys):
    def grow(mesh):
        sides = ["left", "right", "top", "bottom"]
        return so.Problem(None, (so.volume(mesh) - 0.6) ** 2, "hole", sliding=sides)

    result = so.optimize(grow, recipe("cell", 0.1), rtol=0.1)
    assert "They do not slide" in capsys.readouterr().out
    assert result.cost < 0.1 * result.history[0].cost
    assert side(result.mesh, 0, 0) == pytest.approx(side(result.mesh, 0, 1), abs=2e-8)


def test_hole_is_held_at_the_sides_with_a_notice(capsys):
    so.optimize(lambda mesh: so.Problem(None, so.volume(mesh), "hole"), cell(), max_iterations=15)
    assert "cannot cross" in capsys.readouterr().out


def test_wall_across_the_sides_has_the_least_thickness():
    def hollow(mesh):
        return so.Problem(None, so.volume(mesh), "hole", constraints=[so.MinThickness(0.2)])

    hole = unrolled(optimize(hollow, cell(), max_iterations=15).mesh)
    points = boundary_points(hole, "hole")
    for period in np.eye(2):
        gaps = np.linalg.norm(points[:, None] + period - points, axis=2)
        assert gaps.min() == pytest.approx(0.2, rel=0.03)


@pytest.mark.two_ranks
def test_added_tag_leaves_the_mesh_periodic_and_its_sides_alone():
    mesh = so.add_tag(cell(), "west", lambda x: x[0] < 0.5)
    assert_only_the_hole_is_open(mesh)
    assert 0.3 < so.perimeter(mesh, "west").value() / outer_measure(mesh) < 0.7


def test_coarse_start_is_left_out_with_a_notice(capsys):
    result = so.optimize(microstructure, cell(), refine=so.CoarseStart(), max_iterations=1)
    assert "CoarseStart would unmatch" in capsys.readouterr().out
    assert len({record.vertices for record in result.history}) == 1


@pytest.mark.two_ranks
def test_what_cannot_be_periodic_is_refused(folder):
    def field(mesh):
        u = Function(FunctionSpace(mesh, "CG", 1))
        return so.Problem(None, u**2 * dx, None, control=u)

    torn = PeriodicUnitSquareMesh(4, 4)
    torn.coordinates.dat.data[:] *= 1 + 0.01 * torn.coordinates.dat.data_ro[:, ::-1] ** 2
    so.write_mesh(recipe("disc", 0.2), folder / "disc.msh")
    for words, call in {
        "no periodic boundaries": lambda: so.read_mesh(folder / "disc.msh", periodic=True),
        "only translations": lambda: so.generate_mesh(written(folder, SECTOR), periodic=True),
        "three cells": lambda: so.evaluate(field, PeriodicUnitSquareMesh(2, 4)),
        "translations of each other": lambda: so.evaluate(field, torn),
        "`control`": lambda: optimize(field, cell()),
        "several subdomains": lambda: optimize(field, [cell(), cell()]),
        "unmatch": lambda: optimize(microstructure, cell(), change_topology=True),
        "nothing but periodic": lambda: optimize(
            lambda mesh: so.Problem(None, so.volume(mesh), "left"), cell()
        ),
    }.items():
        with pytest.raises(so.ShapeoptError, match=words):
            call()


def test_other_formats_say_that_they_lose_the_periodicity(folder):
    with pytest.warns(so.MeshNotice, match="which sides are periodic"):
        so.write_mesh(cell(), folder / "cell.mesh")
