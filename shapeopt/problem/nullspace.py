"""The null spaces of singular equations."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from shapeopt.internals.conditions import modes_of


class NullSpace:
    """Orthonormal null vectors. Those given as expressions follow the shape."""

    def __init__(self, space: Any, given: Any) -> None:
        self._space, self._given = space, given

    def vectors(self) -> list[Any]:
        if self._given is None:
            return []
        vectors: list[Any] = []
        for function in self._functions():
            with function.dat.vec_ro as values:
                vector = values.copy()
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            vectors.append(vector)
        return vectors

    def _functions(self) -> list[Any]:
        if isinstance(self._given, Sequence):
            return [fd.Function(self._space).interpolate(mode) for mode in self._given]
        functions = []
        for field, basis in enumerate(self._given):
            if isinstance(basis, fd.VectorSpaceBasis):
                for mode in modes_of(basis):
                    functions.append(fd.Function(self._space))
                    functions[-1].subfunctions[field].assign(mode)
        return functions

    def petsc(self) -> Any:
        return PETSc.NullSpace().create(vectors=self.vectors(), comm=self._space.comm)

    def __bool__(self) -> bool:
        return self._given is not None


def rigid_motions(mesh: Any) -> list[Any]:
    """The translations and rotations, as expressions."""
    x, axes = fd.SpatialCoordinate(mesh), np.eye(mesh.geometric_dimension)
    moves = [fd.Constant(axis) for axis in axes]
    return moves + [
        x[i] * moves[j] - x[j] * moves[i] for i in range(len(axes)) for j in range(i + 1, len(axes))
    ]
