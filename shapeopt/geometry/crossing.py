"""Whether a boundary passes through itself, which it can do with every cell valid."""

import numpy as np
from scipy.spatial import KDTree

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.trees import search_tree

# Facets that merely touch, as the two sides of a slit do, do not cross.
_MARGIN = 1e-9


def crosses(points: Floats, facets: Ints, suspects: Ints) -> bool:
    """Whether any facet among `suspects` passes through another facet."""
    return len(crossing_facets(points, facets, suspects)) > 0


def crossing_facets(points: Floats, facets: Ints, suspects: Ints) -> Ints:
    """The pairs of a facet among `suspects` and one that it passes through."""
    first, second = _close_pairs(points[facets], suspects)
    pairs = np.column_stack([first, second])
    if facets.shape[1] == 2:
        return pairs[_segments_cross(points[facets[first]], points[facets[second]])]
    apart = (facets[first, :, None] == facets[second, None, :]).sum(axis=(1, 2)) < 2
    a, b = points[facets[first[apart]]], points[facets[second[apart]]]
    return pairs[apart][np.concatenate([_edges_pierce(a, b), _edges_pierce(b, a)])]


def _close_pairs(corners: Floats, suspects: Ints) -> tuple[Ints, Ints]:
    """Pairs whose bounding boxes overlap. Each class of size has a tree, for graded meshes."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    centres, radii = (low + high) / 2, (high - low).max(axis=1) / 2
    classes = np.log2(radii / radii.min()).astype(int)

    def trees(members: Ints) -> list[tuple[Ints, KDTree, float]]:
        groups = [members[classes[members] == k] for k in np.unique(classes[members])]
        return [(group, search_tree(centres[group]), radii[group].max()) for group in groups]

    pairs = [np.zeros((2, 0), int)]
    everything = trees(np.arange(len(corners)))
    for ours, tree, radius in trees(suspects):
        for theirs, other, other_radius in everything:
            near = tree.sparse_distance_matrix(
                other, radius + other_radius, p=np.inf, output_type="ndarray"
            )
            pairs.append(np.array([ours[near["i"]], theirs[near["j"]]]))
    first, second = np.concatenate(pairs, axis=1)
    once = (first < second) | ~np.isin(second, suspects)
    first, second = first[once], second[once]
    overlap = ((low[first] <= high[second]) & (low[second] <= high[first])).all(axis=1)
    return first[overlap], second[overlap]


def _segments_cross(a: Floats, b: Floats) -> Bools:
    def straddles(line: Floats, ends: Floats) -> Bools:
        along, offsets = line[:, 1:] - line[:, :1], ends - line[:, :1]
        sides = along[..., 0] * offsets[..., 1] - along[..., 1] * offsets[..., 0]
        margin = _MARGIN * (along**2).sum(axis=(1, 2))
        return (sides.min(axis=1) < -margin) & (sides.max(axis=1) > margin)

    return straddles(a, b) & straddles(b, a)


def _edges_pierce(ours: Floats, triangles: Floats) -> Ints:
    """The pairs in which an edge of `ours` passes through the triangle."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    squares = (normals**2).sum(axis=1)
    heights = np.einsum("ijk,ik->ij", ours - triangles[:, :1], normals) / squares[:, None] ** 0.75
    ahead = np.roll(heights, -1, axis=1)
    passing = (np.minimum(heights, ahead) < -_MARGIN) & (np.maximum(heights, ahead) > _MARGIN)
    pair, edge = np.nonzero(passing)
    start, end = ours[pair, edge], ours[pair, (edge + 1) % 3]
    fraction = heights[passing] / (heights[passing] - ahead[passing])
    spokes = triangles[pair] - (start + fraction[:, None] * (end - start))[:, None]
    shares = np.einsum("ijk,ik->ij", np.cross(spokes, np.roll(spokes, -1, axis=1)), normals[pair])
    return pair[(shares > -_MARGIN * squares[pair, None]).all(axis=1)]
