"""How far it is from a boundary's vertices to the boundary that faces them."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.closest import nearest_to_origin
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.surface import Surface
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import dot, norm, unit

# A point faces a vertex if the way there leaves all the vertex's edges at 55° or more. So the sides
# of a wedge of under 35° face each other, and a corner faces all that it points at.
_ALONG_AN_EDGE = np.cos(np.radians(55))
# From this roundness on, a clearance is that of a rod or a tunnel.
ROUND = 0.5
_SCOUTS = 0.2
# The facets that are tried for each vertex, by the dimension of space.
_CANDIDATES = {2: 6, 3: 10}


@dataclass(frozen=True)
class Clearances:
    """For each probe that is faced: the nearest facing point, by its facet and weights there.

    Attributes:
        directions: Unit vectors from the probe's vertex to that point.
        roundness: In 3D, the mean curvature times the distance: 0 across a sheet, 1 across a rod.
    """

    probes: Ints
    facets: Ints
    weights: Floats
    distances: Floats
    directions: Floats
    roundness: Floats


def clearances(surface: Surface, vertices: Ints, directions: Floats, reach: Floats) -> Clearances:
    """What faces each probe, a vertex with a unit direction, up to about `reach` away."""
    origins, centres = surface.points[vertices], surface.points[surface.facets].mean(axis=1)
    ways: Floats = directions * reach[:, None]
    probes = _suspects(surface, centres, vertices, ways)
    if not len(probes):
        return Clearances(probes, probes, ways[:0], reach[:0], ways[:0], reach[:0])

    # Seen from halfway out, whatever lies ahead within reach is nearer than the probe's own side.
    # What is very near can hide behind what is beyond it, so it gets a look of its own.
    lookouts = origins[probes, None] + ways[probes, None] * [[0.1], [0.5]]
    count = min(_CANDIDATES[origins.shape[1]], len(centres))
    facets = search_tree(centres).query(lookouts, k=range(1, count + 1))[1].ravel()
    probes = np.repeat(probes, 2 * count)

    # Most of those are on the probe's own side: they look the same way, and it sees them edge on.
    offsets, normals = centres[facets] - origins[probes], surface.facet_normals[facets]
    likely = dot(normals, surface.normals[vertices[probes]]) < 0.5
    likely |= dot(offsets, normals) ** 2 > 0.25 * dot(offsets, offsets)
    likely &= dot(offsets, directions[probes]) > -0.75 * norm(offsets)
    probes, facets = probes[likely], facets[likely]

    corners = surface.points[surface.facets[facets]] - origins[probes, None]
    weights = nearest_to_origin(corners)
    offsets = np.einsum("pk,pkd->pd", weights, corners)
    distances, ways = norm(offsets), unit(offsets)
    beside = _beside(surface, vertices[probes], facets, weights, ways)
    facing = np.flatnonzero(~beside & (dot(ways, directions[probes]) > 0.05))
    facing = facing[np.lexsort([distances[facing], probes[facing]])]
    best = facing[np.unique(probes[facing], return_index=True)[1]]
    probes, distances, ways = probes[best], distances[best], ways[best]
    roundness = np.clip(_curvatures(surface, vertices[probes], ways) * distances, 0, 1)
    return Clearances(
        probes, facets[best], weights[best], distances, ways, roundness * (surface.dimension == 2)
    )


def _suspects(surface: Surface, centres: Floats, vertices: Ints, ways: Floats) -> Ints:
    """The probes that may be faced. Most have an empty ball before them, which is quick to see.

    What a ball meets spreads over its neighbours too, so a few scouts serve for all.
    """
    scouts = np.random.default_rng(0).random(len(surface.points)) < _SCOUTS
    scouts &= np.bincount(vertices, minlength=len(scouts)) > 0
    scouts |= (surface.links @ scouts == 0) | (surface.turns > FEATURE_ANGLE)
    vertices_met, chosen = np.zeros(len(scouts)), scouts[vertices]
    samples = np.concatenate([centres, surface.points[surface.measures > 0]])
    # The ball is a little smaller than the one that touches the probe's own side.
    balls = surface.points[vertices[chosen]] + ways[chosen] / 2, 0.97 * norm(ways[chosen]) / 2
    tree = search_tree(samples, balanced_tree=False)
    vertices_met[vertices[chosen][tree.query_ball_point(*balls, return_length=True) > 0]] = 1
    for _ in range(2):
        vertices_met += surface.links @ vertices_met
    return np.flatnonzero(vertices_met[vertices])


def _curvatures(surface: Surface, vertices: Ints, ways: Floats) -> Floats:
    """How the surface bends towards each vertex's way, in the mean over its edges."""
    pairs, neighbours = surface.links[vertices].tocoo().coords
    edges = surface.points[neighbours] - surface.points[vertices[pairs]]
    return 2 * np.bincount(pairs, dot(edges, ways[pairs])) / np.bincount(pairs, dot(edges, edges))


def _beside(surface: Surface, vertices: Ints, facets: Ints, weights: Floats, ways: Floats) -> Bools:
    """Whether each point lies along an edge of its vertex, or between that vertex's neighbours."""
    pairs, neighbours = surface.links[vertices].tocoo().coords
    edges = unit(surface.points[neighbours] - surface.points[vertices[pairs]])
    along = np.bincount(pairs, dot(edges, ways[pairs]) > _ALONG_AN_EDGE, len(vertices))
    shares = dot(weights[pairs], (surface.facets[facets[pairs]] == neighbours[:, None]) * 1.0)
    return (along > 0) | (np.bincount(pairs, shares, len(vertices)) > 0.999)
