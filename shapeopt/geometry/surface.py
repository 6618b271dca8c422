"""Geometry of a polyline in the plane, or of a triangulated surface in space."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.index_rows import components, facets_of, label_rows, paired
from shapeopt.geometry.vectors import area_normals, norm, unit


@dataclass(frozen=True)
class Surface:
    """Oriented facets, as rows of indices into `points`."""

    points: Floats
    facets: Ints

    def at(self, points: Floats) -> "Surface":
        moved = replace(self, points=points)
        # What depends on the facets alone is costly, and stays as it is.
        for name in ("incidence", "edges", "links", "pieces"):
            vars(moved)[name] = getattr(self, name)
        return moved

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
    def facet_normals(self) -> Floats:
        return self.area_normals / self.areas[:, None]

    @cached_property
    def incidence(self) -> sp.csr_array:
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
    def vertex_areas(self) -> Floats:
        """The derivative of the enclosed volume by each vertex."""
        return self.incidence @ self.area_normals

    @cached_property
    def mean_normals(self) -> Floats:
        """At each vertex, the plain mean of its facets' normals, which bisects a corner."""
        counts = np.maximum(self.incidence.sum(axis=1), 1e-300)
        return self.incidence @ self.facet_normals / counts[:, None]

    @cached_property
    def normals(self) -> Floats:
        """Unit normals at the vertices."""
        return unit(self.mean_normals)

    @cached_property
    def turns(self) -> Floats:
        """At each vertex, about the angle between its facets' normals: 0 if flat, π at a cusp."""
        return 2 * np.arccos(np.minimum(norm(self.mean_normals), 1))

    @cached_property
    def edges(self) -> Ints:
        pairs = list(combinations(range(self.facets.shape[1]), 2))
        ends, count = self.facets[:, pairs].reshape(-1, 2).astype(np.int64), len(self.points)
        keys = np.sort(np.minimum(*ends.T) * count + np.maximum(*ends.T))
        return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], count))

    @cached_property
    def links(self) -> sp.csr_array:
        """The symmetric matrix with a 1 for each edge."""
        ends = np.concatenate([self.edges, self.edges[:, ::-1]])
        return sp.csr_array((np.ones(len(ends)), tuple(ends.T)), (len(self.points),) * 2)

    @cached_property
    def pieces(self) -> Ints:
        """The number of the connected piece that each vertex is in."""
        return components(len(self.points), *self.edges.T)

    @cached_property
    def diameters(self) -> Floats:
        """For each vertex, twice the farthest distance from its piece's centre."""
        pieces, weights = self.pieces, self.measures
        sums = np.column_stack([np.bincount(pieces, weights * x) for x in self.points.T])
        centres = sums / np.maximum(np.bincount(pieces, weights), 1e-300)[:, None]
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

    def stiffness(self, conductivity: Floats | None = None) -> sp.csr_array:
        """The P1 matrix of ∫ ∇_Γ u · C ∇_Γ v, with the constant matrix C (the identity if None)."""
        gradients = self.basis_gradients
        fluxes = gradients if conductivity is None else gradients @ conductivity
        blocks = self.areas[:, None, None] * (fluxes @ gradients.transpose(0, 2, 1))
        rows = np.broadcast_to(self.facets[:, :, None], blocks.shape)
        where = (rows.ravel(), rows.transpose(0, 2, 1).ravel())
        return sp.csr_array((blocks.ravel(), where), (len(self.points),) * 2)

    def bridges(self, zone: Bools) -> Bools:
        """The connected parts of `zone` that go right round a neck, and lead on at both ends."""
        count, edges = len(zone), self.edges

        def parts(members: Bools) -> Ints:
            return components(count, *edges[members[edges].all(axis=1)].T)

        rim, zones, rest = ~zone & (self.links @ zone > 0), parts(zone), parts(~zone)
        # What is cut off is a dead end if it is smaller than the rims are.
        leads_on = rim & (np.bincount(rest)[rest] > 2 * np.bincount(rest, rim)[rest])
        inner, outer = np.concatenate([edges, edges[:, ::-1]]).T
        ends = np.column_stack([zones[inner], parts(rim)[outer]])[zone[inner] & leads_on[outer]]
        return zone & (np.bincount(np.unique(ends, axis=0)[:, 0], minlength=count) >= 2)[zones]

    @property
    def characteristics(self) -> list[int]:
        """The Euler characteristic of each piece, in rising order. A disc's or an arc's is 1."""
        vertices, edges, faces = (
            np.bincount(self.pieces[members], minlength=len(self.points))
            for members in (np.unique(self.facets), self.edges[:, 0], self.facets[:, 0])
        )
        return sorted((vertices - edges + faces * (self.dimension == 2))[vertices > 0].tolist())

    def normal_tensors(self) -> Floats:
        """At each vertex, the mean of n nᵀ over its facets."""
        units = self.facet_normals
        size = units.shape[1]
        sums = self.incidence @ (units[:, :, None] * units[:, None, :]).reshape(-1, size * size)
        counts = np.maximum(self.incidence.sum(axis=1), 1e-300)
        return (sums / counts[:, None]).reshape(-1, size, size)


def neighbours(facets: Ints) -> tuple[Ints, Bools]:
    """The pairs of facets that alone share a ridge, and whether their orientations agree."""
    count, corners = facets.shape
    ridges = facets_of(facets, corners - 1)
    forward = np.tile([True, False], count) if corners == 2 else ridges[:, 0] < ridges[:, 1]
    first, second = paired(label_rows(ridges))
    return np.column_stack([first, second]) // corners, forward[first] != forward[second]


def oriented(facets: Ints, links: tuple[Ints, Bools] | None = None) -> Ints:
    """`facets`, turned where need be to agree with the first facet of their piece.

    `links` are the `neighbours` that hold pieces together, by default all.
    """
    count = len(facets)
    pairs, agree = links or neighbours(facets)
    # Node f is facet f as it is, and node count + f is that facet turned.
    joins = np.column_stack([pairs[:, 0], pairs[:, 1] + count * ~agree])
    labels = components(2 * count, *np.concatenate([joins, (joins + count) % (2 * count)]).T)
    return np.where((labels[:count] > labels[count:])[:, None], facets[:, ::-1], facets)


def range_projectors(tensors: Floats, threshold: float) -> Floats:
    """Projectors onto the eigenvectors whose values exceed `threshold` times the largest."""
    values, vectors = np.linalg.eigh(tensors)
    kept = values > np.maximum(threshold * values[:, -1:], 1e-12)
    return (vectors * kept[:, None, :]) @ vectors.transpose(0, 2, 1)
