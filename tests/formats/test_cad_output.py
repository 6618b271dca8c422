"""STEP, DXF and STL files of a shape, read back by other code than wrote them."""

import re
from itertools import groupby

import firedrake as fd
import gmsh
import numpy as np
import pytest
from scipy.interpolate import splev
from support import recipe
from vtkmodules.vtkFiltersCore import vtkFeatureEdges
from vtkmodules.vtkIOGeometry import vtkSTLReader

import shapeopt as so
from shapeopt.mesh.files import boundary_surface
from shapeopt.meshing.gmsh_session import gmsh_session
from shapeopt.parallel import from_root

SHARES = np.linspace(0, 1, 1500)


def read_step(path):
    """By OpenCASCADE: the kind of each curve with points along it, and the area of each face."""
    with gmsh_session():
        gmsh.model.occ.importShapes(str(path), highestDimOnly=False)
        gmsh.model.occ.synchronize()
        curves = []
        for _, tag in gmsh.model.getEntities(1):
            (a,), (b,) = gmsh.model.getParametrizationBounds(1, tag)
            points = gmsh.model.getValue(1, tag, a + (b - a) * SHARES).reshape(-1, 3)[:, :2]
            curves.append(("line" if gmsh.model.getType(1, tag) == "Line" else "spline", points))
        return curves, [gmsh.model.occ.getMass(*face) for face in gmsh.model.getEntities(2)]


def read_dxf(path):
    """From the file's group codes, with FITPACK for the splines."""
    lines = path.read_text(encoding="utf-8").splitlines()
    records = []
    for code, value in zip(lines[::2], lines[1::2], strict=True):
        records += [{}] * (int(code) == 0)
        records[-1].setdefault(int(code), []).append(value)
    curves = []
    for record in records:
        if record[0] == ["LINE"]:
            a, b = (np.array(record[k] + record[k + 10], float) for k in (10, 11))
            curves.append(("line", a + SHARES[:, None] * (b - a)))
        elif record[0] == ["SPLINE"]:
            knots, x, y = (np.array(record[k], float) for k in (40, 10, 20))
            spline = (knots, [x, y], int(record[71][0]))
            curves.append(("spline", np.transpose(splev(SHARES * knots[-1], spline))))
    return curves


def distances(points, segments):
    start, along = segments[:, 0], segments[:, 1] - segments[:, 0]
    offsets = points[:, None] - start
    shares = ((offsets * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
    return np.linalg.norm(offsets - shares[..., None] * along, axis=2).min(axis=1)


def deviation(curves, mesh, boundary="on_boundary"):
    surface = boundary_surface(mesh, boundary)
    edges = surface.points[surface.facets]
    pieces = np.concatenate([np.stack([p[:-1], p[1:]], axis=1) for _, p in curves])
    there = distances(np.concatenate([surface.points, edges.mean(axis=1)]), pieces)
    return max(there.max(), distances(pieces[::3, 0], edges).max())


def moved(mesh, place):
    coordinates = mesh.coordinates.copy(deepcopy=True)
    coordinates.dat.data[:] = np.column_stack(place(*coordinates.dat.data_ro.T))
    return fd.Mesh(coordinates)


def kinds(curves):
    return {kind: len(list(same)) for kind, same in groupby(sorted(kind for kind, _ in curves))}


@pytest.mark.quick
@pytest.mark.two_ranks
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_splines_are_within_the_tolerance_and_keep_corners(folder, tolerance):
    mesh = moved(fd.UnitSquareMesh(60, 3), lambda x, y: (2 * x, y * (1 + 0.2 * np.sin(7 * x))))
    for name in ("a.STEP", "a.dxf"):
        so.write_boundary(mesh, "on_boundary", folder / name, tolerance=tolerance)
    step, areas = from_root(mesh.comm, lambda: read_step(folder / "a.STEP"))
    assert areas == pytest.approx([so.volume(mesh).value()], abs=tolerance)
    corners = [[0, 0], [0, 1], [2, 0], [2, round(1 + 0.2 * np.sin(7), 9)]]
    for curves in (step, read_dxf(folder / "a.dxf")):
        assert kinds(curves) == {"line": 3, "spline": 1}
        assert tolerance / 30 < deviation(curves, mesh) <= tolerance
        ends = np.concatenate([points[[0, -1]] for _, points in curves]).round(9)
        assert np.unique(ends, axis=0).tolist() == corners
    assert (folder / "a.STEP").read_text().count("CARTESIAN_POINT") < 30
    with pytest.raises(so.ShapeoptError, match="tolerance is -1"):
        so.write_boundary(mesh, "on_boundary", folder / "a.dxf", tolerance=-1)
    assert len(read_dxf(folder / "a.dxf")) == 4


def test_outline_with_a_hole_comes_back_with_its_names(tmp_path):
    mesh, path = recipe("annulus", 0.06), tmp_path / "ring.step"
    so.write_boundary(mesh, "on_boundary", path)
    curves, areas = read_step(path)
    assert kinds(curves) == {"spline": 2}
    assert areas == pytest.approx([so.volume(mesh).value()], rel=1e-3)
    assert (
        deviation(curves, mesh) <= float(re.search(r"Within (\S+) mm", path.read_text())[1]) < 3e-3
    )
    for _, points in curves:
        assert points[1] - points[0] == pytest.approx(points[-1] - points[-2], abs=3e-5)
    again = so.generate_mesh(path, size=0.06)
    for name in ("core", "outer"):
        first, second = (boundary_surface(m, name).areas.sum() for m in (mesh, again))
        assert second == pytest.approx(first, rel=0.01)


@pytest.mark.quick
def test_sides_of_a_cusp_do_not_cross(tmp_path):
    def cusp(x, y):
        return x, 0.3 * np.sin(3 * x) + (y - 0.5) * (0.3 * x**3 + 1e-5)

    mesh = moved(fd.UnitSquareMesh(30, 1), lambda x, y: cusp(x, y * (1 + np.sin(9 * x) / 2)))
    so.write_boundary(mesh, [3, 4], tmp_path / "cusp.dxf", tolerance=0.05)
    x = np.linspace(0, 1, 400)
    heights = [np.interp(x, *p[p[:, 0].argsort()].T) for _, p in read_dxf(tmp_path / "cusp.dxf")]
    assert len(set(np.sign(heights[0] - heights[1]))) == 1


@pytest.mark.quick
@pytest.mark.parametrize(("unit", "length", "code"), [("m", 1000, 6), ("in", 25.4, 1)])
def test_open_boundary_in_other_units_with_an_awkward_name(tmp_path, unit, length, code):
    mesh = moved(fd.UnitSquareMesh(9, 2), lambda x, y: (x, y + 0.2 * x**2))
    mesh = so.add_tag(mesh, "Düse's; a\\b", lambda x: x[0] < 1e-9)
    for name in ("a'ü.stp", "a.dxf"):
        so.write_boundary(mesh, [1, 3], tmp_path / name, tolerance=1e-3, unit=unit)
    curves, areas = read_step(tmp_path / "a'ü.stp")
    assert (len(curves), areas) == (2, [])
    assert deviation([(kind, p / length) for kind, p in curves], mesh, [1, 3]) <= 1e-3
    assert r"'D\X2\00FC\X0\se''s; a\\b'" in (tmp_path / "a'ü.stp").read_text()
    text = (tmp_path / "a.dxf").read_text(encoding="utf-8")
    assert "  8\nDüse's_ a_b\n" in text and f"$INSUNITS\n 70\n{code}\n" in text


@pytest.mark.quick
def test_tolerance_finer_than_the_mesh_is_met_with_a_notice(tmp_path):
    mesh = fd.UnitDiskMesh(2)
    with pytest.warns(so.MeshNotice, match="bend at each vertex"):
        so.write_boundary(mesh, "on_boundary", tmp_path / "a.dxf", tolerance=5e-4)
    assert deviation(read_dxf(tmp_path / "a.dxf"), mesh) <= 5e-4
    with pytest.raises(so.ShapeoptError, match="unit is 'ell'"):
        so.write_boundary(mesh, "on_boundary", tmp_path / "a.dxf", unit="ell")


def test_whole_part_with_a_void_is_a_watertight_stl(tmp_path):
    mesh, path = recipe("shell", 0.2), tmp_path / "shell.stl"
    so.write_boundary(mesh, "on_boundary", path)
    (reader := vtkSTLReader()).SetFileName(str(path))
    (faults := vtkFeatureEdges()).SetInputConnection(reader.GetOutputPort())
    faults.FeatureEdgesOff(), faults.BoundaryEdgesOn(), faults.NonManifoldEdgesOn(), faults.Update()
    assert faults.GetOutput().GetNumberOfCells() == 0
    solid = reader.GetOutput()
    cells = range(solid.GetNumberOfCells())
    corners = [[solid.GetCell(k).GetPoints().GetPoint(j) for j in range(3)] for k in cells]
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(so.volume(mesh).value(), rel=1e-6)
