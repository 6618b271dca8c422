"""The shape quality of cells."""

from itertools import combinations

import numpy as np

from shapeopt.arrays import Floats, Ints, batches


def signed_quality(points: Floats, cells: Ints) -> Floats:
    """The mean ratio of each cell: ±1 if it is regular, 0 if it is flat, signed by orientation.

    A quadrilateral, with its vertices in cyclic order, gets its worst corner's. It is 0 if the
    corners differ in sign.
    """
    result, axes = np.empty(len(cells)), points.T.copy()
    for batch in batches(len(cells)):
        result[batch] = _of_corners([[x.take(ends) for x in axes] for ends in cells[batch].T])
    return result


def quality_gradients(corners: Floats) -> tuple[Floats, Floats]:
    """The signed qualities of cells with these corners, and their derivatives by the corners."""
    count, size = len(corners), corners.shape[1] * corners.shape[2]
    steps = 1e-5 * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    shifts = np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    local = (corners - corners[:, :1]).reshape(count, 1, size) + steps[:, None, None] * shifts
    by_corner = local.reshape(-1, *corners.shape[1:]).transpose(1, 2, 0)
    values = _of_corners([list(axes) for axes in by_corner]).reshape(count, len(shifts))
    slopes = (values[:, 1 : size + 1] - values[:, size + 1 :]) / (2 * steps[:, None])
    return values[:, 0], slopes.reshape(corners.shape)


def _of_corners(corners: list[list[Floats]]) -> Floats:
    """`corners` are indexed by corner, axis and cell."""
    dimension = len(corners[0])

    def side(a: int, b: int) -> list[Floats]:
        return [end - start for start, end in zip(corners[a], corners[b], strict=True)]

    def squares(*sides: list[Floats]) -> Floats:
        return np.maximum(sum(x * x for parts in sides for x in parts), np.finfo(float).tiny)

    if len(corners) == dimension + 2:
        sides = [side(k, (k + 1) % 4) for k in range(4)]
        turns = zip(sides, sides[1:] + sides[:1], strict=True)
        ratios = np.array([2 * (a[0] * b[1] - a[1] * b[0]) / squares(a, b) for a, b in turns])
        return np.maximum(ratios.min(axis=0), 0) + np.minimum(ratios.max(axis=0), 0)
    sides = [side(a, b) for a, b in combinations(range(dimension + 1), 2)]
    if dimension == 1:
        return np.sign(sides[0][0])
    if dimension == 2:
        a, b = sides[:2]
        return 2 * np.sqrt(3) * (a[0] * b[1] - a[1] * b[0]) / squares(*sides)
    a, b, c = sides[:3]
    determinant = sum(a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))
    return 12 * np.sign(determinant) * np.cbrt(determinant**2 / 4) / squares(*sides)
