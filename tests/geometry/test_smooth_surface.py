"""Midpoints on the smooth curve or surface through a mesh's vertices."""

import gmsh
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shapeopt.geometry.index_rows import distinct_rows, facets_of
from shapeopt.geometry.smooth.surface import curved_midpoints
from shapeopt.meshing.gmsh_session import gmsh_session

pytestmark = pytest.mark.quick

occ = gmsh.model.occ


def shuffled(rows):
    return np.random.default_rng(0).permuted(rows, axis=1)


def polyline_midpoints(points, closed=True, patches=None):
    points = np.array(points, dtype=float)
    starts = np.arange(len(points) - (not closed))
    segments = np.column_stack([starts, (starts + 1) % len(points)])
    patches = np.zeros_like(starts) if patches is None else np.array(patches)
    curved = curved_midpoints(points, shuffled(segments), patches, segments)
    return curved, points[segments].mean(axis=1)


def on_circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def triangulated(build, size):
    with gmsh_session({"Mesh.MeshSizeMax": size, "Mesh.MeshSizeMin": size}):
        build()
        occ.synchronize()
        gmsh.model.mesh.generate(2)
        numbers, points, _ = gmsh.model.mesh.getNodes()
        triangles = gmsh.model.mesh.getElementsByType(2)[1].astype(int).reshape(-1, 3) - 1
        return points.reshape(-1, 3)[np.argsort(numbers)], triangles


def surface_midpoints(points, triangles, patches=None):
    edges = distinct_rows(facets_of(triangles, 2))[0]
    patches = np.zeros(len(triangles), dtype=int) if patches is None else patches
    return curved_midpoints(points, shuffled(triangles), patches, edges), points[edges]


def radii(points):
    return np.linalg.norm(points, axis=-1)


@pytest.mark.parametrize(
    ("angles", "closed"),
    [(np.arange(12) * np.pi / 6, True), (np.cumsum([0, 0.5, 0.01, 0.4, 0.1, 0.6]), False)],
)
def test_circles_are_reproduced(angles, closed):
    curved, straight = polyline_midpoints(on_circle(angles), closed)
    assert curved == pytest.approx(straight / radii(straight)[:, None], abs=1e-13)


def test_fourth_order_on_an_ellipse():
    def error(count):
        angles = np.arange(count) * 2 * np.pi / count
        curved, _ = polyline_midpoints(on_circle(angles + 0.3 * np.sin(angles)) * [2, 1])
        return np.abs(radii(curved / [2, 1]) - 1).max()

    assert error(80) / error(160) > 14


@pytest.mark.parametrize(
    ("points", "patches"),
    [
        ([(0, 0), (1, 0), (1, 1), (0, 1)], None),
        ([(0, 0), (1, 0), (2, 0), (3, 0.25), (4, 0.5)], None),
        ([(0, 0), (1, 0), (2, 0.2)], [1, 2]),
    ],
    ids=["corners", "shallow-ramp", "patches"],
)
def test_polygons_stay_straight(points, patches):
    assert np.array_equal(*polyline_midpoints(points, closed=False, patches=patches))


def test_line_running_into_an_arc():
    arc = on_circle(np.linspace(np.pi / 2, np.pi, 5))
    curved, _ = polyline_midpoints([(2, 1), (0.7, 1), *arc], closed=False)
    assert curved[:2, 1].tolist() == [1, 1]
    assert radii(curved[2:]) == pytest.approx(1, abs=1e-13)


def test_branches_and_edges_off_the_curve_stay_straight():
    points = np.array([(0, 0), (1, 0.1), (-1, 0.1), (0, 1.0)])
    edges = np.array([(0, 1), (0, 2), (0, 3), (1, 3)])
    for facets in (edges[:3], edges[:0]):
        curved = curved_midpoints(points, facets, np.zeros(len(facets), dtype=int), edges)
        assert np.array_equal(curved, points[edges].mean(axis=1))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_spheres_are_reproduced(scale):
    points, triangles = triangulated(lambda: occ.addSphere(0, 0, 0, 1), 0.35)
    curved, _ = surface_midpoints(points * scale, triangles)
    assert radii(curved / scale) == pytest.approx(1, abs=1e-12)


def test_zigzag_patch_border_stays_on_the_sphere():
    points, triangles = triangulated(lambda: occ.addSphere(0, 0, 0, 1), 0.25)
    patches = (points[triangles].mean(axis=1) @ [1, 2, 3] > 1).astype(int)
    assert radii(surface_midpoints(points, triangles, patches)[0]) == pytest.approx(1, abs=1e-5)


def test_rim_of_a_hemisphere_stays_in_its_plane():
    points, triangles = triangulated(lambda: occ.addSphere(0, 0, 0, 1, angle1=0), 0.3)
    dome = triangles[points[triangles, 2].max(axis=1) > 1e-9]
    curved, ends = surface_midpoints(points, dome)
    assert radii(curved) == pytest.approx(1, abs=1e-6)
    assert curved[ends[..., 2].max(axis=1) < 1e-9, 2] == pytest.approx(0, abs=1e-14)


def test_third_order_on_a_torus():
    def error(size):
        curved, _ = surface_midpoints(*triangulated(lambda: occ.addTorus(0, 0, 0, 2, 1), size))
        return np.abs(np.hypot(radii(curved[:, :2]) - 2, curved[:, 2]) - 1).mean()

    assert error(0.3) < 5e-4
    assert error(0.3) / error(0.15) > 8


# One row of triangles cannot tell a cylinder from a barrel. Straight midpoints are 0.011 off.
@pytest.mark.parametrize(("height", "tolerance"), [(0.1, 4e-3), (2, 1e-4)])
def test_cylinder_keeps_flat_ends_and_round_creases(height, tolerance):
    mesh = triangulated(lambda: occ.addCylinder(0, 0, 0, 0, 0, height, 1), 0.3)
    curved, ends = surface_midpoints(*mesh)
    level = np.ptp(ends[..., 2], axis=1) == 0
    on_end = level & np.isin(ends[:, 0, 2], [0, height])
    assert np.array_equal(curved[on_end, 2], ends[on_end, 0, 2])
    on_side = (radii(ends[..., :2]) > 1 - 1e-9).all(axis=1)
    assert radii(curved[on_side, :2]) == pytest.approx(1, abs=tolerance)


def test_tilted_polyhedron_with_a_shallow_crease_stays_put():
    points, triangles = triangulated(lambda: occ.addWedge(0, 0, 0, 4, 1, 1, ltx=0.5), 0.3)
    points[:, 1] *= 0.5
    curved, ends = surface_midpoints(Rotation.from_rotvec([1, 2, 3]).apply(points), triangles)
    assert curved == pytest.approx(ends.mean(axis=1), abs=1e-12)


def test_cone_keeps_its_tip():
    points, triangles = triangulated(lambda: occ.addCone(0, 0, 0, 0, 0, 0.6, 1, 0), 0.15)
    curved, _ = surface_midpoints(points, triangles)
    side = curved[curved[:, 2] > 1e-9]
    errors = np.abs(side[:, 2] - 0.6 * (1 - radii(side[:, :2])))
    assert errors.max() < 0.012
    assert np.median(errors) < 1e-4
