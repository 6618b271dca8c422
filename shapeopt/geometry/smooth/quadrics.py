"""A quadric through each vertex of a triangulated surface, fitted to the two rings around it."""

import numpy as np
from scipy import sparse

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.vectors import area_normals, dot, norm, sum_by, unit

_SECOND_RING_WEIGHT = 0.1
_DAMPING = 1e-3
_DAMPED_SOLVES = 12


def fit_quadrics(points: Floats, triangles: Ints) -> tuple[Floats, Floats]:
    """Unit normals n and matrices M of the surfaces n·d = d·Md, with d the offset from the vertex.

    The triangles are oriented alike and use every point. Spheres and planes are fitted exactly.
    """
    count = len(points)
    starts, ends = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    ring = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (count, count)).sign()
    frames, scales = _frames(points, triangles, starts, ends)

    pairs = (ring + _SECOND_RING_WEIGHT * (ring @ ring).sign()).tocoo()
    offsets = np.einsum("pij,pj->pi", frames[pairs.row], points[pairs.col] - points[pairs.row])
    heights = offsets[:, 2]
    x, y = (offsets[:, :2] / scales[pairs.row]).T
    basis = np.column_stack([x, y, x * x, y * y, np.sqrt(2) * x * y])
    distances = x * x + y * y + (heights / scales[pairs.row, 0]) ** 2
    weighted = basis * (pairs.data / (1 + distances) ** 2)[:, None]
    gram = np.stack([sum_by(pairs.row, weighted * b[:, None], count) for b in basis.T], axis=1)
    linear, square = (sum_by(pairs.row, weighted * heights[:, None] ** n, count) for n in (1, 2))

    # Iterated damping leaves curvatures that the neighbours determine unbiased, and others zero.
    damping = np.array([1e-6, 1e-6, 1, 1, 1]) * _DAMPING
    inverse = np.linalg.inv(gram + np.diag(damping))
    fit = np.zeros((count, 5))
    forms = _forms(fit, scales)
    for _ in range(_DAMPED_SOLVES):
        fit = np.einsum("pij,pj->pi", inverse, linear - forms[:, 2, 2:] * square + damping * fit)
        # A steep fit means a surface too rough for its vertices to tell more than the plane.
        fit[norm(fit[:, :2] / scales) > 1] = 0
        forms = _forms(fit, scales)

    normals = np.column_stack([-fit[:, :2] / scales, np.ones(count)])
    forms = frames.transpose(0, 2, 1) @ forms @ frames / norm(normals)[:, None, None]
    return unit(np.einsum("pi,pij->pj", normals, frames)), forms


def _forms(fit: Floats, scales: Floats) -> Floats:
    """The stronger curvature multiplies z² too, as on a sphere or a cylinder."""
    forms = np.zeros((len(fit), 3, 3))
    forms[:, 0, 0], forms[:, 1, 1] = (fit[:, 2:4] / scales**2).T
    forms[:, 0, 1] = forms[:, 1, 0] = fit[:, 4] / (np.sqrt(2) * scales.prod(axis=1))
    squared = forms @ forms
    strength = np.maximum(np.einsum("pii->p", squared), np.finfo(float).tiny)
    forms[:, 2, 2] = np.einsum("pij,pij->p", squared, forms) / strength
    return forms


def _frames(points: Floats, triangles: Ints, starts: Ints, ends: Ints) -> tuple[Floats, Floats]:
    """Axes along, across and normal to each first ring, and the ring's extent on the first two."""
    count = len(points)
    areas = np.repeat(area_normals(points[triangles]), 3, axis=0)
    normals = unit(sum_by(triangles.ravel(), areas, count))
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    second = np.cross(normals, first)
    offsets = points[ends] - points[starts]
    x, y = dot(offsets, first[starts]), dot(offsets, second[starts])
    moments = sum_by(starts, np.column_stack([x * x, y * y, x * y, starts != ends]), count)
    xx, yy, xy = moments[:, :3].T / moments[:, 3]
    angle = np.arctan2(2 * xy, xx - yy)[:, None] / 2
    along = np.cos(angle) * first + np.sin(angle) * second
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    scales = np.sqrt(np.column_stack([mean + spread, np.maximum(mean - spread, 1e-12 * mean)]))
    return np.stack([along, np.cross(normals, along), normals], axis=1), scales
