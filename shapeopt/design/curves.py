"""Design spaces made of one basis on each arc of a curve, or on an interval."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats
from shapeopt.design.arcs import Arc, corners_of, locate, split
from shapeopt.design.bases import Basis
from shapeopt.design.control import Control
from shapeopt.design.directions import smoothed_normals
from shapeopt.design.fading import fading
from shapeopt.design.parametric import LinearSpace, block_diagonal, orthonormalising
from shapeopt.design.shape import Shape
from shapeopt.design.spaces import Design, DesignSpace, ReferenceConfiguration, freedom_of
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.closest import ClosestPoints
from shapeopt.geometry.surface import Surface
from shapeopt.parallel import anywhere

# Over this many diameters, the direction of motion turns into a sliding plane.
_FADING = 0.25


@dataclass(frozen=True)
class CurveDesign(Design):
    """A displacement of a boundary in the plane, or a change of a field on it or on an interval.

    It is a function of the arc length on the first shape.

    Args:
        along: The direction of motion: the first shape's smoothed "normal", or a vector. With
            "any", each function has a parameter for each coordinate.
        corners: Whether the displacement may have a kink at each corner of the first shape, which
            it needs to round that corner off.
    """

    along: Literal["normal", "any"] | Sequence[float] | np.ndarray = field(
        default="normal", kw_only=True
    )
    corners: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        along = self.along
        if isinstance(along, str) and along in ("normal", "any"):
            return
        vector = np.asarray(along)
        numeric = vector.shape == (2,) and vector.dtype.kind in "iuf"
        if not (numeric and np.isfinite(vector).all() and vector.any()):
            raise ShapeoptError(
                f'`along` is {along!r}. Give "normal", "any" or a vector like (0, 1).'
            )
        object.__setattr__(self, "along", tuple(map(float, vector)))

    @abstractmethod
    def bases(self, arcs: list[Arc], loose: bool) -> list[Basis]:
        """A basis for each arc of one connected curve. `loose` is a lone arc with two free ends."""

    def space_on(self, control: Control, reference: ReferenceConfiguration) -> DesignSpace:
        name = type(self).__name__
        if control.support.dimension != 1:
            raise ShapeoptError(
                f"{name} is for a boundary in 2D, or a field on an interval. Use FFD here."
            )
        if self.along != "normal" and not isinstance(control, Shape):
            raise ShapeoptError(f"{name}'s `along` is for shapes. With a control, leave it out.")
        return CurveSpace(self, control, reference)


class CurveSpace(LinearSpace):
    """The parameters go arc by arc and function by function. Arcs share those of a common end."""

    def __init__(
        self, design: CurveDesign, control: Control, reference: ReferenceConfiguration
    ) -> None:
        self._design, self._is_shape = design, isinstance(control, Shape)
        self._curve, freedom = _first_curve(control, reference)
        held = (freedom != np.eye(freedom.shape[1])).any(axis=(1, 2))
        self._arcs = split(self._curve, held | (design.corners & corners_of(self._curve)))
        self._bases = self._choose_bases(held)
        self.slides = self._is_shape and design.along == "any"

        if self.slides or not self._is_shape:
            self._end_freedom, directions = freedom, freedom_of(control)
            self._first_directions = freedom
        else:
            self._end_freedom = np.any(freedom, axis=(1, 2), keepdims=True) * 1.0
            self._first_directions = _directions(self._curve, freedom, design.along)
            weights = ClosestPoints(self._curve).interpolation(reference.origins)
            directions = freedom_of(control) @ (weights @ self._first_directions[..., 0])[..., None]
        self._components = directions.shape[2]

        origins = _in_plane(reference.origins)
        numbers, t = (
            locate(self._curve, self._arcs, origins) if len(origins) else (origins[:, 0],) * 2
        )
        blocks = [sp.csr_array(basis.at(t[numbers == k])) for k, basis in enumerate(self._bases)]
        values = sp.block_diag(blocks, format="csr")[np.argsort(numbers, kind="stable").argsort()]
        self._assembly = self._assembled(self._bases)
        matrix = block_diagonal(directions) @ self._by_component(values) @ self._assembly
        super().__init__(control, reference, matrix)

    def _choose_bases(self, held: Bools) -> list[Basis]:
        chosen: dict[int, Basis] = {}
        for piece in {arc.piece for arc in self._arcs}:
            ours = {k: arc for k, arc in enumerate(self._arcs) if arc.piece == piece}
            arcs = list(ours.values())
            ends = arcs[0].vertices[[0, -1]]
            loose = len(arcs) == 1 and ends[0] != ends[1] and not held[ends].any()
            chosen.update(zip(ours, self._design.bases(arcs, loose), strict=True))
        return [chosen[k] for k in range(len(chosen))]

    def _by_component(self, matrix: sp.sparray | Floats) -> sp.csr_array:
        return sp.kron(sp.csr_array(matrix), sp.eye_array(self._components), format="csr")

    def _assembled(self, bases: list[Basis]) -> sp.csr_array:
        """The matrix from parameters to every arc's coefficients."""
        numbers: dict[Hashable, int] = {}
        columns, axes = [], []
        for k, (arc, basis) in enumerate(zip(self._arcs, bases, strict=True)):
            ends = {} if basis.periodic else {0: arc.vertices[0], basis.count - 1: arc.vertices[-1]}
            for function in range(basis.count):
                key = ends.get(function, (k, function))
                if key not in numbers:
                    numbers[key] = len(numbers)
                    free = function not in ends
                    axes.append(np.eye(self._components) if free else _axes(self._end_freedom[key]))
                columns.append(numbers[key])
        sharing = sp.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))
        closing = sp.block_diag([_closing(*pair) for pair in zip(self._arcs, bases, strict=True)])
        matrix = self._by_component(closing @ sharing) @ sp.block_diag(axes, format="csr")
        return matrix[:, np.flatnonzero(abs(matrix).sum(axis=0))]

    def unit_modes(self, x: Floats) -> Floats:
        return self._unit_modes

    @cached_property
    def _unit_modes(self) -> Floats:
        pairs = zip(self._arcs, self._bases, strict=True)
        samples = sp.block_diag([np.sqrt(a.length) * b.weighted_samples() for a, b in pairs])
        return orthonormalising((self._by_component(samples) @ self._assembly).toarray())

    def roughness(self) -> Floats:
        """∫ f′², so that with more parameters than vertices the curve is smooth between those."""
        slopes = []
        for arc, basis in zip(self._arcs, self._bases, strict=True):
            t = np.union1d(basis.quadrature()[0], [0, 1])
            slopes.append(np.diff(basis.at(t), axis=0) / np.sqrt(arc.length * np.diff(t))[:, None])
        samples = self._by_component(sp.block_diag(slopes)) @ self._assembly @ self._unit_modes
        matrix = samples.T @ samples
        return matrix / max(np.linalg.eigvalsh(matrix)[-1], 1 / self._curve.areas.sum() ** 2)

    def embeddings(self) -> list[Floats]:
        return self._embeddings

    @cached_property
    def _embeddings(self) -> list[Floats]:
        result: list[Floats] = []
        bases, fine = self._bases, self._assembly
        while True:
            coarser = [basis.coarser() for basis in bases]
            bases = [basis for basis, _ in coarser]
            coarse = self._assembled(bases)
            if not 0 < coarse.shape[1] < fine.shape[1]:
                return result
            raised = self._by_component(sp.block_diag([matrix for _, matrix in coarser])) @ coarse
            result.append(np.linalg.solve((fine.T @ fine).toarray(), (fine.T @ raised).toarray()))
            fine = coarse

    def describe(self, x: Floats) -> dict[str, object]:
        coefficients = (self._assembly @ x).reshape(-1, self._components)
        parts = np.split(coefficients, np.cumsum([basis.count for basis in self._bases])[:-1])
        arcs: list[dict[str, object]] = []
        for arc, basis, part in zip(self._arcs, self._bases, parts, strict=True):
            arcs.append({"change": basis.describe(part)})
            if self._is_shape:
                moves = self._first_directions[arc.vertices] @ (basis.at(arc.t) @ part)[..., None]
                arcs[-1] |= _fitted(basis, arc.t, self._curve.points[arc.vertices] + moves[..., 0])
        return {"design": repr(self._design), "arcs": arcs}


def _first_curve(control: Control, reference: ReferenceConfiguration) -> tuple[Surface, Floats]:
    """The curve with its vertices' freedom. An interval becomes one segment in the plane."""
    if reference.first is not None:
        assert reference.first_freedom is not None
        return reference.first, reference.first_freedom
    assert reference.first_box is not None
    support, ends = control.support, reference.first_box
    held = support.points[support.fixed, 0]
    free = [
        not anywhere(support.comm, (abs(held - end) < 1e-9 * np.ptp(ends)).any()) for end in ends
    ]
    freedom = np.array(free)[:, None, None] * np.eye(control.start.shape[1])
    return Surface(_in_plane(ends), np.array([[0, 1]])), freedom


def _closing(arc: Arc, basis: Basis) -> sp.csr_array:
    """Around a loop, one of the last coefficients follows from the slope's being continuous."""
    matrix = np.eye(basis.count)
    if arc.loop and not basis.periodic and basis.count > 2:
        jumps = basis.slope_jumps()
        tied = max(k for k in range(1, basis.count - 1) if abs(jumps[k]) > 1e-3)
        matrix[tied] -= jumps / jumps[tied]
    return sp.csr_array(matrix)


def _in_plane(points: Floats) -> Floats:
    return np.pad(points, [(0, 0), (0, 2 - points.shape[1])])


def _axes(projector: Floats) -> Floats:
    """Orthonormal columns that span the projector's range."""
    if np.array_equal(projector, np.eye(len(projector))):
        return projector
    values, vectors = np.linalg.eigh(projector)
    axes = vectors[:, values > 0.5]
    return axes * np.sign(np.sqrt(np.arange(1, len(axes) + 1)) @ axes)


def _directions(
    curve: Surface, freedom: Floats, along: Literal["normal", "any"] | Sequence[float] | np.ndarray
) -> Floats:
    """A unit vector at each vertex, as a column."""
    diameter = curve.diameters.max()
    if isinstance(along, str):
        vectors = smoothed_normals(curve)
    else:
        vectors = np.tile(np.divide(along, np.linalg.norm(along)), (len(curve.points), 1))
    planes = (np.eye(2) - freedom) * np.any(freedom, axis=(1, 2), keepdims=True)
    turns = fading(curve.points, curve.points, planes, curve.edges[:0], _FADING * diameter)
    return turns @ vectors[..., None]


def _fitted(basis: Basis, t: Floats, points: Floats) -> dict[str, object]:
    """The points, and the curve of this basis that is nearest them, through the same ends."""
    nodes, _ = basis.quadrature()
    dense = np.union1d(t, nodes)
    weights = np.sqrt(np.gradient(dense))
    weights[[0, -1]] *= 1 if basis.periodic else 1e5
    targets = np.column_stack([np.interp(dense, t, x) for x in points.T])
    fit = np.linalg.lstsq(weights[:, None] * basis.at(dense), weights[:, None] * targets, 1e-15)[0]
    deviation = np.linalg.norm(basis.at(t) @ fit - points, axis=1).max()
    return {"curve": basis.describe(fit), "deviation": deviation, "points": points.tolist()}
