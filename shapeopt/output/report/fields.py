"""The views of the last fields: the mesh itself, or in 3D its surfaces and three cuts."""

from typing import Any

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.trees import search_tree
from shapeopt.output.outline import Outline
from shapeopt.output.report.evolution import design_box, focus_of
from shapeopt.output.report.packing import Packer
from shapeopt.output.report.patches import Patch, bounding_box, cut, thinned

# For each view, by dimension.
_MOST_VERTICES = {1: 1500, 2: 40000, 3: 10000}


def field_views(
    meshes: list[Patch], outline: Outline | None, packer: Packer
) -> list[dict[str, Any]]:
    views = []
    for number, mesh in enumerate(meshes, 1):
        if not mesh.values:
            continue
        dimension, whole = mesh.points.shape[1], bounding_box(mesh.points)
        rim = outline if outline and outline.points.shape[1] == dimension > 1 else None
        shaped = rim is not None and rim.free.any()
        focus = focus_of(rim) if rim and shaped else whole
        on_rim = np.zeros(len(mesh.points), bool)
        patches, across = {"": mesh}, {}
        if rim:
            vertices = _vertices_at(mesh, rim.points)
            on_rim[vertices[vertices >= 0]] = True
        if dimension == 3:
            centre = (design_box(rim) if rim and shaped else whole).mean(axis=0)
            across = _cut_axes(centre, whole)
            patches = {name: cut(mesh, axis, centre[axis]) for name, axis in across.items()}
            if rim:
                patches = _most_telling_first(_surfaces(mesh, rim, vertices) | patches, mesh)
        for name, patch in patches.items():
            patch = thinned(patch, _MOST_VERTICES[dimension], on_rim if patch is mesh else None)
            if len(patch.cells):
                prefix = f"mesh {number}" if len(meshes) > 1 else ""
                views.append(
                    {
                        "name": ", ".join(filter(None, [prefix, name])),
                        "patch": packer.patch(patch, precise=True),
                        "focus": (whole if name == "all boundaries" else focus).tolist(),
                        "whole": whole.tolist(),
                        "across": across.get(name),
                    }
                )
    return views


def _vertices_at(mesh: Patch, points: Floats) -> Ints:
    """The mesh's vertex at each point, or -1."""
    tolerance = 1e-9 * np.ptp(mesh.points, axis=0).max()
    tree = search_tree(mesh.points, balanced_tree=False, compact_nodes=False)
    distances, nearest = tree.query(points, distance_upper_bound=tolerance)
    return np.where(np.isfinite(distances), nearest, -1)


def _surfaces(mesh: Patch, outline: Outline, vertices: Ints) -> dict[str, Patch]:
    facets = vertices[outline.facets]
    ours = (facets >= 0).all(axis=1)
    chosen = {"design surface": ours & outline.free, "all boundaries": ours}
    return {name: Patch(mesh.points, facets[mask], mesh.values) for name, mask in chosen.items()}


def _cut_axes(centre: Floats, box: Floats) -> dict[str, int]:
    """By the cut's name."""
    size = np.ptp(box, axis=0).max()
    labels = np.round(centre, 4 - int(np.floor(np.log10(size)))) + 0.0
    return {f"cut at {'xyz'[k]} = {labels[k]:g}": k for k in (2, 1, 0)}


def _most_telling_first(patches: dict[str, Patch], mesh: Patch) -> dict[str, Patch]:
    """A boundary condition often makes a field constant on the design. Then the cuts lead."""
    values = next(iter(mesh.values.values()))
    on_design = values[patches["design surface"].cells]
    if on_design.size and np.ptp(on_design) > 1e-6 * np.ptp(values):
        return patches
    return dict(sorted(patches.items(), key=lambda item: not item[0].startswith("cut")))
