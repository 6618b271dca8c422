"""Remeshing of distorted meshes."""

from dataclasses import replace

import gmsh
import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

from shapeopt.errors import ShapeoptError
from shapeopt.geometry.index_rows import facets_of, find_rows, label_rows
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.quality import signed_quality
from shapeopt.meshing import remesher
from shapeopt.meshing.gmsh_session import current_mesh, gmsh_session
from shapeopt.meshing.isolation import run_isolated
from shapeopt.meshing.remesher import remesh
from shapeopt.meshing.sizes import edge_lengths, edges_of, mean_edge_lengths, measures

occ = gmsh.model.occ
FREE, FIXED, SLIDING = 1, 2, 3


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """Starting a child process takes longer than most of these meshes do."""
    monkeypatch.setattr(remesher, "run_isolated", lambda call, *arguments, **_: call(*arguments))


def meshed(build, size, tags=lambda centre: [FREE]):
    """Mesh with `size(x)`, make each piece a region, and tag each side with `tags(its centre)`."""
    with gmsh_session({"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeFromPoints": 0}):
        build()
        occ.synchronize()
        dimension = gmsh.model.getDimension()
        groups = {}
        for _, side in gmsh.model.getEntities(dimension - 1):
            for tag in tags(np.array(occ.getCenterOfMass(dimension - 1, side))):
                groups.setdefault(tag, []).append(side)
        for tag, sides in groups.items():
            gmsh.model.addPhysicalGroup(dimension - 1, sides, tag, f"side {tag}")
        for _, piece in gmsh.model.getEntities(dimension):
            gmsh.model.addPhysicalGroup(dimension, [piece], piece, f"piece {piece}")
        gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, z, ___: size(np.array([x, y, z])))
        gmsh.model.mesh.generate(dimension)
        return current_mesh()


def radii(points):
    return np.linalg.norm(points, axis=-1)


def own_sizes(data):
    return mean_edge_lengths(data.points, edges_of(data.cells))


def volume(data, region=None):
    return measures(data.points, data.cells)[data.cell_groups.get(region, slice(None))].sum()


def worst_quality(data):
    return np.abs(signed_quality(data.points, data.cells)).min()


def on(data, tag):
    return data.points[np.unique(data.facet_groups[tag])]


def shapes(data, tag):
    return sorted(sorted(facet) for facet in data.points[data.facet_groups[tag]].tolist())


def has_vertex(data, point):
    return radii(data.points - point).min() < 1e-12


def exterior(data):
    sides = facets_of(data.cells, data.dimension)
    labels = label_rows(sides)
    return sides[np.bincount(labels)[labels] == 1]


def remeshed(data, sizes, free=None, sharp=None):
    """Remesh, and check what must hold of every result."""
    none = np.empty((0, data.dimension), dtype=int)
    free = data.facet_groups.get(FREE, none) if free is None else free
    sizes = np.broadcast_to(sizes, len(data.points))
    new = remesh(data, sizes, free, data.facet_groups.get(SLIDING, none), sharp)
    assert np.array_equal(np.unique(new.cells), np.arange(len(new.points)))
    assert new.names == data.names
    assert new.cell_groups.keys() == data.cell_groups.keys()
    assert new.facet_groups.keys() == data.facet_groups.keys()
    for rows in new.facet_groups.values():
        assert (find_rows(rows, facets_of(new.cells, new.dimension)) >= 0).all()
    if FIXED in data.facet_groups:
        assert shapes(new, FIXED) == shapes(data, FIXED)
    return new


def disc(size=0.15):
    return meshed(lambda: occ.addDisk(0, 0, 0, 1, 1), lambda x: size)


def ball(size=0.3):
    return meshed(lambda: occ.addSphere(0, 0, 0, 1), lambda x: size)


def channel(near, far):
    return meshed(
        lambda: occ.cut(
            [(2, occ.addRectangle(-4, -3, 0, 9, 6))], [(2, occ.addDisk(0, 0, 0, 1, 1))]
        ),
        lambda x: min(far, near + 0.25 * abs(radii(x) - 1)),
        lambda centre: [FREE, 7] if radii(centre) < 1 else [FIXED, 7],
    )


def quarter_channel(size=0.25):
    """A ball in a box, cut by the symmetry planes y = 0 and z = 0."""
    return meshed(
        lambda: occ.cut([(3, occ.addBox(-2, 0, 0, 4, 2, 2))], [(3, occ.addSphere(0, 0, 0, 1))]),
        lambda x: size * radii(x),
        lambda c: [SLIDING] if min(c[1:]) < 1e-6 else [FREE] if radii(c) < 1 else [FIXED],
    )


def pushed(data, displacement):
    """Displace the unit circle or sphere, and less and less of what is around it."""
    fade = np.clip(2 - radii(data.points), 0, 1)[:, None]
    return replace(data, points=data.points + fade * displacement(data.points))


def pointed_obstacle():
    def lens(points):
        x, y = (points / radii(points)[:, None]).T
        return np.column_stack([0 * x, 0.4 * y * np.abs(y) - y])

    return pushed(channel(0.1, 0.5), lens)


def carried(first):
    """The sizes of the first mesh, as a function of position."""
    sizes = own_sizes(first)
    linear = LinearNDInterpolator(first.points, sizes)
    nearest = NearestNDInterpolator(first.points, sizes)
    return lambda points: np.where(np.isnan(linear(points)), nearest(points), linear(points))


def test_stretched_disc():
    data = disc(0.08)
    data = replace(data, points=data.points * [8**0.5, 8**-0.5])
    new = remeshed(data, 0.08)
    assert worst_quality(new) > 0.65
    assert radii(on(new, FREE) / [8**0.5, 8**-0.5]) == pytest.approx(1, abs=1e-3)
    assert len(new.cells) == pytest.approx(len(data.cells), rel=0.12)


def test_travelled_hole_keeps_grading_and_overlapping_groups():
    first = channel(0.01, 1.0)
    data = pushed(first, lambda points: [0.7, 0.3])
    new = remeshed(data, own_sizes(first))
    assert radii(on(new, FREE) - [0.7, 0.3]) == pytest.approx(1, abs=1e-10)
    assert shapes(new, 7) == sorted(shapes(new, FREE) + shapes(new, FIXED))
    assert len(new.facet_groups[7]) == len(exterior(new))
    assert len(new.facet_groups[FREE]) == pytest.approx(len(data.facet_groups[FREE]), rel=0.12)
    assert worst_quality(new) > 0.4


def test_sharpened_tips_are_kept():
    data = pointed_obstacle()
    new = remeshed(data, 0.1 + 0.1 * np.abs(data.points[:, 1]))
    for tip in on(data, FREE)[np.argsort(on(data, FREE)[:, 0])[[0, -1]]]:
        assert radii(on(new, FREE) - tip).min() < 5e-3
    assert volume(new) == pytest.approx(volume(data), abs=0.01)
    assert worst_quality(new) > 0.5


def test_untagged_interface_in_several_pieces():
    def build():
        occ.fragment([(2, occ.addRectangle(-2, -2, 0, 4, 4))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
        occ.addRectangle(3, 0, 0, 1, 1)

    data = meshed(build, lambda x: 0.25, lambda centre: [FIXED] if radii(centre) > 1 else [])
    inclusion = next(tag for tag in data.cell_groups if 3 < volume(data, tag) < 4)
    interface = exterior(replace(data, cells=data.cells[data.cell_groups[inclusion]]))
    new = remeshed(data, 0.12, free=interface)
    assert volume(new, inclusion) == pytest.approx(np.pi, rel=3e-3)
    assert volume(new) == pytest.approx(17)
    assert volume(remeshed(data, 0.12), inclusion) == pytest.approx(volume(data, inclusion))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("tag", [FREE, FIXED])
def test_baffle_inside_one_region(dimension, tag):
    def build():
        if dimension == 2:
            baffle = occ.addLine(occ.addPoint(-0.5, 0, 0), occ.addPoint(0.5, 0, 0))
            occ.fragment([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(1, baffle)])
        else:
            baffle = occ.addRectangle(-0.5, -0.5, 0, 1, 1)
            occ.fragment([(3, occ.addBox(-1, -1, -1, 2, 2, 2))], [(2, baffle)])

    data = meshed(build, lambda x: 0.5, lambda centre: [tag] if radii(centre) < 0.1 else [])
    new = remeshed(data, 0.3)
    assert np.ptp(on(new, tag), axis=0).tolist() == [1] * (dimension - 1) + [0]
    assert (len(new.facet_groups[tag]) > len(data.facet_groups[tag])) == (tag == FREE)


def test_sliding_sides_tag_changes_and_sharp_vertices():
    data = meshed(
        lambda: occ.intersect(
            [(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, 0, 0, 2, 2))]
        ),
        lambda x: 0.1,
        lambda centre: [SLIDING] if min(centre[:2]) < 1e-6 else [FREE],
    )
    arc = data.facet_groups[FREE]
    data = replace(data, facet_groups=data.facet_groups | {9: arc[:5]})
    sharp = np.arange(len(data.points)) == arc[10, 0]
    new = remeshed(data, 0.07, sharp=sharp)
    assert np.abs(on(new, SLIDING)).min(axis=1).max() < 1e-12
    assert radii(on(new, FREE)) == pytest.approx(1, abs=1e-8)
    for point in [*data.points[[arc[0, 0], arc[4, 1], arc[10, 0]]], (0, 0), (1, 0), (0, 1)]:
        assert has_vertex(new, point)


def test_hole_that_touches_the_boundary():
    grid = np.array([(x, y) for y in range(4) for x in range(4)], dtype=float)
    squares = [x + 4 * y for x in range(3) for y in range(3) if (x, y) not in [(1, 1), (2, 2)]]
    cells = np.add.outer(squares, [[0, 1, 5], [0, 5, 4]]).reshape(-1, 3)
    data = MeshData(grid[:-1], cells)
    assert volume(remeshed(data, 0.3, free=exterior(data))) == pytest.approx(7)


def test_sizes_larger_than_the_shape_leave_it_recognisable():
    assert volume(remeshed(disc(), 1.5)) == pytest.approx(np.pi, rel=0.06)


@pytest.mark.parametrize(
    ("make", "repeats"), [(lambda: channel(0.1, 0.6), 10), (lambda: quarter_channel(0.3), 3)]
)
def test_repeated_remeshing_does_not_drift(make, repeats):
    data = first = make()
    sizes = carried(first)
    for _ in range(repeats):
        data = remeshed(data, sizes(data.points))
        assert len(data.cells) == pytest.approx(len(first.cells), rel=0.15)
        assert radii(on(data, FREE)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("make", [disc, lambda: ball(0.35)])
def test_repeatable_and_independent_of_units(make, monkeypatch):
    monkeypatch.setattr(remesher, "run_isolated", run_isolated)
    data = make()
    data = replace(data, points=data.points * [1.3, 1, 0.9][: data.dimension])
    new, again = remeshed(data, 0.3), remeshed(data, 0.3)
    assert np.array_equal(new.points, again.points)
    assert np.array_equal(new.cells, again.cells)
    scaled = remeshed(replace(data, points=data.points * 1e-3), 0.3e-3)
    assert len(scaled.cells) == pytest.approx(len(new.cells), rel=0.05)
    assert on(scaled, FREE) * 1e3 == pytest.approx(on(new, FREE), abs=1e-6)


def test_stretched_ball():
    data = ball(0.2)
    data = replace(data, points=data.points * [2.5, 1, 0.7])
    new = remeshed(data, 0.22)
    assert radii(on(new, FREE) / [2.5, 1, 0.7]) == pytest.approx(1, abs=5e-3)
    lengths = edge_lengths(new.points, edges_of(new.facet_groups[FREE]))
    assert lengths.mean() == pytest.approx(0.22, rel=0.07)
    assert worst_quality(new) > 0.3


@pytest.mark.parametrize("size", [0.2, 0.7])
def test_sheared_box_keeps_its_creases(size):
    data = meshed(lambda: occ.addBox(0, 0, 0, 1, 1, 1), lambda x: 0.25)
    data = replace(data, points=data.points @ [[3, 0, 0.2], [0.6, 1, 0], [0, 0.1, 0.8]])
    new = remeshed(data, size)
    assert volume(new) == pytest.approx(volume(data), rel=1e-12)
    assert worst_quality(new) > 0.25


def test_ball_that_slid_along_symmetry_planes():
    first = quarter_channel()
    new = remeshed(pushed(first, lambda points: [0.6, 0, 0]), own_sizes(first))
    assert radii(on(new, FREE) - [0.6, 0, 0]) == pytest.approx(1, abs=1e-5)
    assert np.abs(on(new, SLIDING)[:, 1:]).min(axis=1).max() < 1e-12
    assert sum(map(len, new.facet_groups.values())) == len(exterior(new))
    assert worst_quality(new) > 0.25


def test_sizes_give_way_to_coarse_fixed_facets():
    data = quarter_channel(0.4)
    new = remeshed(data, 0.15)
    assert len(new.facet_groups[FREE]) > 3 * len(data.facet_groups[FREE])
    assert worst_quality(new) > 0.25


def test_inclusion_in_a_box():
    data = meshed(
        lambda: occ.fragment(
            [(3, occ.addBox(-2, -2, -2, 4, 4, 4))], [(3, occ.addSphere(0, 0, 0, 1))]
        ),
        lambda x: 0.35 * max(radii(x), 1),
        lambda centre: [FREE] if radii(centre) < 1 else [FIXED],
    )
    new = remeshed(data, 0.8 * own_sizes(data))
    inclusion = min(new.cell_groups, key=lambda tag: volume(new, tag))
    assert volume(new, inclusion) == pytest.approx(4 * np.pi / 3, rel=0.05)
    assert volume(new) == pytest.approx(64)


@pytest.mark.parametrize("make", [lambda: channel(0.1, 0.5), lambda: quarter_channel(0.3)])
def test_valid_mesh_is_remeshed_although_its_boundary_cannot_be(make, monkeypatch):
    """That leaves the old boundary in 2D, and Mmg in 3D."""

    def refuse(*_):
        raise ShapeoptError("the boundary would cross itself")

    monkeypatch.setattr(remesher, "_remesh_walls", refuse)
    first = make()
    data = pushed(first, lambda points: [0.6, 0, 0][: first.dimension])
    new = remeshed(data, own_sizes(first))
    assert worst_quality(new) > max(worst_quality(data), 0.2)
    assert volume(new) == pytest.approx(volume(data), rel=5e-3)
    assert len(new.cells) == pytest.approx(len(data.cells), rel=0.4)
    if SLIDING in new.facet_groups:
        assert np.abs(on(new, SLIDING)[:, 1:]).min(axis=1).max() < 1e-12


def test_boundary_that_crosses_itself():
    data = meshed(lambda: occ.addRectangle(0, 1, 0, 7, 0.5), lambda x: 0.2)
    angle, radius = data.points.T
    spiral = np.column_stack([np.cos(angle), np.sin(angle)]) * (radius + 0.02 * angle)[:, None]
    with pytest.raises(ShapeoptError, match="cross"):
        remeshed(replace(data, points=spiral), 0.2)


def test_bad_arguments():
    data = disc()
    for sizes, message in [(0, "positive"), (np.nan, "finite"), (1e-6, "larger sizes")]:
        with pytest.raises(ShapeoptError, match=message):
            remeshed(data, sizes)
    with pytest.raises(ShapeoptError, match="no facet"):
        remeshed(data, 0.2, free=np.array([[0, 20]]))
    square = MeshData(np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1, 2, 3]]))
    with pytest.raises(ShapeoptError, match="triangles and tetrahedra"):
        remeshed(square, 0.5)
