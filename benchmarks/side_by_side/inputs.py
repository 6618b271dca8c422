"""What both programs are given: the meshes, each in its own format, and the cost to reach."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from meter import Job

from shapeopt.formats.gmsh_format import read_gmsh, write_gmsh
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.meshing.recipe import mesh_recipe
from shapeopt.shipped import shipped_folder

SHARE_OF_DECREASE = 0.999
# The first and the last J of L-BFGS with memory 5 (Blauth, SIAM J. Optim. 31(3), 2021).
PUBLISHED = {
    "poisson": (-0.01067013, -0.0937740),
    "eit": (3, 4.37e-5),
    "stokes": (32.677228, 29.477782),
    "pipe": (0.9402629, 0.4329264),
}
# For each published mesh, a recipe and the numbers that give a mesh like it.
MESHES = {
    "poisson": {"poisson.msh": ("disc", {"size": 0.022})},
    "eit": {
        "eit.msh": ("inclusion", {"size": 0.015}),
        "eit-target.msh": ("inclusion", {"size": 0.015, "round": 1}),
    },
    "stokes": {"stokes.msh": ("obstacle", {"size": 0.015})},
    "pipe": {"pipe.msh": ("pipe", {"size": 0.06})},
}
REFINED = "poisson-refined"
# For each 3D problem, its recipe and the default size of its cells.
SOLIDS = {"stokes-3d": ("sphere", 0.08), "lug-3d": ("lug", 0.065)}
# Steps beyond this radius ratio gain little, and would count against cashocs.
FLAT_CELL = 0.01
# The share of cashocs' decrease by which shapeopt's optimum may differ and still be the same one.
SAME_OPTIMUM = 0.01


@dataclass(frozen=True)
class Inputs:
    """`digest` tells whether an earlier run of cashocs had the same meshes."""

    cashocs: Job
    shapeopt: Job
    digest: str


def target_between(first: float, last: float) -> float:
    return first + SHARE_OF_DECREASE * (last - first)


def common_target(first: float, their_last: float, our_last: float) -> float:
    """The target from the smaller of two decreases, unless shapeopt's is much the smaller."""
    same = our_last - their_last <= SAME_OPTIMUM * (first - their_last)
    return target_between(first, max(their_last, our_last) if same else their_last)


def prepare(name: str, published: Path | None, levels: int, folder: Path) -> Inputs:
    """Write the meshes into `folder`. Only the published ones come with a target."""
    problem = "poisson" if name == REFINED else name
    ours = theirs = [
        read_gmsh(published / file) if published else _from_recipe(*recipe)
        for file, recipe in MESHES[problem].items()
    ]
    target = target_between(*PUBLISHED[problem]) if published else None
    peer_job = our_job = Job(problem, [], target)
    if name == REFINED:
        theirs = [split_disc(split_disc(theirs[0]))]
        vertices = len(theirs[0].points)
        ours = [_coarse_disc(vertices, levels)]
        our_job = replace(our_job, least_vertices=vertices, levels=levels)
    return _written(folder / name, peer_job, theirs, our_job, ours)


def prepare_3d(name: str, scale: float, coarse_start: bool, folder: Path) -> Inputs:
    """Write the mesh into `folder`, with cells of `scale` times the default size."""
    recipe, size = SOLIDS[name]
    mesh = _from_recipe(recipe, {"size": scale * size})
    peer_job, our_job = Job(name, [], None, flat=FLAT_CELL), Job(name, [], None)
    if coarse_start:
        our_job = replace(our_job, coarse_start=True, least_vertices=len(mesh.points))
    return _written(folder / name, peer_job, [mesh], our_job, [mesh])


def _written(
    prefix: Path, peer_job: Job, theirs: list[MeshData], our_job: Job, ours: list[MeshData]
) -> Inputs:
    digest = hashlib.sha256(repr(peer_job.target).encode())
    stems = [Path(f"{prefix}-{index}") for index in range(len(ours))]
    for stem, our_mesh, their_mesh in zip(stems, ours, theirs, strict=True):
        write_gmsh(our_mesh, stem.with_suffix(".msh"))
        arrays = _peer_arrays(their_mesh)
        np.savez(stem.with_suffix(".npz"), **arrays)
        for array in arrays.values():
            digest.update(array.tobytes())
    return Inputs(
        replace(peer_job, meshes=[f"{stem}.npz" for stem in stems]),
        replace(our_job, meshes=[f"{stem}.msh" for stem in stems]),
        digest.hexdigest(),
    )


def split_disc(disc: MeshData) -> MeshData:
    """The unit disc with each triangle split in four, and its boundary on the circle."""
    sides = np.sort(disc.cells[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    edges, edge_of_side, uses = np.unique(sides, axis=0, return_inverse=True, return_counts=True)
    midpoints, outer = disc.points[edges].mean(axis=1), np.flatnonzero(uses == 1)
    midpoints[outer] /= np.linalg.norm(midpoints[outer], axis=1, keepdims=True)
    corners = np.hstack([disc.cells, len(disc.points) + edge_of_side.reshape(-1, 3)])
    cells = corners[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3)
    boundary = np.column_stack([edges[outer].ravel(), len(disc.points) + outer.repeat(2)])
    return MeshData(np.vstack([disc.points, midpoints]), cells, {1: boundary})


def _coarse_disc(vertices: int, levels: int) -> MeshData:
    """About the coarsest disc that has that many vertices after `levels` refinements."""
    # A triangulation has more than half as many vertices as cells.
    cells = 2 * vertices / 4**levels
    size = 1.05 * np.sqrt(4 * np.pi / np.sqrt(3) / cells)
    while len((disc := _from_recipe("disc", {"size": size})).cells) < cells:
        size *= 0.99
    return disc


def _from_recipe(recipe: str, numbers: dict[str, float]) -> MeshData:
    return mesh_recipe(shipped_folder("meshes") / f"{recipe}.geo", numbers)


def _peer_arrays(mesh: MeshData) -> dict[str, np.ndarray]:
    cell_tags = np.zeros(len(mesh.cells), int)
    for tag, cells in mesh.cell_groups.items():
        cell_tags[cells] = tag
    # FEniCS keeps a facet's last tag. One of the pipe's curves is both fixed (2) and free (4).
    groups = sorted(mesh.facet_groups.items(), reverse=True)
    facets = np.vstack([np.insert(facets, facets.shape[1], tag, axis=1) for tag, facets in groups])
    return {
        "points": mesh.points,
        "cells": mesh.cells,
        "cell_tags": cell_tags,
        "tagged_facets": facets,
    }
