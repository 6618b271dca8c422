"""A cubic B-spline that stays within a given distance of a polyline."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.linalg import spsolve

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.vectors import norm

_MOST_ROUNDS = 80
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
# From a cubic's values at 0, 1/3, 2/3 and 1 to its Bézier points.
_TO_BEZIER = np.array([[6, 0, 0, 0], [-5, 18, -9, 2], [2, -9, 18, -5], [0, 0, 0, 6]]) / 6


def arc_shares(points: Floats) -> Floats:
    """The share of the polyline's length that lies before each point."""
    lengths = np.concatenate([[0], np.cumsum(norm(np.diff(points, axis=0)))])
    return lengths / lengths[-1]


def fit_spline(points: Floats, tolerance: float, periodic: bool) -> tuple[BSpline, float]:
    """A clamped spline on [0, 1], and a bound on its distance from the polyline.

    It is the least-squares fit at equal parameters, with knots added where it is too far off. The
    bound holds at every parameter, and so both ways round. Unless the spline is `periodic`, it
    starts and ends exactly where the polyline does.
    """
    shares = arc_shares(points)
    polyline = make_interp_spline(shares, points - points[0], k=1)
    breaks = np.linspace(0, 1, 5 if periodic else 2)
    for _ in range(_MOST_ROUNDS):
        grid = np.union1d(breaks, shares)
        spline = (_periodic_fit if periodic else _pinned_fit)(polyline, breaks, grid)
        # Between grid points the error is one cubic, which lies in the hull of its Bézier points.
        samples = grid[:-1, None] + np.diff(grid)[:, None] * np.linspace(0, 1, 4)
        bounds = norm(_TO_BEZIER @ (spline(samples) - polyline(samples))).max(axis=1)
        if bounds.max() <= tolerance:
            controls = spline.c + points[0]
            controls[-1] = controls[0] if periodic else points[-1]
            return BSpline(spline.t, controls, 3), float(bounds.max())
        spans = np.unique(np.searchsorted(breaks, grid[:-1][bounds > tolerance], "right") - 1)
        breaks = np.union1d(breaks, (breaks[spans] + breaks[spans + 1]) / 2)
    raise ShapeoptError(f"No spline is within {tolerance:g} of the mesh. Give a larger tolerance.")


def _clamped(breaks: Floats) -> Floats:
    return np.pad(breaks, 3, mode="edge")


def _pinned_fit(polyline: BSpline, breaks: Floats, grid: Floats) -> BSpline:
    """The polyline starts at the origin."""
    knots = _clamped(breaks)
    basis, values = _weighted(polyline, knots, grid)
    end = polyline.c[-1:]
    inner = _least_squares(basis[:, 1:-1], values - basis[:, [-1]] @ end)
    return BSpline(knots, np.concatenate([np.zeros_like(end), inner, end]), 3)


def _periodic_fit(polyline: BSpline, breaks: Floats, grid: Floats) -> BSpline:
    knots, count = np.concatenate([breaks[-4:-1] - 1, breaks, breaks[1:4] + 1]), len(breaks) - 1
    wrap = sparse.eye_array(count, format="csr")[np.arange(count + 3) % count]
    basis, values = _weighted(polyline, knots, grid)
    spline = BSpline(knots, wrap @ _least_squares(basis @ wrap, values), 3)
    # The same curve with clamped knots, which every CAD program reads.
    clamped = _clamped(breaks)
    sites = (clamped[1:-3] + clamped[2:-2] + clamped[3:-1]) / 3
    return make_interp_spline(sites, spline(sites), t=clamped)


def _weighted(polyline: BSpline, knots: Floats, grid: Floats) -> tuple[sparse.csr_array, Floats]:
    """The basis and the polyline at Gauss points, such that sums of squares are integrals."""
    halves = np.diff(grid)[:, None] / 2
    sites = (grid[:-1, None] + halves * (1 + _GAUSS_POINTS)).ravel().clip(0, 1)
    roots = sparse.diags_array(np.sqrt(halves * _GAUSS_WEIGHTS).ravel())
    return (roots @ BSpline.design_matrix(sites, knots, 3)).tocsr(), roots @ polyline(sites)


def _least_squares(basis: sparse.csr_array, values: Floats) -> Floats:
    return spsolve((basis.T @ basis).tocsc(), basis.T @ values)
