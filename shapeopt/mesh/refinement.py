"""Splitting cells, and putting the new boundary vertices on the curved boundary."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from shapeopt.arrays import Bools, Floats
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.bisection import bisect
from shapeopt.geometry.crossing import crosses
from shapeopt.geometry.index_rows import facets_of, find_rows
from shapeopt.geometry.periodicity import matched_edges
from shapeopt.geometry.planes import Planes
from shapeopt.geometry.quality import signed_quality
from shapeopt.geometry.smooth.surface import curved_midpoints
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import times
from shapeopt.internals.meshes import (
    bare_copy,
    partitioned_like,
    plex_at_current_shape,
    refined_alone,
)
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.extension import Extension
from shapeopt.mesh.numbering import gather_rows
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import names_of, set_names
from shapeopt.mesh.topology import Topology
from shapeopt.meshing.cad import Geometry
from shapeopt.parallel import from_root, on_root, smallest

# Curving the boundary must leave each cell this much of its quality.
_KEPT_QUALITY = 0.3


def split_cells(mesh: fd.MeshGeometry, marked: Bools | None = None) -> fd.MeshGeometry:
    """A mesh with every owned cell split, or the marked ones and what conformity needs."""
    matched = bool(names_of(mesh).matches) and mesh.ufl_cell().is_simplex
    if marked is not None and (mesh.topological_dimension == 3 or matched):
        data, marks = gather(mesh), gather_rows(mesh.comm, marked)
        return distribute(on_root(mesh.comm, lambda: data and bisect(data, marks)), mesh.comm)
    with plex_at_current_shape(mesh) as plex:
        if marked is None:
            solid = mesh.topological_dimension == 3
            plex = bare_copy(plex, deep=solid)
            if solid:
                _turn_to_shortest_diagonals(plex)
            plex.setRefinementUniform(True)
            fine = partitioned_like(plex.refine(), mesh)
        elif mesh.ufl_cell().is_simplex:
            marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            marker.dat.data[marker.cell_node_map().values[:, 0]] = marked
            fine = refined_alone(mesh, marker)
        else:
            raise ShapeoptError("Quadrilaterals cannot be refined locally. Refine uniformly.")
    set_names(fine, names_of(mesh))
    return fine


def _turn_to_shortest_diagonals(plex: PETSc.DMPlex) -> None:
    """The octahedron inside a split tetrahedron is best cut along its shortest diagonal.

    PETSc cuts it between the edges 01 and 23, and its orientations 1 and 2 bring the others there.
    """
    vertices, cells = range(*plex.getDepthStratum(0)), range(*plex.getHeightStratum(0))
    rows = np.fromiter(map(plex.getCoordinateSection().getOffset, vertices), int) // 3
    points = plex.getCoordinatesLocal().array_r.reshape(-1, 3)[rows]
    corners = np.fromiter((plex.getTransitiveClosure(c)[0][-4:] for c in cells), (int, 4))
    signs = np.array([[1, 1, -1, -1], [-1, 1, 1, -1], [1, -1, 1, -1]])
    diagonals = signs @ points[corners - vertices.start]
    # Ties go by direction, so that the numbering does not show in the result.
    squares = (diagonals**2).sum(axis=2) + 1e-7 * (diagonals @ np.sqrt([2, 3, 7])) ** 2
    turns = squares.argmin(axis=1)
    for cell in np.flatnonzero(turns):
        plex.orientPoint(cells[cell], turns[cell])


def curve_boundary(
    fine: fd.MeshGeometry,
    coarse: Skeleton,
    free: Bools,
    fixed: Bools,
    geometry: Geometry | None,
    required: bool,
) -> None:
    """Move the new vertices of the `free` facets to the smooth surface through the old ones, and
    those of the `fixed` facets to the geometry. `coarse` must be at its current shape."""
    if fine.topological_dimension == 1:
        return
    whole = Surface(coarse.points, coarse.facets)
    edges, straight = whole.edges, coarse.points[whole.edges].mean(axis=1)
    held = _edges_of(whole, fixed)
    targets = straight.copy()
    if free.any():
        membership = np.column_stack([coarse.exterior, *coarse.groups.values()])[free]
        patches = np.unique(membership, axis=0, return_inverse=True)[1].ravel()
        targets[~held] = curved_midpoints(coarse.points, coarse.facets[free], patches, edges[~held])
    if (sliding := ~free & ~fixed).any() and whole.dimension == 2:
        # The smooth rim of the free surface would cut the corner between two planes.
        facets = coarse.facets[sliding]
        sides = find_rows(facets_of(facets, 2), edges).reshape(-1, 3)
        across = Planes(coarse.points, facets).across_groups(sides, len(edges))
        targets -= times(across, targets - straight)
    if geometry is not None and held.any():
        arguments = (coarse.points, coarse.facets[fixed], edges[held], required)
        targets[held] = from_root(fine.comm, lambda: geometry.midpoints(*arguments))
    # Twice, since an edge of the cell may be the copy of a copy.
    for side in 2 * coarse.matched:
        originals, copies = matched_edges(edges, side)
        targets[copies] = straight[copies] + (targets - straight)[originals] @ side.match[:, :-1].T

    skeleton = Skeleton(Topology(fine))
    gaps, edge = search_tree(straight).query(skeleton.points)
    lengths = np.linalg.norm(np.diff(coarse.points[edges], axis=1)[:, 0], axis=1)
    shifts = (targets - straight)[edge] * (gaps < 1e-6 * lengths[edge])[:, None]
    if shifts.any():
        _displace(skeleton, shifts)


def _edges_of(surface: Surface, facets: Bools) -> Bools:
    part = Surface(surface.points, surface.facets[facets]).edges
    return np.isin(surface.edges @ [len(surface.points), 1], part @ [len(surface.points), 1])


def _displace(skeleton: Skeleton, shifts: Floats) -> None:
    """Thin cells need the interior to follow. If even that spoils them, the shifts are halved."""
    mesh, cells = skeleton.mesh, skeleton.topology.cyclic_cells
    rows, start = skeleton.rows(np.arange(len(shifts))), mesh.coordinates.dat.data_ro.copy()
    before = signed_quality(mesh.coordinates.dat.data_ro_with_halos, cells)
    outer = skeleton.facets[skeleton.exterior]
    moved = np.flatnonzero(shifts[outer].any(axis=(1, 2)))

    def attempt(displacement: Floats, share: float) -> bool:
        mesh.coordinates.dat.data_wo[:] = start + share * displacement
        after = signed_quality(mesh.coordinates.dat.data_ro_with_halos, cells)
        if smallest(mesh.comm, after / before) < _KEPT_QUALITY:
            return False
        return not (len(moved) and crosses(skeleton.points + share * shifts, outer, moved))

    given = np.zeros_like(start)
    rows.scatter(shifts, given)
    if not attempt(given, 1):
        attempt(given, 0)
        pinned = np.zeros((*shifts.shape, shifts.shape[1]))
        extended = Extension(skeleton, pinned, np.ones(len(cells))).extend(shifts)
        next(share for share in (1, 0.5, 0.25, 0) if attempt(extended, share) or not share)
