"""Isotropic remeshing of a surface by rounds of splits, collapses, flips and smoothing."""

from collections.abc import Callable

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.smooth.surface import SmoothSurface
from shapeopt.geometry.vectors import area_normals, norm
from shapeopt.meshing.triangulation import Triangulation
from shapeopt.meshing.walls import Walls

# In wanted edge lengths. The halves of an edge that is too long are not too short.
_LONG, _SHORT = 1.45, 0.65
_ROUNDS, _COUNTING_ROUNDS, _POLISHING_ROUNDS = 3, 5, 3
_MOST_PASSES = 40
_COUNT_TOLERANCE = 0.02


def remesh_surfaces(walls: Walls, surface: SmoothSurface, sizes: Floats) -> Walls:
    """The walls of a 3D mesh, with the movable ones triangulated anew."""
    walls = walls.reoriented(surface.triangles)
    mesh = Triangulation(surface, walls.movable, sizes)
    for round_ in range(_ROUNDS + _COUNTING_ROUNDS + _POLISHING_ROUNDS):
        if round_ < _ROUNDS + _COUNTING_ROUNDS:
            _repeat(lambda: _shorten_edges(mesh))
            _repeat(lambda: _lengthen_edges(mesh))
        if 0 <= round_ - _ROUNDS < _COUNTING_ROUNDS:
            mesh.split(_miscounted(mesh, sign=1))
            mesh.collapse(_miscounted(mesh, sign=-1))
        for _ in range(2):
            _repeat(mesh.flip)
            mesh.relax()
    fixed = np.flatnonzero(~walls.movable)
    facets = np.concatenate([walls.facets[fixed], mesh.triangles])
    return walls.remade(mesh.points, facets, np.concatenate([fixed, mesh.homes]))


def _repeat(change: Callable[[], int]) -> None:
    for _ in range(_MOST_PASSES):
        if not change():
            return


def _ranked(wanted: Bools, urgency: Floats) -> Ints:
    edges = np.flatnonzero(wanted)
    # Single precision keeps round-off, and so the choice of units, from breaking ties.
    return edges[np.argsort(-urgency[edges].astype(np.float32), kind="stable")]


def _shorten_edges(mesh: Triangulation) -> int:
    count = mesh.split(_ranked(mesh.lengths > _LONG, mesh.lengths))
    if count:
        mesh.flip()
    return count


def _lengthen_edges(mesh: Triangulation) -> int:
    count = mesh.collapse(_ranked(mesh.lengths < _SHORT, -mesh.lengths))
    if count:
        mesh.flip()
    return count


def _miscounted(mesh: Triangulation, sign: int) -> Ints:
    """The edges to split (+1) or collapse (-1) so that each sheet and chain has its due count.

    The thresholds alone would accept a mesh whose edges are all 40% too long.
    """
    sheets = mesh.surface.sheets[mesh.homes]
    areas = norm(area_normals(mesh.points[mesh.triangles]))
    due = areas / (np.sqrt(3) / 4 * mesh.sizes[mesh.triangles].mean(axis=1) ** 2)
    counts = np.bincount(sheets)
    lacking = np.bincount(sheets, due) - counts
    lacking[np.abs(lacking) < _COUNT_TOLERANCE * counts] = 0
    chains = mesh.chains.chain_of[mesh.chains.index_at(mesh.spans.mean(axis=1))]
    lacking_lines = mesh.chains.edge_counts() - np.bincount(chains)
    quotas = sign * np.concatenate([np.trunc(lacking / 2), lacking_lines])

    groups = np.empty(len(mesh.edges), dtype=np.int64)
    groups[mesh.edge_of_side] = np.repeat(sheets, 3)
    groups[mesh.edge_of_line] = len(counts) + chains
    edges = _ranked(~mesh.frozen & (sign * (mesh.lengths - 1) > 0), sign * mesh.lengths)
    edges = edges[np.argsort(groups[edges], kind="stable")]
    ranks = np.arange(len(edges)) - np.searchsorted(groups[edges], groups[edges])
    return edges[ranks < quotas[groups[edges]]]
