"""Geometry of a polyline in the plane, or of a triangulated surface in space."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from shapeopt.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Surface:
    """Oriented facets, as rows of indices into `points`."""

    points: Floats
    facets: Ints

    def at(self, points: Floats) -> "Surface":
        return replace(self, points=points)

    @property
    def dimension(self) -> int:
        return self.facets.shape[1] - 1

    @cached_property
    def area_normals(self) -> Floats:
        """Each facet's unit normal times its measure."""
        return area_normals(self.points[self.facets])

    @cached_property
    def areas(self) -> Floats:
        return np.linalg.norm(self.area_normals, axis=1)

    @cached_property
    def incidence(self) -> Any:
        """The vertex-by-facet matrix that shares a facet's value equally among its vertices."""
        count, corners = self.facets.shape
        where = (self.facets.ravel(), np.repeat(np.arange(count), corners))
        return sp.csr_array(
            (np.full(count * corners, 1 / corners), where), (len(self.points), count)
        )

    @cached_property
    def measures(self) -> Floats:
        """The measures of the vertices' dual cells: the lumped mass matrix."""
        return self.incidence @ self.areas

    @cached_property
    def normals(self) -> Floats:
        """Unit normals at the vertices. Facets count equally, so that a corner's bisects it."""
        sums = self.incidence @ (self.area_normals / self.areas[:, None])
        return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)

    @cached_property
    def turns(self) -> Floats:
        """At each vertex, about the angle between its facets' normals: 0 if flat, π at a cusp."""
        sums = self.incidence @ (self.area_normals / self.areas[:, None])
        lengths = np.linalg.norm(sums, axis=1) / self.incidence.sum(axis=1)
        return 2 * np.arccos(np.minimum(lengths, 1))

    @cached_property
    def edges(self) -> Ints:
        pairs = list(combinations(range(self.facets.shape[1]), 2))
        return np.unique(np.sort(self.facets[:, pairs].reshape(-1, 2), axis=1), axis=0)

    @cached_property
    def pieces(self) -> Ints:
        """The number of the connected piece that each vertex is in."""
        return label_pieces(len(self.points), self.edges)

    @cached_property
    def diameters(self) -> Floats:
        """For each vertex, twice the farthest distance from its piece's centre."""
        pieces, weights = self.pieces, self.measures
        sums = np.column_stack([np.bincount(pieces, weights * x) for x in self.points.T])
        centres = sums / np.bincount(pieces, weights)[:, None]
        radii = np.zeros(len(centres))
        np.maximum.at(radii, pieces, np.linalg.norm(self.points - centres[pieces], axis=1))
        return 2 * radii[pieces]

    @cached_property
    def basis_gradients(self) -> Floats:
        """The tangential gradients of the hat functions, by facet, corner and coordinate."""
        corners = self.points[self.facets]
        sides = corners[:, 1:] - corners[:, :1]
        gradients = np.linalg.solve(sides @ sides.transpose(0, 2, 1), sides)
        return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)

    def stiffness(self, conductivity: Floats | None = None) -> Any:
        """The P1 matrix of ∫ ∇_Γ u · C ∇_Γ v, with the constant matrix C (the identity if None)."""
        gradients = self.basis_gradients
        fluxes = gradients if conductivity is None else gradients @ conductivity
        blocks = self.areas[:, None, None] * (fluxes @ gradients.transpose(0, 2, 1))
        rows = np.broadcast_to(self.facets[:, :, None], blocks.shape)
        where = (rows.ravel(), rows.transpose(0, 2, 1).ravel())
        return sp.csr_array((blocks.ravel(), where), (len(self.points),) * 2)

    def normal_tensors(self) -> Floats:
        """At each vertex, the mean of n nᵀ over its facets."""
        units = self.area_normals / self.areas[:, None]
        size = units.shape[1]
        sums = self.incidence @ (units[:, :, None] * units[:, None, :]).reshape(-1, size * size)
        counts = np.maximum(self.incidence.sum(axis=1), 1e-300)
        return (sums / counts[:, None]).reshape(-1, size, size)


def area_normals(corners: Floats) -> Floats:
    """The normals, times measures, of facets given by their corners' coordinates."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[2] == 2:
        return np.column_stack([first[:, 1], -first[:, 0]])
    return np.cross(first, corners[:, 2] - corners[:, 0]) / 2


def label_pieces(count: int, edges: Ints) -> Ints:
    graph = sp.coo_array((np.ones(len(edges)), tuple(edges.T)), (count, count))
    return connected_components(graph, directed=False)[1]


def neighbours(facets: Ints) -> tuple[Ints, Bools]:
    """The pairs of facets that alone share a ridge, and whether their orientations agree."""
    count, corners = facets.shape
    if corners == 2:
        ridges, forward = facets.reshape(-1, 1), np.tile([True, False], count)
    else:
        ridges = facets[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        forward = ridges[:, 0] < ridges[:, 1]
    _, ids, uses = np.unique(np.sort(ridges, 1), axis=0, return_inverse=True, return_counts=True)
    shared = np.flatnonzero(uses[ids.ravel()] == 2)
    sides = shared[np.argsort(ids.ravel()[shared], kind="stable")].reshape(-1, 2)
    return sides // corners, forward[sides[:, 0]] != forward[sides[:, 1]]


def oriented(facets: Ints) -> Ints:
    """`facets`, turned where need be to agree with the first facet of their piece."""
    count = len(facets)
    pairs, agree = neighbours(facets)
    # Node f is facet f as it is, and node count + f is that facet turned.
    links = np.column_stack([pairs[:, 0], pairs[:, 1] + count * ~agree])
    labels = label_pieces(2 * count, np.concatenate([links, (links + count) % (2 * count)]))
    return np.where((labels[:count] > labels[count:])[:, None], facets[:, ::-1], facets)


def range_projectors(tensors: Floats, threshold: float) -> Floats:
    """Projectors onto the eigenvectors whose values exceed `threshold` times the largest."""
    values, vectors = np.linalg.eigh(tensors)
    kept = values > np.maximum(threshold * values[:, -1:], 1e-12)
    return (vectors * kept[:, None, :]) @ vectors.transpose(0, 2, 1)
