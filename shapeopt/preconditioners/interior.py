"""The mesh behind a boundary, for preconditioners that solve an equation in the volume."""

import firedrake as fd
from firedrake.petsc import PETSc

from shapeopt.arrays import Floats
from shapeopt.preconditioners.support import SurfaceSupport


class Interior:
    """Moves values between the support, which every rank holds, and distributed P1 vectors."""

    def __init__(self, support: SurfaceSupport) -> None:
        volume = support.volume
        assert volume is not None
        self.mesh, self._rows = volume.mesh, volume.rows
        if volume.points is not None:
            # The mesh may have moved on from the shape that the support describes.
            coordinates = fd.Function(volume.mesh.coordinates.function_space())
            coordinates.dat.data_wo[:] = volume.points
            self.mesh = fd.Mesh(coordinates)
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)

    def function(self, values: Floats) -> fd.Function:
        """The P1 function with these values on the support, and zero elsewhere."""
        function = fd.Function(self.space)
        self._rows.scatter(values, function.dat.data)
        return function

    def vector(self, values: Floats) -> PETSc.Vec:
        with self.function(values).dat.vec_ro as vector:
            return vector.copy()

    def trace(self, vector: PETSc.Vec) -> Floats:
        return self._rows.gather(vector.array_r)
