"""Points that stay where they are in space, and the cells that hold them as a mesh moves."""

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from shapeopt.arrays import Floats
from shapeopt.errors import SolveError
from shapeopt.parallel import anywhere, total

# How far outside its cell a point may be, in cell sizes. One on a curved wall misses the facets.
_ROUNDING, _BESIDE_A_WALL = 1e-8, 0.1


class Sensors:
    """All such points of one mesh, which are located together once for each shape.

    Attributes:
        space: The functions with one value for each point, where they were last located.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._mesh = mesh
        self._numbers: dict[tuple[float, ...], int] = {}
        self._leeway: Floats = np.zeros(0)
        self._located_on: Floats | None = None

    @staticmethod
    def of(mesh: fd.MeshGeometry) -> "Sensors":
        # Kept on the mesh, since a weak reference would die at another time on each rank.
        if not hasattr(mesh, "shapeopt_sensors"):
            mesh.shapeopt_sensors = Sensors(mesh)
        return mesh.shapeopt_sensors

    def add(self, point: Floats) -> int:
        """The point's number. Every rank must add the same points."""
        return self._numbers.setdefault(tuple(point.tolist()), len(self._numbers))

    def locate(self) -> None:
        """Find the cells again, if the mesh has moved or there are new points."""
        mesh, known = self._mesh, len(self._leeway)
        vertices = mesh.coordinates.dat.data_ro
        same = self._located_on is not None and np.array_equal(vertices, self._located_on)
        if known == len(self._numbers) and not anywhere(mesh.comm, not same):
            return
        cloud = fd.VertexOnlyMesh(mesh, list(self._numbers), missing_points_behaviour="ignore")
        self.space, self._located_on = fd.FunctionSpace(cloud, "DG", 0), vertices.copy()
        points, places = (
            function.dat.data_ro.reshape(-1, mesh.geometric_dimension)
            for function in (cloud.coordinates, cloud.reference_coordinates)
        )
        self._owned = np.array([self._numbers[tuple(p)] for p in points.tolist()], int)
        cell = mesh.coordinates.function_space().finat_element.cell
        distances = self._gathered(np.array([cell.distance_to_point_l1(p) for p in places]))
        distances[self._gathered(np.ones(len(points))) == 0] = np.inf
        new = np.where(distances[known:] > _ROUNDING, _BESIDE_A_WALL, _ROUNDING)
        self._leeway = np.concatenate([self._leeway, new])
        self._inside = distances <= self._leeway

    def _gathered(self, owned: Floats) -> Floats:
        values = np.zeros(len(self._numbers))
        values[self._owned] = owned
        return total(self._mesh.comm, values)

    def require_inside(self, number: int) -> None:
        if not self._inside[number]:
            place = ", ".join(f"{x:g}" for x in list(self._numbers)[number])
            raise SolveError(
                f"the point ({place}) is outside the mesh. Choose a point inside the shape, or on "
                "a boundary that is fixed"
            )

    def values(self, expression: Expr) -> Floats:
        """A scalar at each point, on every rank."""
        return self._gathered(fd.assemble(fd.interpolate(expression, self.space)).dat.data_ro)

    def selector(self, number: int) -> fd.Cofunction:
        """Takes one point's value from a function in `space`."""
        weights = fd.Cofunction(self.space.dual())
        weights.dat.data_wo[:] = self._owned == number
        return weights
