"""The null spaces of singular equations."""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
from firedrake.petsc import PETSc
from ufl.classes import Expr

from shapeopt.internals.conditions import modes_of
from shapeopt.mesh.topology import Space

NullVectors: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | Sequence[Expr] | None


class NullSpace:
    """Orthonormal null vectors. Those given as expressions follow the shape."""

    def __init__(self, space: Space, given: NullVectors) -> None:
        self._space, self._given = space, given

    def vectors(self) -> list[PETSc.Vec]:
        if self._given is None:
            return []
        vectors: list[PETSc.Vec] = []
        for function in self._functions():
            with function.dat.vec_ro as values:
                vector = values.copy()
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            vectors.append(vector)
        return vectors

    def _functions(self) -> list[fd.Function]:
        if isinstance(self._given, Sequence):
            return [fd.Function(self._space).interpolate(mode) for mode in self._given]
        functions = []
        for field, basis in enumerate(self._given or ()):
            if isinstance(basis, fd.VectorSpaceBasis):
                for mode in modes_of(basis):
                    functions.append(fd.Function(self._space))
                    functions[-1].subfunctions[field].assign(mode)
        return functions

    def petsc(self) -> PETSc.NullSpace:
        return PETSc.NullSpace().create(vectors=self.vectors(), comm=self._space.comm)

    def __bool__(self) -> bool:
        return self._given is not None
