"""What the linear models of flow along a thin wall share."""

import firedrake as fd
import ufl
from ufl.classes import Expr

import shapeopt as so
from shapeopt.mesh.tags import Boundary
from shapeopt.problem.measures import boundary_tags
from shapeopt.problem.state import State
from shapeopt.solvers.acoustics import Acoustics

# The largest mean of n_x² on a boundary that counts as lying along the stream.
_STEEPEST = 0.1
_BLUNTEST = 0.05


class ThinWallFlow(State):
    """Small disturbances of the stream ρ₀ = u₀ = 1 along x, made by a wall that stays in place.

    Its attributes are listed under `LinearizedEuler`.
    """

    pressure: Expr
    velocity: Expr

    def _set_boundaries(
        self, mesh: fd.MeshGeometry, mach: float, wall: Boundary, farfield: Boundary
    ) -> None:
        walls, far = _numbers(mesh, wall, "wall"), _numbers(mesh, farfield, "farfield")
        if mesh.geometric_dimension not in (2, 3):
            raise so.ShapeoptError("Flow along a wall needs a 2D or 3D mesh. Give one of those.")
        if both := set(walls) & set(far):
            raise so.ShapeoptError(
                f"The boundary {min(both)} is in both `wall` and `farfield`. Take it out of one."
            )
        self.mach, self._acoustics = mach, Acoustics(mesh, mach)
        self.shape = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="shape")
        self._slope = self._acoustics.slope(self.shape)
        self._ds = fd.ds(domain=mesh, degree=4)
        self._wall, self._far = self._ds(walls, degree=4), self._ds(far, degree=4)
        self._require_stream_along_walls()

    def _require_stream_along_walls(self) -> None:
        # One form for each boundary serves all its integrals.
        share = fd.Constant(0.0)
        density = 1 + share * (self._acoustics.normal[0] ** 2 - 1)

        def integrals(measure: ufl.Measure) -> list[float]:
            return [fd.assemble(density * measure) for _ in map(share.assign, (0.0, 1.0))]

        wall, far, whole = map(integrals, (self._wall, self._far, self._ds))
        if not wall[0]:
            raise so.ShapeoptError(
                "The wall is not on the mesh's boundary. Cut the body out, as a thin hole."
            )
        if wall[1] > _STEEPEST * wall[0]:
            raise so.ShapeoptError(
                "The wall does not lie along the stream, which flows along x. Check `wall`, turn "
                "the mesh, or use the model Euler for a thick body."
            )
        rest = [whole[k] - wall[k] - far[k] for k in range(2)]
        # The blunt ends of a thin body may face the stream.
        if rest[1] > 0.01 * rest[0] + _BLUNTEST * min(wall[0], far[0]):
            raise so.ShapeoptError(
                "A boundary that faces the stream is in neither `wall` nor `farfield`, which makes "
                "it a solid wall. Add the inflow and the outflow to `farfield`."
            )

    def _boundary_terms(self, waves: Expr, tests: Expr) -> ufl.Form:
        """Every boundary is solid, except that the far field is open and the wall transpires."""
        system = self._acoustics
        solid = system.wall(waves, tests, 0)
        transpiration = system.wall(fd.zero(waves.ufl_shape), tests, self._slope)
        open_ = system.far_field(waves, tests) - solid
        return solid * self._ds + transpiration * self._wall + open_ * self._far

    def _set_forces(self, wall_pressure: Expr) -> None:
        upward = self._acoustics.normal[self._acoustics.dimension - 1]
        self.density = fd.Constant(self.mach**2) * self.pressure
        self.lift = so.Integral(wall_pressure * upward * self._wall, "lift")
        self.wave_drag = so.Integral(wall_pressure * self._slope * self._wall, "wave drag")

    def _upwind_pressure(self, waves: Expr) -> Expr:
        """The pressure in the wall's flux. It feels a zigzag wall, which the field averages out."""
        return self.pressure + self._acoustics.leak(waves, self._slope) / self._acoustics.beta

    def fields(self, mesh: fd.MeshGeometry) -> dict[str, Expr]:
        if mesh is not self._acoustics.mesh:
            return {}
        return {"pressure": self.pressure, "velocity": self.velocity}


def _numbers(mesh: fd.MeshGeometry, boundary: Boundary, name: str) -> tuple[int, ...]:
    numbers = boundary_tags(mesh, boundary)
    if numbers == "on_boundary" or not numbers:
        raise so.ShapeoptError(
            f"`{name}` is {boundary!r}, but the flow needs both a wall and a far field. Give the "
            "names or numbers of its boundaries."
        )
    return numbers
