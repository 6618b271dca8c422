"""Widths as a CAD program measures them: along rays from the boundary, to the boundary ahead."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.closest import nearest_to_origin
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import dot, norm, unit

# The facets that are tried round each point of a ray, by the dimension of space.
_CANDIDATES = {2: 4, 3: 7}
_MOST_POINTS = 40
# In barycentric coordinates, so that a ray along a sliding plane or through an edge still hits.
_BESIDE = 0.01
# The cosine up to which a way from a notch may follow one of its edges, such as its crease.
_ALONG = 0.2


@dataclass(frozen=True)
class Hits:
    """For each ray that hits: the facet, the weights of the point there, and how far that is.

    Attributes:
        slopes: The gradient of the distance by that point's position.
        cosines: Of the angle between the ray and the facet's normal.
    """

    rays: Ints
    facets: Ints
    weights: Floats
    distances: Floats
    slopes: Floats
    cosines: Floats


def first_hits(
    surface: Surface, origins: Floats, directions: Floats, reach: Floats, spacing: Floats
) -> Hits:
    """`spacing` is about the size of the facets that each ray may meet."""
    corners = surface.points[surface.facets]
    counts = np.clip(np.ceil(reach / spacing).astype(int), 1, _MOST_POINTS)
    rays = np.repeat(np.arange(len(origins)), counts)
    steps = (np.arange(len(rays)) - (np.cumsum(counts) - counts)[rays] + 0.5) / counts[rays]
    points = origins[rays] + (steps * reach[rays])[:, None] * directions[rays]
    count = min(_CANDIDATES[origins.shape[1]], len(corners))
    facets = search_tree(corners.mean(axis=1)).query(points, k=range(1, count + 1))[1]
    rays, facets = rays.repeat(count), facets.ravel()

    cosines = dot(directions[rays], surface.facet_normals[facets])
    heights = dot(corners[facets, 0] - origins[rays], surface.facet_normals[facets])
    distances = heights / np.where(np.abs(cosines) > 1e-9, cosines, np.inf)
    ahead = (distances > 1e-6 * spacing[rays]) & (distances < reach[rays])
    rays, facets, distances, cosines = rays[ahead], facets[ahead], distances[ahead], cosines[ahead]
    offsets = origins[rays] + distances[:, None] * directions[rays] - corners[facets, 0]
    weights = dot(surface.basis_gradients[facets], offsets[:, None])
    weights[:, 0] += 1
    best = _nearest(rays, distances, np.flatnonzero((weights >= -_BESIDE).all(axis=1)))
    slopes = surface.facet_normals[facets[best]] / cosines[best, None]
    return Hits(
        rays[best], facets[best], weights[best], distances[best], slopes, np.abs(cosines[best])
    )


def hits_from_notches(surface: Surface, vertices: Ints, directions: Floats, reach: Floats) -> Hits:
    """A notch has a fan of normals, and the shortest of their rays counts."""
    corners, origins = surface.points[surface.facets], surface.points[vertices]
    centres = corners.mean(axis=1)
    near = search_tree(centres).query_ball_point(origins, reach)
    rays = np.repeat(np.arange(len(vertices)), [len(facets) for facets in near])
    facets = np.concatenate([np.zeros(0, int), *near]).astype(int)
    apart = (surface.facets[facets] != vertices[rays, None]).all(axis=1)
    apart &= dot(centres[facets] - origins[rays], directions[rays]) > 0
    rays, facets = rays[apart], facets[apart]
    spokes = corners[facets] - origins[rays, None]
    weights = nearest_to_origin(spokes)
    offsets = np.einsum("pk,pkd->pd", weights, spokes)
    distances, ways = norm(offsets), unit(offsets)
    pairs, neighbours = surface.links[vertices[rays]].tocoo().coords
    edges = unit(surface.points[neighbours] - origins[rays[pairs]])
    in_fan = np.bincount(pairs, dot(edges, ways[pairs]) > _ALONG, len(rays)) == 0
    best = _nearest(rays, distances, np.flatnonzero(in_fan & (dot(ways, directions[rays]) > 0)))
    return Hits(
        rays[best], facets[best], weights[best], distances[best], ways[best], np.ones(len(best))
    )


def _nearest(rays: Ints, distances: Floats, chosen: Ints) -> Ints:
    chosen = chosen[np.lexsort([distances[chosen], rays[chosen]])]
    return chosen[np.unique(rays[chosen], return_index=True)[1]]
