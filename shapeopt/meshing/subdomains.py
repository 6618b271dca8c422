"""Filling the space between given facets with cells of given sizes, using Gmsh."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats, Ints
from shapeopt.environment import needed_for
from shapeopt.formats.gmsh_elements import type_number
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.quality import signed_quality
from shapeopt.geometry.surface import neighbours
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import dot, norm
from shapeopt.meshing.gmsh_session import gmsh_session
from shapeopt.meshing.sizes import edge_lengths, edges_of

with needed_for("Remeshing"):
    import gmsh

_OPTIONS = {
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.OptimizeThreshold": 0.4,
    "Mesh.Renumber": 0,
}
# Gmsh's edges come out longer than it is asked for, in 3D by a third or so.
_FIRST_FACTOR = {2: 1.0, 3: 0.75}
_LENGTH_TOLERANCE = 0.015
_ATTEMPTS, _SWEEPS = 3, 4
# Smoothing may take a triangle's quality down to this.
_FINE = 0.9


def fill_subdomain(
    points: Floats,
    enclosure: Ints,
    inner: Ints,
    old_corners: Floats,
    old_sizes: Floats,
    tries: int = _ATTEMPTS,
) -> tuple[Floats, Ints]:
    """New points, numbered after `points`, and cells that have all the given facets.

    The subdomain is on the positive side of `enclosure`. The sizes are given at old cells' corners.
    """
    dimension = points.shape[1]
    factor, options = _FIRST_FACTOR[dimension], _OPTIONS | {"Mesh.Smoothing": 3 * (dimension == 3)}
    attempts = []
    for _ in range(tries):
        with gmsh_session(options, source="the remeshed boundary, which may cross itself"):
            new, cells, excess = _fill(points, enclosure, inner, old_corners, old_sizes, factor)
        attempts.append((abs(excess - 1), new, cells))
        # In thin parts the boundary sets the lengths, whatever is asked for.
        futile = len(attempts) > 1 and attempts[-1][0] > 0.7 * attempts[-2][0]
        if abs(excess - 1) < _LENGTH_TOLERANCE or futile:
            break
        factor /= np.clip(excess, 0.87, 1.15)
    _, new, cells = min(attempts, key=lambda attempt: attempt[0])
    return (_smoothed(points, new, cells) if dimension == 2 else new), cells


def _smoothed(given: Floats, new: Floats, cells: Ints) -> Floats:
    """Each new point amid its neighbours, unless that makes its worst triangle worse.

    Gmsh's own smoothing takes twice as long as making the mesh.
    """
    points, edges = np.concatenate([given, new]), edges_of(cells)
    links = sp.csr_array((np.ones(len(edges)), tuple(edges.T)), (len(points),) * 2)
    links, signs = links + links.T, np.sign(signed_quality(points, cells))

    def worst(points: Floats) -> Floats:
        result = np.full(len(points), np.inf)
        np.minimum.at(result, cells.ravel(), (signs * signed_quality(points, cells)).repeat(3))
        return result

    for _ in range(_SWEEPS):
        middles = links @ points / np.maximum(links.sum(axis=1), 1)[:, None]
        moving, before = np.arange(len(points)) >= len(given), worst(points)
        while True:
            moved = np.where(moving[:, None], middles, points)
            if not (worse := moving & (worst(moved) < np.minimum(before, _FINE))).any():
                break
            moving &= ~worse
        points = moved
    return points[len(given) :]


def _fill(
    points: Floats,
    enclosure: Ints,
    inner: Ints,
    old_corners: Floats,
    old_sizes: Floats,
    factor: float,
) -> tuple[Floats, Ints, float]:
    """Also tells the mean ratio of the new edges' lengths to the wanted ones."""
    dimension = points.shape[1]
    used, local = np.unique(np.concatenate([enclosure, inner]), return_inverse=True)
    local = local.reshape(-1, dimension) + 1
    describe = _describe_area if dimension == 2 else _describe_volume
    describe(_for_gmsh(points[used]), local[: len(enclosure)], local[len(enclosure) :])
    _set_sizes(old_corners, factor * old_sizes)
    gmsh.model.mesh.generate(dimension)

    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    coordinates = coordinates.reshape(-1, 3)
    index = np.full(int(numbers.max()) + 1, -1)
    # Gmsh numbers the nodes of a plane geometry itself.
    given = gmsh.model.mesh.getNodes(0)[0] if dimension == 2 else np.arange(1, len(used) + 1)
    index[given] = used
    is_new = index[numbers] < 0
    index[numbers[is_new]] = len(points) + np.arange(is_new.sum())
    nodes = gmsh.model.mesh.getElementsByType(type_number(dimension, dimension + 1))[1]
    cells, new = index[nodes].reshape(-1, dimension + 1), coordinates[is_new, :dimension]

    edges = edges_of(cells)
    edges = edges[(edges >= len(points)).any(axis=1)]
    edges = edges[:: max(len(edges) // 3000, 1)]
    everything = np.concatenate([points, new])
    wanted = _sizes_at(everything[edges].mean(axis=1), old_corners, old_sizes)
    ratios = edge_lengths(everything, edges) / wanted
    return new, cells, float(ratios.mean()) if len(ratios) else 1.0


def _sizes_at(points: Floats, corners: Floats, sizes: Floats) -> Floats:
    """By the cell whose centre is nearest. Asking Gmsh takes longer than making the mesh."""
    cells = search_tree(corners.mean(axis=1)).query(points)[1]
    weights = 1 / (norm(corners[cells] - points[:, None]) + 1e-9 * sizes[cells])
    return dot(weights, sizes[cells]) / weights.sum(axis=1)


def _for_gmsh(values: Floats) -> Floats:
    """Positions in 3D, without the round-off that would let the units steer Gmsh's choices."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, 3 - values.shape[-1])]
    return np.pad(np.rint(values * 2.0**40) / 2.0**40, padding)


def _set_sizes(corners: Floats, sizes: Floats) -> None:
    view = gmsh.view.add("sizes")
    coordinates = _for_gmsh(corners).transpose(0, 2, 1).reshape(len(corners), -1)
    values = np.column_stack([coordinates, sizes.astype(np.float32)]).ravel()
    gmsh.view.addListData(view, "ST" if corners.shape[2] == 2 else "SS", len(corners), values)
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _describe_area(points: Floats, enclosure: Ints, inner: Ints) -> None:
    geo = gmsh.model.geo
    for number, point in enumerate(points.tolist(), 1):
        geo.addPoint(*point, tag=number)
    lines = [geo.addLine(*ends) for ends in np.concatenate([enclosure, inner]).tolist()]
    for line in lines:
        geo.mesh.setTransfiniteCurve(line, 2)
    areas = np.linalg.det(points[enclosure - 1, :2])
    loops = sorted(_loops(enclosure), key=lambda loop: -areas[loop].sum())
    area = geo.addPlaneSurface([geo.addCurveLoop([lines[i] for i in loop]) for loop in loops])
    geo.synchronize()
    gmsh.model.mesh.embed(1, lines[len(enclosure) :], 2, area)


def _loops(segments: Ints) -> Iterator[list[int]]:
    """Closed paths of oriented segments, cut apart where they touch."""
    leaving = defaultdict(list)
    for number, start in enumerate(segments[:, 0].tolist()):
        leaving[start].append(number)
    for vertex in list(leaving):
        path: list[int] = []
        reached: dict[int, int] = {}
        while leaving[vertex]:
            reached[vertex] = len(path)
            path.append(leaving[vertex].pop())
            vertex = int(segments[path[-1], 1])
            if vertex in reached:
                path, loop = path[: reached[vertex]], path[reached[vertex] :]
                for start in segments[loop, 0].tolist():
                    del reached[start]
                yield loop


def _describe_volume(points: Floats, enclosure: Ints, inner: Ints) -> None:
    mesh, geo = gmsh.model.mesh, gmsh.model.geo
    # Gmsh tells a volume from its cavities by the surfaces around each, so each shell is one.
    labels = components(len(enclosure), *neighbours(enclosure)[0].T)
    shells = [gmsh.model.addDiscreteEntity(2) for _ in range(labels.max() + 1)]
    mesh.addNodes(2, shells[0], np.arange(1, len(points) + 1), points.ravel())
    for label, shell in enumerate(shells):
        mesh.addElementsByType(shell, type_number(2, 3), [], enclosure[labels == label].ravel())
    volume = geo.addVolume([geo.addSurfaceLoop(shells)])
    geo.synchronize()
    if len(inner):
        baffle = gmsh.model.addDiscreteEntity(2)
        mesh.addElementsByType(baffle, type_number(2, 3), [], inner.ravel())
        mesh.embed(2, [baffle], 3, volume)
