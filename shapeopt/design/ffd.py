"""Free-form deformation: a lattice of control points in a box (Sederberg and Parry)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.design.bases import Basis, Bernstein, Splines
from shapeopt.design.control import Control
from shapeopt.design.fading import fading
from shapeopt.design.parametric import LinearSpace, block_diagonal, orthonormalising
from shapeopt.design.shape import Shape
from shapeopt.design.spaces import Design, DesignSpace, ReferenceConfiguration, freedom_of
from shapeopt.design.splines import HIGHEST_BERNSTEIN_DEGREE
from shapeopt.errors import ShapeoptError, require_count
from shapeopt.parallel import anywhere

# Fractions of the box's longest side: the least thickness of a default box, and the distance over
# which the motion fades towards held vertices that no face of the box holds.
_THINNEST, _FADING = 0.02, 0.3
_ON_FACE = 1e-7


@dataclass(frozen=True)
class FFD(Design):
    """Free-form deformation by a lattice of control points in a box (Sederberg and Parry).

    The displacement, or the change of a field, is Σ xᵢⱼₖ bᵢ(s) bⱼ(t) bₖ(u). Control points on a
    face that fixed vertices lie on, or that the boundary passes through, stay. Towards other fixed
    vertices the motion fades out.

    Args:
        shape: The number of control points along each axis.
        box: The lowest and the highest corner. By default the box just holds the free boundary.
        degree: The degree of the B-splines b. By default they are Bernstein polynomials.
    """

    shape: Sequence[int] | Ints
    box: Sequence[Sequence[float] | np.ndarray] | np.ndarray | None = None
    degree: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.shape, list | tuple | np.ndarray) or not 0 < len(self.shape) < 4:
            raise ShapeoptError(
                f"FFD's shape is {self.shape!r}. Give a count for each axis, such as (8, 8)."
            )
        for count in self.shape:
            require_count("A count in FFD's shape", count, least=2)
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        if self.degree is not None:
            require_count("FFD's degree", self.degree, least=1)
        elif sum(self.shape) - len(self.shape) > HIGHEST_BERNSTEIN_DEGREE:
            raise ShapeoptError(
                f"FFD's shape {self.shape} is too large for Bernstein polynomials, whose rounding "
                "errors would swamp the control points. Give degree=3, for B-splines."
            )
        if self.box is not None:
            object.__setattr__(self, "box", _checked_box(self.box, len(self.shape)))

    def space_on(self, control: Control, reference: ReferenceConfiguration) -> DesignSpace:
        dimension = reference.origins.shape[1]
        if len(self.shape) != dimension:
            raise ShapeoptError(
                f"FFD's shape is {self.shape}, and the mesh is in {dimension}D. Give one count for "
                "each axis."
            )
        return LatticeSpace(self, control, reference)


def _checked_box(box: object, dimension: int) -> tuple[tuple[float, ...], ...]:
    complaint = ShapeoptError(
        f"FFD's box is {box!r}. Give its lowest and its highest corner, each with {dimension} "
        "coordinates."
    )
    try:
        corners = np.array(box, float)
    except (TypeError, ValueError) as error:
        raise complaint from error
    if corners.shape != (2, dimension) or not np.isfinite(corners).all():
        raise complaint
    if not (corners[0] < corners[1]).all():
        raise complaint
    return tuple(map(tuple, corners.tolist()))


class LatticeSpace(LinearSpace):
    """The parameters go component by component, then through the lattice in C order."""

    def __init__(self, design: FFD, control: Control, reference: ReferenceConfiguration) -> None:
        self._design, self._is_shape = design, isinstance(control, Shape)
        self.slides = self._is_shape
        self._box = _default_box(reference) if design.box is None else np.array(design.box)
        self._bases: list[Basis] = [
            Bernstein(count - 1) if design.degree is None else Splines.uniform(count, design.degree)
            for count in design.shape
        ]
        points, held, edges = self._first_vertices(control, reference)
        comm, places = control.support.comm, self._places(points)
        # Indexed by component, axis and side.
        self._frozen = np.zeros((held.shape[1], places.shape[1], 2), bool)
        for component, frozen in enumerate(self._frozen):
            wholly = held[:, component, component] > 1 - 1e-9
            covered = _freeze(frozen, places, wholly, self._is_shape, comm)
            held[covered, component] = held[covered, :, component] = 0
        if comm.size > 1:
            ours = held.any(axis=(1, 2))
            points, held = (np.concatenate(comm.allgather(part[ours])) for part in (points, held))
        reach = _FADING * np.ptp(self._box, axis=0).max()
        blocks = freedom_of(control) @ fading(reference.origins, points, held, edges, reach)

        places = np.clip(self._places(reference.origins), 0, 1)
        factors = [basis.at(t) for basis, t in zip(self._bases, places.T, strict=True)]
        columns = []
        for component, kept in enumerate(self._movable(self._bases)):
            values = reduce(_row_products, [f[:, k] for f, k in zip(factors, kept, strict=True)])
            columns.append(block_diagonal(blocks[..., [component]]) @ sp.csr_array(values))
        super().__init__(control, reference, sp.hstack(columns))

    @staticmethod
    def _first_vertices(
        control: Control, reference: ReferenceConfiguration
    ) -> tuple[Floats, Floats, Ints]:
        """Points, projectors onto what they cannot do, and edges."""
        identity = np.eye(control.start.shape[1])
        if reference.first is None:
            return reference.origins, identity - freedom_of(control), np.zeros((0, 2), int)
        assert reference.first_freedom is not None
        edges = reference.first.edges[: None if reference.first.dimension > 1 else 0]
        return reference.first.points, identity - reference.first_freedom, edges

    def _places(self, points: Floats) -> Floats:
        return (points - self._box[0]) / (self._box[1] - self._box[0])

    def _movable(self, bases: list[Basis]) -> list[list[slice]]:
        """For each component and axis, the layers of control points that may move."""
        return [
            [
                slice(int(low), b.count - int(high))
                for b, (low, high) in zip(bases, frozen, strict=True)
            ]
            for frozen in self._frozen
        ]

    def unit_modes(self, x: Floats) -> Floats:
        return self._unit_modes

    @cached_property
    def _unit_modes(self) -> Floats:
        samples = [basis.weighted_samples() for basis in self._bases]
        return _tensor_products(
            [orthonormalising(s[:, k]) for s, k in zip(samples, kept, strict=True)]
            for kept in self._movable(self._bases)
        )

    def embeddings(self) -> list[Floats]:
        result: list[Floats] = []
        bases = self._bases
        while True:
            coarser = [basis.coarser() for basis in bases]
            fine, bases = self._movable(bases), [basis for basis, _ in coarser]
            matrix = _tensor_products(
                [m[r, c] for (_, m), r, c in zip(coarser, rows, columns, strict=True)]
                for rows, columns in zip(fine, self._movable(bases), strict=True)
            )
            if not 0 < matrix.shape[1] < matrix.shape[0]:
                return result
            result.append(matrix)

    def describe(self, x: Floats) -> dict[str, object]:
        changes = np.zeros((len(self._frozen), *self._design.shape))
        movable = np.zeros(changes.shape, bool)
        for mask, kept in zip(movable, self._movable(self._bases), strict=True):
            mask[tuple(kept)] = True
        changes[movable] = x
        changes = np.moveaxis(changes, 0, -1)
        axes = [basis.describe(np.zeros(basis.count)) for basis in self._bases]
        content = {
            "design": repr(self._design),
            "box": self._box.tolist(),
            "degrees": [axis["degree"] for axis in axes],
            "knots": [axis["knots"] for axis in axes],
            "changes": changes.tolist(),
        }
        if self._is_shape:
            means = [np.convolve(a["knots"][1:-1], np.ones(a["degree"]), "valid") for a in axes]
            places = np.stack(np.meshgrid(*means, indexing="ij"), axis=-1) / content["degrees"]
            first = self._box[0] + places * (self._box[1] - self._box[0])
            content["control_points"] = (first + changes).tolist()
        return content


def _default_box(reference: ReferenceConfiguration) -> Floats:
    assert reference.first_box is not None
    sides = np.ptp(reference.first_box, axis=0)
    margins = np.maximum(_THINNEST * sides.max() - sides, 0) / 2
    return reference.first_box + np.array([-margins, margins])


def _freeze(frozen: Bools, places: Floats, held: Bools, by_choice: bool, comm: MPI.Comm) -> Bools:
    """Mark the faces whose control points stay, and return the vertices that they hold.

    A face stays if the vertices pass through it, or if it holds some that must stay and no others.
    """
    gaps = np.stack([places, 1 - places], axis=-1)
    covered = np.zeros(len(places), bool)
    faces = list(np.ndindex(frozen.shape))
    for face in faces:
        if anywhere(comm, (gaps[:, *face] < -_ON_FACE).any()):
            frozen[face] = True
            covered |= gaps[:, *face] < _ON_FACE
    # Fuller faces first. The order must not depend on the mesh, so a field has none.
    for face in sorted(faces, key=lambda face: -by_choice * (gaps[:, *face] < _ON_FACE).sum()):
        on_face = gaps[:, *face] < _ON_FACE
        needed = anywhere(comm, (on_face & ~covered).any())
        if needed and not anywhere(comm, (on_face & ~held & ~covered).any()):
            frozen[face] = True
            covered |= on_face
    return covered


def _row_products(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def _tensor_products(factors: Iterable[list[Floats]]) -> Floats:
    """The block-diagonal matrix with one Kronecker product for each component."""
    return sp.block_diag([reduce(np.kron, matrices) for matrices in factors]).toarray()
