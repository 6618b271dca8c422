"""The nearest points on segments or triangles of any shape, such as the slivers of an STL file."""

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.closest import nearest_to_origin
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import norm

# Simplices are cut to this share of their joint extent, so that few are near any point.
_PIECE = 1 / 24
_BATCH = 256


class Projection:
    def __init__(self, corners: Floats) -> None:
        self._corners = cut(corners, _PIECE * float(norm(np.ptp(corners, axis=(0, 1)))))[0]
        centres = self._corners.mean(axis=1)
        radii = norm(self._corners - centres[:, None]).max(axis=1)
        # Each class of size has a tree, so that large simplices do not widen every search.
        classes = np.log2(radii.max() / np.maximum(radii, 1e-3 * radii.max())).astype(int)
        groups = [np.flatnonzero(classes == k) for k in np.unique(classes)]
        self._trees = [(group, search_tree(centres[group]), radii[group].max()) for group in groups]

    def __call__(self, points: Floats) -> Floats:
        batches = np.split(points, range(_BATCH, len(points), _BATCH))
        return np.concatenate([self._nearest(batch) for batch in batches])

    def _nearest(self, points: Floats) -> Floats:
        guesses = [self._corners[group[tree.query(points)[1]]] for group, tree, _ in self._trees]
        bounds = np.min([norm(_offsets(corners, points)) for corners in guesses], axis=0)
        found = [
            [group[near] for near in tree.query_ball_point(points, 1.001 * (bounds + radius))]
            for group, tree, radius in self._trees
        ]
        candidates = [np.concatenate(parts) for parts in zip(*found, strict=True)]
        owners = np.repeat(np.arange(len(points)), [len(rows) for rows in candidates])
        offsets = _offsets(self._corners[np.concatenate(candidates)], points[owners])
        order = np.lexsort([norm(offsets), owners])
        return points + offsets[order[np.searchsorted(owners, np.arange(len(points)))]]


def _offsets(corners: Floats, points: Floats) -> Floats:
    """From each point to the nearest point of its simplex."""
    spokes = corners - points[:, None]
    return np.einsum("pk,pkd->pd", nearest_to_origin(spokes), spokes)


def cut(corners: Floats, longest: float) -> tuple[Floats, Ints]:
    """Halve each simplex's longest side until none is too long. Gives the pieces and parents."""
    origins, width = np.arange(len(corners)), corners.shape[1]
    done, parents = [corners[:0]], [origins[:0]]
    while len(corners):
        sides = norm(np.roll(corners, -1, axis=1) - corners)
        long = sides.max(axis=1) > longest
        done.append(corners[~long])
        parents.append(origins[~long])
        turned = (sides[long].argmax(axis=1)[:, None] + np.arange(width)) % width
        first = np.take_along_axis(corners[long], turned[:, :, None], axis=1)
        second = first.copy()
        first[:, 0] = second[:, 1] = first[:, :2].mean(axis=1)
        corners, origins = np.concatenate([first, second]), np.tile(origins[long], 2)
    return np.concatenate(done), np.concatenate(parents)
