"""Least widths, design spaces and keep-out zones, with costs ∫ f whose optimum is known."""

from math import pi

import numpy as np
import pytest
from firedrake import *
from run.test_topology import ball, below, changed, ring, round_mesh, run, shells
from support import boundary_points, optimize, radii, recipe

import shapeopt as so
from shapeopt.geometry.corners import Push
from shapeopt.geometry.index_rows import distinct_rows
from shapeopt.mesh.convert import gather
from shapeopt.mesh.files import boundary_surface
from shapeopt.meshing.gmsh_session import gmsh_session
from shapeopt.meshing.repair import repaired
from shapeopt.meshing.walls import find_walls
from shapeopt.optimizers import projection
from shapeopt.run.analysis import begun


def ray_lengths(mesh, side):
    """From the middle of each facet along its normal, to the nearest facet that faces it."""
    surface = boundary_surface(mesh, "on_boundary")
    corners, normals = surface.points[surface.facets], surface.facet_normals
    lengths = []
    for origin, way in zip(corners.mean(axis=1), side * normals, strict=True):
        ahead = corners[side * normals @ way < -0.6] if side > 0 else corners[normals @ way > 0.6]
        sides = (ahead[:, 1:] - ahead[:, :1]).transpose(0, 2, 1)
        matrices = np.concatenate([sides, np.broadcast_to(-way[:, None], (*sides.shape[:2], 1))], 2)
        found = np.linalg.solve(matrices, (origin - ahead[:, 0])[..., None])[..., 0]
        hit = (found >= 0).all(axis=1) & (found[:, :-1].sum(axis=1) <= 1)
        lengths.append(found[hit, -1].min(initial=np.inf))
    return np.array(lengths)


def annulus(inner, layers, sides=80):
    def bent(points, cells):
        steps, turns = np.rint(points * (layers, sides)).astype(int).T
        numbers, r = steps * sides + turns % sides, np.interp(steps, [0, layers], [inner, 1])
        ring = np.zeros_like(points)
        ring[numbers] = (r * [np.cos(2 * pi * turns / sides), np.sin(2 * pi * turns / sides)]).T
        return ring, numbers[cells]

    return changed(UnitSquareMesh(layers, sides), bent)


def thin_ring(x):
    return (x**2 - 0.64) * (x**2 - 0.81)


@pytest.mark.two_ranks
@pytest.mark.parametrize("inner", [0.4, 0.9], ids=["thick", "too thin"])
def test_ring_ends_at_its_least_thickness(inner):
    mesh = annulus(inner, 3 if inner > 0.5 else 10)
    result = optimize(below(thin_ring, constraints=so.MinThickness(0.3)), mesh)
    assert result.converged and result.state_solves <= 30
    assert ray_lengths(result.mesh, -1) == pytest.approx(0.3, rel=0.02)
    r = np.linspace(0.5, 0.9, 4001)[:, None] + np.linspace(0, 0.3, 301)
    assert result.cost == pytest.approx(np.trapezoid(2 * pi * r * thin_ring(r), r).min(), rel=0.06)


@pytest.mark.two_ranks
@pytest.mark.parametrize("gap", [0.2, 0.9], ids=["wide", "too narrow"])
def test_hole_ends_at_the_least_gap(gap):
    mesh = annulus(0.25, 14, 48)
    result = optimize(below(ball, constraints=so.MinGap(gap)), mesh)
    assert result.converged and result.state_solves <= 30
    widths = ray_lengths(result.mesh, 1)
    assert widths.min() == pytest.approx(gap, rel=0.02)
    assert result.cost + pi / 2 == pytest.approx(pi * (gap**2 / 4 - gap**4 / 32), rel=0.12)


@pytest.mark.two_ranks
def test_plate_in_3d_is_thickened_to_half_of_it_beside_a_mirror():
    build = below(lambda x: 1 + x[2], 6, sliding=[1, 2, 3, 4, 5], constraints=so.MinThickness(0.5))
    result = optimize(build, BoxMesh(12, 12, 2, 1, 1, 0.1))
    assert result.converged and result.state_solves <= 12
    assert boundary_points(result.mesh, 6)[:, 2] == pytest.approx(0.25, rel=0.02)


def test_new_hole_keeps_both_widths():
    result = run(
        below(ring, constraints=[so.MinThickness(0.5), so.MinGap(0.9)]), round_mesh(2, 1.3)
    )
    assert shells(result.mesh) == 2
    assert ray_lengths(result.mesh, -1).min() >= 0.49
    assert ray_lengths(result.mesh, 1).min() == pytest.approx(0.9, rel=0.02)


def test_thickness_that_cannot_be_met_is_named():
    limits = [so.MinThickness(0.5), so.InsideBox((0, 0), (2, 0.3))]
    result = optimize(
        below(ball, [3, 4], sliding=[1, 2], constraints=limits), RectangleMesh(20, 3, 2, 0.2)
    )
    assert not result.converged and result.iterations < 40
    assert "against its bound of 0.5" in result.reason


def test_fixed_wall_that_is_too_thin_gets_a_notice(capsys):
    so.optimize(
        below(ball, 2, constraints=so.MinThickness(0.5)),
        RectangleMesh(10, 2, 1, 0.2),
        max_iterations=0,
    )
    assert "Fixed boundaries are only 0.2 apart" in capsys.readouterr().out


def grows(limit):
    return below(lambda x: 0.01 * x**2 - 1, constraints=limit)


def l_shape(points):
    return np.maximum(np.abs(points).max(axis=1) - 1, (points - 0.25).min(axis=1))


def l_mesh():
    square = RectangleMesh(8, 8, 1, 1, originX=-1, originY=-1)
    return changed(square, lambda p, c: (p, c[p[c].mean(axis=1).min(axis=1) < 0.25]))


def l_file(path):
    if path.suffix == ".msh":
        so.write_mesh(l_mesh(), path)
    else:
        so.write_boundary(l_mesh(), "on_boundary", path)
    return path


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", ["function", "mesh", "space.msh", "space.step"])
def test_shape_fills_an_l_shaped_space_to_its_corners(kind, folder):
    region = {"function": lambda: l_shape, "mesh": l_mesh}.get(
        kind, lambda: l_file(folder / kind)
    )()
    mesh = RectangleMesh(16, 16, 0.6, 0.6, originX=-0.8, originY=-0.8)
    result = optimize(grows(so.Inside(region)), mesh)
    assert result.converged and result.state_solves <= 30
    assert so.volume(result.mesh).value() == pytest.approx(4 - 0.75**2, rel=3e-3)
    surface = boundary_surface(result.mesh, "on_boundary")
    assert l_shape(surface.points).max() < 1e-7
    along = np.linspace(*surface.points[surface.facets.T], 21).reshape(-1, 2)
    assert l_shape(along).max() < 0.01


@pytest.mark.parametrize("suffix", [".stl", ".step"])
def test_ball_fills_a_box_from_a_file(suffix, tmp_path):
    import gmsh

    path = tmp_path / f"box{suffix}"
    if suffix == ".stl":
        box = CubeMesh(1, 1, 1, 2)
        box.coordinates.dat.data[:] -= 1
        so.write_boundary(box, "on_boundary", path)
    else:
        with gmsh_session():
            gmsh.model.occ.addBox(-1, -1, -1, 2, 2, 2)
            gmsh.model.occ.synchronize()
            gmsh.write(str(path))
    result = optimize(
        below(lambda x: x**2 - 1.3**2, constraints=so.Inside(path)), round_mesh(3, 0.9), rtol=3e-3
    )
    assert result.converged and result.state_solves <= 20
    assert np.abs(boundary_points(result.mesh, "on_boundary")).max() == pytest.approx(1, abs=1e-8)
    caps = 6 * pi * 0.3**2 * (1.3 - 0.1)
    assert so.volume(result.mesh).value() == pytest.approx(4 * pi / 3 * 1.3**3 - caps, rel=0.03)


@pytest.mark.two_ranks
def test_boundary_stays_out_of_a_zone_that_it_starts_in():
    zone = so.Outside(lambda points: np.linalg.norm(points - (1.2, 0), axis=1) - 0.5)
    result = optimize(below(ball, constraints=zone), round_mesh(2, 0.9))
    assert result.converged and result.state_solves <= 25
    assert radii(result.mesh, "on_boundary", (1.2, 0)).min() == pytest.approx(0.5, abs=1e-8)
    x, y = np.meshgrid(*[np.linspace(-1, 1, 1001)] * 2)
    least = (np.minimum(x**2 + y**2 - 1, 0) * (np.hypot(x - 1.2, y) > 0.5)).sum() * 0.002**2
    assert result.cost == pytest.approx(least, rel=1e-3)


def test_zone_within_the_mesh_gets_a_notice(capsys):
    zone = so.Outside(lambda points: np.linalg.norm(points, axis=1) - 0.3)
    so.optimize(below(ball, constraints=zone), round_mesh(2), max_iterations=0)
    assert "stays filled" in " ".join(capsys.readouterr().out.split())


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", ["lbfgs", "cg"])
def test_many_limits_give_the_optimum_of_the_dense_dual(method, monkeypatch):
    def build(mesh):
        bar = so.models.Poisson(mesh, 1, dirichlet={"on_boundary": 0})
        limits = [so.Constraint(so.volume(mesh), upper=3), so.InsideBox((None, -0.6), (None, 0.6))]
        return so.Problem(bar, -bar.solution * dx, "on_boundary", constraints=limits)

    mesh = recipe("disc", 0.05)
    dense = optimize(build, mesh, method=method)
    for name in ("_MOST_DENSE", "_LEAST_DENSE"):
        monkeypatch.setattr(projection, name, 5)
    sparse = optimize(build, mesh, method=method)
    assert sparse.converged and sparse.state_solves <= dense.state_solves + 8
    assert sparse.cost == pytest.approx(dense.cost, rel=2e-4)
    assert sparse.multipliers == pytest.approx(dense.multipliers, rel=1e-2)
    assert np.abs(boundary_points(sparse.mesh, "on_boundary")[:, 1]).max() == pytest.approx(
        0.6, abs=1e-8
    )


def test_many_limits_that_contradict_a_constraint_end_the_run_soon(monkeypatch):
    def build(mesh):
        bar = so.models.Poisson(mesh, 1, dirichlet={"on_boundary": 0})
        limits = [so.Constraint(bar.solution * dx, lower=0.2), so.InsideBox((0, 0), (1, 1))]
        return so.Problem(bar, so.volume(mesh), "on_boundary", constraints=limits)

    for name in ("_MOST_DENSE", "_LEAST_DENSE"):
        monkeypatch.setattr(projection, name, 5)
    result = optimize(build, UnitSquareMesh(16, 16), change_topology=True)
    assert "below its bound of 0.2" in result.reason and result.state_solves <= 40
    assert min(record.cost for record in result.history) > 0.9


@pytest.mark.two_ranks
def test_gradients_of_widths_and_zones_are_of_second_order():
    zone = so.Outside(lambda points: np.linalg.norm(points - (1, 1), axis=1) - 0.5)
    build = below(ball, [3, 4], sliding=[1, 2], constraints=[so.MinThickness(0.25), zone])
    reduced = begun(build, RectangleMesh(20, 3, 2, 0.3))
    point, (widths,) = reduced.point, reduced.obstacles.required
    x, y = reduced.shape.start.T
    direction = np.column_stack([np.sin(pi * x), (y + 0.2) * np.cos(pi * x)]).ravel()
    slopes = [reduced.total(rows @ direction) for rows in (widths.gradients(), point.jacobian)]
    remainders = []
    for length in (4e-3, 2e-3, 1e-3):
        values = reduced.geometric_values(length * direction)
        changes = widths.ratios_now()[: len(widths.ratios)] - widths.ratios, values - point.values
        remainders.append(
            [np.abs(c - length * s).max() for c, s in zip(changes, slopes, strict=True)]
        )
    assert np.log2(np.divide(remainders[:-1], remainders[1:])) == pytest.approx(2, abs=0.1)


@pytest.mark.quick
def test_repair_rounds_corners_only_down_to_the_least_thickness():
    data = gather(annulus(0.5, 1, 6))
    rims = distinct_rows(np.sort(data.cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)))[0]
    outer = rims[(np.linalg.norm(data.points[rims], axis=2) > 0.9).all(axis=1)]
    walls, sizes = find_walls(data, outer, outer[:0])[0], np.full(len(data.points), 0.4)
    inward = Push(-10 * data.points, np.zeros(len(sizes), bool))
    for wall, left in ((0, 0.2), (0.4, 0.4)):
        points = repaired(walls, sizes, inward._replace(wall=wall)).points[outer]
        assert np.linalg.norm(points, axis=2) - 0.5 == pytest.approx(left, abs=0.02)


@pytest.mark.quick
@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("limit", "words"),
    [
        (lambda: so.MinThickness(0), "above 0"),
        (lambda: so.MinGap("1"), "finite number"),
        (lambda: so.Inside(3), "Give a mesh, a file, or a function"),
        (lambda: so.Outside("absent.stl"), "absent.stl"),
        (lambda: so.Inside(lambda points: points[0]), "one finite distance for each row"),
        (lambda: so.Inside(UnitCubeMesh(1, 1, 1)), "is in 3D, and the mesh in 2D"),
    ],
)
def test_bad_limit_is_explained(limit, words):
    with pytest.raises(so.ShapeoptError, match=words):
        optimize(below(ball, constraints=limit()), UnitDiskMesh(1))
