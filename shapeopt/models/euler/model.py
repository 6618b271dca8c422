"""The Euler equations as a state, with the force coefficients."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

import shapeopt as so
from shapeopt.errors import require_number
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import Boundary, as_list, require_mesh
from shapeopt.mesh.topology import Topology
from shapeopt.models.euler import boundaries
from shapeopt.models.euler.gas import Gas, joined
from shapeopt.models.euler.pseudo_time import PseudoTime
from shapeopt.models.euler.scheme import cell_terms
from shapeopt.models.inputs import Quantity, expression
from shapeopt.problem.measures import boundary_measure
from shapeopt.problem.state import State

_ROLES = ("wall", "farfield", "symmetry", "inlet", "outlet")


class Euler(State):
    """The Euler equations ∇·F(U) = 0 for a perfect gas, on P1 elements in U = (ρ, ρu, ρE).

    The free stream has density 1 and speed of sound 1. It runs along x, turned by `angle` degrees
    towards the last axis, which is y in 2D and z in 3D. Each part of the boundary needs one role.

    Args:
        mesh: A 2D or 3D mesh.
        mach: The stream's Mach number. A `Constant` may be changed between solves.
        angle: The angle of attack in degrees, which may also be a `Constant`.
        wall: Slip walls. The forces are taken on these.
        farfield: The boundaries where waves leave, and the free stream enters.
        symmetry: Slip walls that bear no force.
        inlet: Boundaries that have the free stream's total pressure, total enthalpy and direction,
            or all of its state if it is supersonic.
        outlet: Boundaries that have a given pressure where the flow is subsonic.
        outlet_pressure: That pressure, as a multiple of the free stream's.
        reference_area: The area that divides the forces, to give their coefficients.
        reference_length: The length that also divides the moment.
        moment_centre: The point about which the moment is taken. By default it is a quarter of the
            reference length along x.
        gamma: The ratio of specific heats.
        dissipation: A factor on the shock viscosity.
        solver_parameters: PETSc options for the linear systems, on top of the model's own.

    Attributes:
        density: The density ρ, as a UFL expression.
        velocity: The velocity u, as a UFL expression.
        pressure: The pressure, as a UFL expression.
        mach_number: The local Mach number, as a UFL expression.
        pressure_coefficient: The pressure less the free stream's, over ½ M², as a UFL expression.
        lift: The lift coefficient, as a functional.
        drag: The drag coefficient, as a functional.
        moment: The moment coefficient, which is positive nose up, as a functional.
        shape: The wall's displacement into the fluid along its vertex normals, a P1 function. As a
            `control` it acts by transpiration, and the mesh stays (Courty and Dervieux, 6.2).
        displacement: The same as a vector, in UFL.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        mach: float | fd.Constant,
        angle: float | fd.Constant = 0.0,
        wall: Boundary | None = (),
        farfield: Boundary | None = (),
        *,
        symmetry: Boundary | None = (),
        inlet: Boundary | None = (),
        outlet: Boundary | None = (),
        outlet_pressure: float | fd.Constant = 1.0,
        reference_area: float | fd.Constant = 1.0,
        reference_length: float | fd.Constant = 1.0,
        moment_centre: Quantity | None = None,
        gamma: float | fd.Constant = 1.4,
        dissipation: float | fd.Constant = 1.0,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        dimension = _dimension(mesh)
        mach, angle = _constant("mach", mach, above=0), _constant("angle", angle)
        gamma = _constant("gamma", gamma, above=1)
        dissipation = _constant("dissipation", dissipation, least=0)
        outlet_pressure = _constant("outlet_pressure", outlet_pressure, above=0)
        area = _constant("reference_area", reference_area, above=0)
        length = _constant("reference_length", reference_length, above=0)
        if moment_centre is None:
            moment_centre = np.eye(dimension)[0] * float(length) / 4
        given = zip(_ROLES, (wall, farfield, symmetry, inlet, outlet), strict=True)
        roles = {role: [] if part is None else as_list(part) for role, part in given}
        skeleton = Skeleton(Topology(mesh))
        boundaries.require_one_condition_each(skeleton, roles)
        if not (roles["farfield"] or (roles["inlet"] and roles["outlet"])):
            raise so.ShapeoptError(
                "The flow has no way in and out. Give a farfield, or an inlet and an outlet."
            )

        space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=dimension + 2)
        conserved, test = fd.Function(space, name="flow"), fd.TestFunction(space)
        cos, sin = ufl.cos(angle * np.pi / 180), ufl.sin(angle * np.pi / 180)
        across = [0] * (dimension - 2)
        downstream, up = ufl.as_vector([cos, *across, sin]), ufl.as_vector([-sin, *across, cos])
        gas, stream = Gas(conserved, gamma), Gas.of(1, mach * downstream, 1 / gamma, gamma)
        self.density, self.velocity, self.pressure = gas.density, gas.velocity, gas.pressure
        self.mach_number = ufl.sqrt(2 * gas.kinetic / gas.sound_squared)
        self.pressure_coefficient = (gas.pressure - 1 / gamma) / (mach**2 / 2)

        self.shape = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="shape")
        directions = boundaries.wall_directions(skeleton, roles["wall"], roles["symmetry"])
        self.displacement, normal = self.shape * directions, fd.FacetNormal(mesh)
        displaced = boundaries.displaced_normal(self.displacement, normal)
        fluxes = {
            "wall": boundaries.wall_flux(gas, normal, displaced),
            "symmetry": joined(0, gas.pressure * normal, 0),
            "farfield": boundaries.farfield_flux(gas, stream, normal),
            "inlet": boundaries.inlet_flux(gas, stream, downstream, normal),
            "outlet": boundaries.outlet_flux(gas, outlet_pressure / gamma, normal),
        }
        if float(mach) >= 1:
            fluxes["inlet"] = fluxes["farfield"]
        measures = {role: boundary_measure(mesh, on)(degree=2) for role, on in roles.items() if on}
        blur = fd.Constant(0.0)
        residual = cell_terms(gas, test, mesh, dissipation, blur)
        for role, measure in measures.items():
            residual += ufl.dot(fluxes[role], test) * measure

        solver = PseudoTime(stream, mesh, blur)
        conserved.dat.data_wo[:] = solver.free_stream()
        options = _linear_options(mesh) | dict(solver_parameters or {})
        super().__init__(residual, conserved, (), options, nonlinear_solver=solver)

        force = self.pressure_coefficient / area * displaced
        centre = expression(moment_centre, (dimension,))
        arm = (fd.SpatialCoordinate(mesh) + self.displacement - centre) / length
        last = dimension - 1
        self._wall = measures.get("wall")
        self.lift = self._on_wall(ufl.dot(force, up), "lift")
        self.drag = self._on_wall(ufl.dot(force, downstream), "drag")
        self.moment = self._on_wall(arm[last] * force[0] - arm[0] * force[last], "moment")

    def _on_wall(self, integrand: Expr, name: str) -> so.Integral:
        return so.Integral(integrand * self._wall if self._wall else ufl.Form([]), name)

    def fields(self, mesh: fd.MeshGeometry) -> dict[str, Expr]:
        if mesh is not self.shape.function_space().mesh():
            return {}
        names = ("mach_number", "pressure_coefficient", "pressure", "density", "velocity")
        return {name: getattr(self, name) for name in names}


def _dimension(mesh: fd.MeshGeometry) -> int:
    require_mesh(mesh)
    if not 2 <= mesh.topological_dimension == mesh.geometric_dimension:
        raise so.ShapeoptError("Euler needs a mesh that fills a region. Give a 2D or a 3D one.")
    return mesh.geometric_dimension


def _constant(name: str, value: float | fd.Constant, **limits: float) -> fd.Constant:
    given = isinstance(value, fd.Constant) and value.ufl_shape == ()
    require_number(f"Euler's {name}", float(value) if given else value, **limits)
    return value if given else fd.Constant(value)


def _linear_options(mesh: fd.MeshGeometry) -> dict[str, object]:
    """GMRES with block ILU, under MPI on one overlapping subdomain for each rank."""
    factors: dict[str, object] = {
        "pc_type": "ilu",
        "pc_factor_levels": 2 if mesh.geometric_dimension == 2 else 0,
        "pc_factor_mat_ordering_type": "rcm",
    }
    if mesh.comm.size > 1:
        factors = {"pc_type": "asm"} | {f"sub_{name}": value for name, value in factors.items()}
    krylov = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_max_it": 1000}
    return {"mat_type": "baij", "ksp_pc_side": "right"} | krylov | factors
