"""The set of vertices that a design lives on, as preconditioners see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import splu

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.surface import Surface

if TYPE_CHECKING:
    from firedrake import MeshGeometry

    from shapeopt.mesh.skeleton import SharedRows


@dataclass(frozen=True)
class Volume:
    """The mesh behind a boundary.

    Attributes:
        rows: Where the boundary's vertices are among the mesh's.
        points: For a mesh that moves, where its owned vertices were when the support was made.
    """

    mesh: "MeshGeometry"
    rows: "SharedRows"
    points: Floats | None = None


class Support(ABC):
    """Vertices, with one row of each array for each that this rank holds.

    Attributes:
        comm: The ranks over which the vertices are spread. Every rank holds all of a boundary.
        dimension: 1 for a curve, 2 for a surface or a plane mesh, 3 for a solid mesh.
        measures: The lumped mass matrix.
        edges: Pairs of neighbours, in the global numbering.
        keys: Numbers for the vertices that do not depend on the partition.
        diameters: The diameter of each vertex's connected piece; `diameter` is the largest.
        fixed: The vertices whose values cannot change.
    """

    comm: MPI.Comm
    dimension: int
    points: Floats
    measures: Floats
    edges: Ints
    keys: Ints
    diameters: Floats
    diameter: float
    fixed: Bools
    normals: Floats | None = None

    def with_fixed(self, fixed: Bools) -> Self:
        changed = copy(self)
        changed.fixed = fixed
        return changed

    @abstractmethod
    def screened_solver(self, masses: Floats) -> Callable[[Floats], Floats]:
        """The inverse of diag(masses) plus the P1 stiffness matrix, zero at fixed vertices."""


class SurfaceSupport(Support):
    """A boundary. `volume` leads to the mesh behind it, for operators that solve there."""

    def __init__(self, surface: Surface, fixed: Bools, volume: Volume | None = None) -> None:
        self.surface, self.fixed, self.volume = surface, fixed, volume
        self.comm, self.dimension = MPI.COMM_SELF, surface.dimension
        self.points, self.measures, self.edges = surface.points, surface.measures, surface.edges
        self.normals, self.diameters = surface.normals, surface.diameters
        self.diameter = float(self.diameters.max())
        self.keys = np.arange(len(self.points))

    def screened_solver(self, masses: Floats) -> "SparseInverse":
        return SparseInverse(self.surface.stiffness() + sp.diags_array(masses), self.fixed)


class SparseInverse:
    """The inverse of a sparse matrix without its fixed rows and columns."""

    def __init__(self, matrix: sp.sparray, fixed: Bools) -> None:
        self.matrix = matrix
        self._movable = np.flatnonzero(~fixed)
        self._factors = splu(sp.csc_array(matrix[self._movable][:, self._movable]))

    def __call__(self, dual: Floats) -> Floats:
        result = np.zeros(dual.shape)
        if len(self._movable):
            result[self._movable] = self._factors.solve(dual[self._movable])
        return result
