"""Choosing boundary facets by position, by connected piece or by feature angle."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.closest import ClosestPoints
from shapeopt.geometry.index_rows import components, find_rows
from shapeopt.geometry.surface import Surface, neighbours

# A test of a facet's centre, a point, or a list of points.
Where: TypeAlias = Callable[[Floats], bool | np.bool_] | ArrayLike


def choose_facets(surface: Surface, where: Where, angle: float | None) -> Bools:
    """`where` is a test of a facet's centre, or points that pick the pieces nearest to them."""
    if callable(where):
        centres = surface.points[surface.facets].mean(axis=1)
        chosen = np.array([_verdict(where(centre)) for centre in centres])
        if angle is None:
            return chosen
        seeds: Ints = np.flatnonzero(chosen)
    else:
        points = _points(where, surface.points.shape[1])
        nearest = ClosestPoints(surface).interpolation(points).indices.reshape(len(points), -1)
        seeds = find_rows(nearest, surface.facets)
    pieces = _pieces(surface, angle)
    return np.isin(pieces, pieces[seeds])


def _verdict(answer: object) -> bool:
    if not isinstance(answer, bool | np.bool_):
        raise ShapeoptError(
            f"`where` returned {answer!r}. Return True or False, as in `lambda x: x[0] < 0.5`."
        )
    return bool(answer)


def _points(where: ArrayLike, dimension: int) -> Floats:
    fault = ShapeoptError(
        f"`where` is {where!r}. Give a function of position, a point with {dimension} coordinates, "
        "or a list of such points."
    )
    try:
        points = np.atleast_2d(np.array(where, float))
    except (TypeError, ValueError) as error:
        raise fault from error
    if points.shape[1:] != (dimension,) or not np.isfinite(points).all():
        raise fault
    return points


def _pieces(surface: Surface, angle: float | None) -> Ints:
    """Number the facets by piece. Pieces end where the normal turns by more than `angle`."""
    pairs, agree = neighbours(surface.facets)
    if angle is not None:
        first, second = surface.facet_normals[pairs.T]
        cosines = (first * second).sum(axis=1) * np.where(agree, 1, -1)
        pairs = pairs[cosines >= np.cos(np.radians(angle)) - 1e-12]
    return components(len(surface.facets), *pairs.T)
