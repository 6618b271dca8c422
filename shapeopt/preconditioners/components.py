"""Operators on vector fields, made from operators on scalar ones."""

from collections.abc import Callable

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.preconditioners.support import Support

# Maps derivatives to directions. The first index of both counts the vertices of a support.
Operator = Callable[[Floats], Floats]


class ComponentWise:
    def __init__(self, scalar: Operator) -> None:
        self.scalar = scalar

    def __call__(self, duals: Floats) -> Floats:
        columns = duals.reshape(len(duals), duals.shape[1] * duals.shape[2])
        return self.scalar(columns).reshape(duals.shape)

    def __repr__(self) -> str:
        return repr(self.scalar)


class SlidingOperator:
    """Σ e Bₑ eᵀ over the axes e of a frame, where Bₑ is zero at vertices that cannot move along e.

    The component across a plane then fades smoothly towards it. Planes that are not at right
    angles share no frame, and their frames are averaged.
    """

    def __init__(
        self, build: Callable[[Support], Operator], support: Support, freedom: Floats
    ) -> None:
        frames = _frames(freedom)
        built: dict[bytes, Operator] = {}
        self._terms = []
        for axis in np.concatenate(frames):
            fixed = np.linalg.norm(freedom @ axis - axis, axis=1) > 1e-3
            if not fixed.all():
                if fixed.tobytes() not in built:
                    built[fixed.tobytes()] = build(support.with_fixed(fixed))
                self._terms.append((axis / np.sqrt(len(frames)), built[fixed.tobytes()]))

    def __call__(self, duals: Floats) -> Floats:
        result = np.zeros_like(duals)
        for axis, operator in self._terms:
            result += axis[:, None] * operator(np.einsum("j,ijk->ik", axis, duals))[:, None]
        return result

    def __repr__(self) -> str:
        return repr(self._terms[0][1])


def _frames(freedom: Floats) -> list[Floats]:
    ranks = np.rint(np.trace(freedom, axis1=1, axis2=2))
    partial = freedom[(ranks > 0) & (ranks < freedom.shape[1])]
    kinds = partial[np.unique(np.round(partial, 3) + 0.0, axis=0, return_index=True)[1]]
    common = np.linalg.eigh(np.tensordot(np.sqrt(2 + np.arange(len(kinds))), kinds, 1))[1].T
    turned = common @ kinds @ common.T
    if np.allclose(turned, turned * np.eye(len(common)), atol=1e-4):
        return [common]
    return [np.linalg.eigh(kind)[1].T for kind in kinds]
