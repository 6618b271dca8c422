"""Sliding planes at any angle, and with rounded coordinates."""

import numpy as np
import pytest
from firedrake import *
from scipy.spatial.transform import Rotation
from support import boundary_points, optimize

import shapeopt as so
from shapeopt.geometry.planes import Planes
from shapeopt.mesh.convert import distribute, gather
from shapeopt.meshing.remesher import remesh


def sector(folder, degrees, size, thickness=0):
    """Between the planes "a" and "b", with a straight or kinked "rim"; a prism if it is thick."""
    turns = np.radians([0, degrees / 2, degrees] if degrees > 90 else [0, degrees])
    corners = [(0, 0), *zip(np.cos(turns), np.sin(turns), strict=True)]
    n = len(corners)
    lines = [f"Point({k + 1}) = {{{x}, {y}, 0, {size}}};" for k, (x, y) in enumerate(corners)]
    lines += [f"Line({k + 1}) = {{{k + 1}, {(k + 1) % n + 1}}};" for k in range(n)]
    lines.append(f"Curve Loop(1) = {{1:{n}}}; Plane Surface(1) = {{1}};")
    if thickness:
        lines.append(f"e[] = Extrude {{0, 0, {thickness}}} {{ Surface{{1}}; }};")
        groups = {"a": "e[2]", "b": f"e[{n + 1}]", "ends": "1, e[0]"}
        groups["rim"] = ", ".join(f"e[{k + 1}]" for k in range(2, n))
    else:
        groups = {"a": 1, "b": n, "rim": f"2:{n - 1}"}
    side, inside = ("Surface", "Volume") if thickness else ("Curve", "Surface")
    lines += [f'Physical {side}("{name}") = {{{members}}};' for name, members in groups.items()]
    lines.append(f'Physical {inside}("inside") = {{1}};')
    if COMM_WORLD.rank == 0:
        (folder / "sector.geo").write_text("\n".join(lines) + "\n")
    return so.generate_mesh(folder / "sector.geo")


def rounded(mesh):
    """Turns the mesh off the axes, and keeps five decimals. Returns the rotation."""
    flat = mesh.geometric_dimension == 2
    turn = Rotation.from_rotvec([0, 0, 0.4] if flat else [0.3, 0.5, 0.4]).as_matrix()
    turn = turn[:2, :2] if flat else turn
    mesh.coordinates.dat.data[:] = np.round(mesh.coordinates.dat.data_ro @ turn.T, 5)
    return turn


def off_planes(mesh, turn, degrees):
    a, b = (boundary_points(mesh, name) @ turn for name in "ab")
    angle = np.radians(degrees)
    return max(np.abs(a[:, 1]).max(), np.abs(b[:, :2] @ [-np.sin(angle), np.cos(angle)]).max())


def torsion(mesh):
    bar = so.models.Poisson(mesh, 1, dirichlet={"rim": 0})
    kept = [so.Keep(so.volume(mesh))]
    return so.Problem(bar, -bar.solution * dx, "rim", sliding=["a", "b"], constraints=kept)


@pytest.mark.two_ranks
@pytest.mark.parametrize("degrees", [3, 10, 172])
def test_a_sector_of_any_angle_becomes_circular(degrees, folder):
    mesh = sector(folder, degrees, 0.05)
    turn, area = rounded(mesh), so.volume(mesh).value()
    result = optimize(torsion, mesh)
    assert result.converged
    assert result.cost == pytest.approx(-(area**2) / (4 * np.radians(degrees)), rel=5e-3)
    assert off_planes(result.mesh, turn, degrees) < 3e-5
    assert so.check_gradient(torsion, mesh) > 1.9


def remade(mesh, size, sliding):
    data = gather(mesh)
    free, planes = (
        np.concatenate([data.facet_groups[so.tag(mesh, name)] for name in names])
        for names in (["rim"], sliding)
    )
    return distribute(remesh(data, np.full(len(data.points), size), free, planes), mesh.comm)


@pytest.mark.parametrize(
    ("degrees", "size", "thickness"), [(10, 0.05, 0), (10, 0.15, 0.3), (170, 0.35, 0.5)]
)
def test_rounded_planes_survive_remeshing_and_refinement(degrees, size, thickness, folder):
    mesh = sector(folder, degrees, size, thickness)
    turn, sliding = rounded(mesh), ["a", "b", "ends"] if thickness else ["a", "b"]
    for factor in (0.7, 1):
        mesh = remade(mesh, factor * size, sliding)
    assert off_planes(mesh, turn, degrees) < 3e-5

    def build(mesh):
        kept = [so.Keep(so.volume(mesh))]
        return so.Problem(None, so.perimeter(mesh, "rim"), "rim", sliding=sliding, constraints=kept)

    result = optimize(build, mesh, refine=so.Refinement(1), rtol=0.03, max_iterations=40)
    arc = np.sqrt(2 * np.radians(degrees) * so.volume(mesh).value() * (thickness or 1))
    assert result.history[-1].level == 1
    assert result.cost == pytest.approx(arc, rel=5e-3)
    assert off_planes(result.mesh, turn, degrees) < 5e-5


def test_remeshing_rounded_planes_leaves_fixed_vertices_exactly(folder):
    mesh = sector(folder, 60, 0.25, 0.5)
    rounded(mesh)
    new = remade(mesh, 0.2, ["a", "ends"])
    assert np.array_equal(boundary_points(new, "b"), boundary_points(mesh, "b"))


def polyline(x, y):
    starts = np.arange(len(x) - 1)
    planes = Planes(np.round(np.column_stack([x, y]), 5), np.column_stack([starts, starts + 1]))
    return planes.labels.max() + 1, planes.curved(np.zeros((len(starts), 1), int)).any()


def test_planes_are_told_from_curves_within_one_tag():
    x = np.linspace(-1, 1, 2001)
    assert polyline(x, x / 3**0.5) == (1, False)
    assert polyline(x, x / 3**0.5 + abs(x) / 20) == (2, False)
    assert polyline(abs(x), x / 17) == (2, False)
    for step in (1, 10, 200):
        assert polyline(x[::step], x[::step] ** 2 / 100)[1]
        assert polyline(np.cos(x[::step]), np.sin(x[::step]))[1]
