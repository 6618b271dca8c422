"""Points on the smooth curve or surface through a boundary's vertices, by their facets' weights."""

from itertools import combinations

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.smooth.surface import curved_midpoints
from shapeopt.geometry.surface import Surface


def lifted(surface: Surface, patches: Ints, corners: Ints, weights: Floats) -> Floats:
    """The points with these barycentric `weights` between these `corners`, on quadratic facets."""
    points, pairs = surface.points, list(combinations(range(corners.shape[1]), 2))
    edges = corners[:, pairs].reshape(-1, 2)
    bulges = curved_midpoints(points, surface.facets, patches, edges) - points[edges].mean(axis=1)
    shares = 4 * weights[:, pairs].prod(axis=2)
    flat = np.einsum("pk,pkd->pd", weights, points[corners])
    return flat + np.einsum("pk,pkd->pd", shares, bulges.reshape(*shares.shape, -1))
