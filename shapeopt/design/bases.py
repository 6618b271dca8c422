"""Bases of functions on [0, 1], each with the next coarser one that it contains."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.interpolate import BSpline
from scipy.special import comb

from shapeopt.arrays import Floats

# Polynomial levels are this many degrees apart, as in Chaigne and Désidéri's section 5.5.
_DEGREE_STEP = 3
_FEWEST_PERIODIC = 4


class Basis(ABC):
    """Unless it is `periodic`, the first and last coefficients are the values at the ends."""

    degree: int
    periodic: bool = False

    @property
    def count(self) -> int:
        return self.degree + 1

    @property
    def breaks(self) -> Floats:
        """The ends of the polynomial pieces."""
        return np.array([0.0, 1.0])

    @abstractmethod
    def at(self, t: Floats) -> Floats:
        """The values, by point and function."""

    @abstractmethod
    def coarser(self) -> tuple["Basis", Floats]:
        """A basis within this one (itself, at the coarsest), and its functions' coefficients."""

    @abstractmethod
    def describe(self, coefficients: Floats) -> dict[str, Any]:
        """The function with these coefficients, as plain data."""

    def slope_jumps(self) -> Floats:
        """For polynomials, each function's slope at 1 less that at 0."""
        nodes = chebyshev.chebpts1(self.count)
        slopes = chebyshev.chebder(chebyshev.chebfit(nodes, self.at((nodes + 1) / 2), self.degree))
        return 4 * slopes[1::2].sum(axis=0)

    def weighted_samples(self) -> Floats:
        """A matrix S for which SᵀS holds the integrals of the functions' products."""
        points, weights = self.quadrature()
        return np.sqrt(weights)[:, None] * self.at(points)

    def quadrature(self) -> tuple[Floats, Floats]:
        points, weights = legendre.leggauss(self.degree + 1)
        halves = np.diff(self.breaks)[:, None] / 2
        return (self.breaks[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


def _lower_degree(degree: int) -> int:
    return degree if degree <= _DEGREE_STEP else max(degree - _DEGREE_STEP, 2)


@dataclass(frozen=True)
class Bernstein(Basis):
    degree: int

    def at(self, t: Floats) -> Floats:
        k, t = np.arange(self.count), t[:, None]
        return comb(self.degree, k) * t**k * (1 - t) ** (self.degree - k)

    def coarser(self) -> tuple[Basis, Floats]:
        low = _lower_degree(self.degree)
        return Bernstein(low), degree_elevation(low, self.degree)

    def describe(self, coefficients: Floats) -> dict[str, object]:
        knots = [0.0] * self.count + [1.0] * self.count
        return {"degree": self.degree, "knots": knots, "control_points": coefficients.tolist()}


def degree_elevation(low: int, high: int) -> Floats:
    """The matrix that gives a Bézier curve's control points at a higher degree."""
    i, j = np.ogrid[: high + 1, : low + 1]
    return comb(low, j) * comb(high - low, i - j) / comb(high, i)


@dataclass(frozen=True)
class Splines(Basis):
    """B-splines with simple knots at `joints`, which run from 0 to 1."""

    joints: tuple[float, ...]
    degree: int
    periodic: bool = False

    @classmethod
    def uniform(cls, count: int, degree: int, periodic: bool = False) -> "Splines":
        """`count` functions, of a lower degree if they are too few for the one given."""
        degree = min(degree, count - 1)
        spans = count if periodic else count - degree
        return cls(tuple(np.linspace(0, 1, spans + 1)), degree, periodic)

    @property
    def count(self) -> int:
        return len(self.joints) - 1 + (0 if self.periodic else self.degree)

    @property
    def breaks(self) -> Floats:
        return np.array(self.joints)

    @property
    def knots(self) -> Floats:
        breaks, degree = self.breaks, self.degree
        if self.periodic:
            return np.concatenate(
                [breaks[-degree - 1 : -1] - 1, breaks, breaks[1 : degree + 1] + 1]
            )
        return np.pad(breaks, degree, mode="edge")

    def at(self, t: Floats) -> Floats:
        if not len(t):
            return np.zeros((0, self.count))
        values = BSpline.design_matrix(np.clip(t, 0, 1), self.knots, self.degree).toarray()
        values[:, : values.shape[1] - self.count] += values[:, self.count :]
        return values[:, : self.count]

    def coarser(self) -> tuple[Basis, Floats]:
        coarse = replace(self, joints=(*self.joints[:-1:2], 1.0))
        if self.periodic and coarse.count < max(_FEWEST_PERIODIC, self.degree + 1):
            coarse = self
        return coarse, knot_insertion(coarse, self)

    def describe(self, coefficients: Floats) -> dict[str, object]:
        wrapped = coefficients[np.arange(len(self.knots) - self.degree - 1) % self.count]
        return {
            "degree": self.degree,
            "knots": self.knots.tolist(),
            "control_points": wrapped.tolist(),
        }


def knot_insertion(coarse: Splines, fine: Splines) -> Floats:
    """The matrix that gives a spline's control points once `fine`'s further knots are inserted."""
    points, _ = fine.quadrature()
    values = fine.at(points)
    matrix = np.linalg.solve(values.T @ values, values.T @ coarse.at(points))
    return np.where(matrix > 1e-11, matrix, 0)


@dataclass(frozen=True)
class Orthogonal(Basis):
    """Legendre or Chebyshev polynomials Pₖ of 2t − 1.

    With `ends`, the functions are 1 − t, then Pₖ − Pₖ₋₂ for k ≥ 2, then t. Those in the middle
    meet Chaigne and Désidéri's end conditions (eq. 69). Without, no coefficient is an end value.
    """

    family: Literal["legendre", "chebyshev"]
    degree: int
    ends: bool

    @property
    def _series(self) -> Floats:
        """Each function's coefficients in the Pₖ."""
        identity = np.eye(self.count)
        if not self.ends:
            return identity
        first, last = (identity[0] - identity[1]) / 2, (identity[0] + identity[1]) / 2
        return np.column_stack([first, identity[:, 2:] - identity[:, :-2], last])

    def at(self, t: Floats) -> Floats:
        vandermonde = legendre.legvander if self.family == "legendre" else chebyshev.chebvander
        return vandermonde(2 * t - 1, self.degree) @ self._series

    def coarser(self) -> tuple[Basis, Floats]:
        low = _lower_degree(self.degree)
        kept = [*range(low), self.degree if self.ends else low]
        return replace(self, degree=low), np.eye(self.count)[:, kept]

    def describe(self, coefficients: Floats) -> dict[str, object]:
        return {"degree": self.degree, self.family: (self._series @ coefficients).tolist()}
