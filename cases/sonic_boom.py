"""Lower the sonic boom under the ONERA M6 wing (Courty and Dervieux, section 6).

The cost is their eq. 27: penalties on drag and lift, and the squared gradient of the smoothed
pressure in a box under the wing. The wall is displaced along its normals by transpiration, or with
--move the mesh moves. The paper gives no numbers. Here the flight is at Mach 1.8 and 3 degrees, the
targets are the first wing's lift and 60% of its drag, and the boom term starts at 1. --quick gives
the size of the paper's coarse mesh, and the default that of its medium one.
"""

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import shapeopt as so

AREA, SPAN = 1.15315, 1.476
# The penalties on relative errors in drag and lift, and the length that pressure is smoothed over.
DRAG_WEIGHT, LIFT_WEIGHT, SMOOTHING = 0.5, 2.0, 0.1
THINNING_WEIGHT = 2000
SIZES = {"coarse": 0.07, "medium": 0.03}


def wing(size):
    return so.generate_mesh("onera_m6", size=size, nose=0.6, growth=0.75 * (size / 0.07) ** 0.45)


def states(mesh, mach, angle):
    flow = so.models.Euler(
        mesh, mach, angle, "wing", "farfield", symmetry="symmetry", reference_area=AREA
    )
    V = FunctionSpace(mesh, "CG", 1)
    p, v = Function(V, name="smoothed_pressure"), TestFunction(V)
    smoothing = (p - flow.pressure_coefficient) * v + SMOOTHING**2 * inner(grad(p), grad(v))
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    boom = so.Integral(inner(grad(p), grad(p)) * dx(so.tag(mesh, "box")))
    return flow, so.State(smoothing * dx(degree=2), p, solver_parameters=options), boom


def sonic_boom(first, mach=1.8, angle=3.0, move=False):
    """The problem whose targets come from the mesh `first`, and the flow on that."""
    start, smoothed, boom = states(first, mach, angle)
    start.solve()
    smoothed.solve()
    drag, lift, loudness = 0.6 * start.drag.value(), start.lift.value(), boom.value()

    def build(mesh):
        flow, smoothed, boom = states(mesh, mach, angle)
        cost = (
            DRAG_WEIGHT * (flow.drag / drag - 1) ** 2
            + LIFT_WEIGHT * (flow.lift / lift - 1) ** 2
            + (boom / loudness).named("boom")
        )
        if not move:
            # Transpiration cannot see the two sides cross, so each pays for nearing z = 0.
            excess = max_value(-flow.shape - 0.6 * abs(SpatialCoordinate(mesh)[2]), 0)
            cost += THINNING_WEIGHT * so.Integral(excess**2 * ds(so.tag(mesh, "wing"), degree=2))
        control = None if move else flow.shape
        return so.Problem([flow, smoothed], cost, "wing", sliding="symmetry", control=control)

    return build, start


def section(mesh, flow, y):
    """The segments in which a plane cuts the wing, as (x, z, Cp) at both ends."""
    V = VectorFunctionSpace(mesh, "CG", 1, dim=4)
    point = SpatialCoordinate(mesh) + flow.displacement
    values = Function(V).interpolate(as_vector([*point, flow.pressure_coefficient]))
    facets = mesh.exterior_facets.subset(so.tag(mesh, "wing")).indices
    local = mesh.exterior_facets.local_facet_dat.data_ro_with_halos[facets].ravel()
    nodes = V.exterior_facet_node_map().values_with_halo[facets]
    corners = values.dat.data_ro_with_halos[nodes[np.arange(4) != local[:, None]].reshape(-1, 3)]
    ends = np.roll(corners, 1, axis=1)
    cut = (corners[..., 1] > y) != (ends[..., 1] > y)
    a, b = corners[cut], ends[cut]
    points = a + (b - a) * (y - a[:, 1:2]) / (b[:, 1:2] - a[:, 1:2])
    return np.concatenate(mesh.comm.allgather(points[:, [0, 2, 3]].reshape(-1, 2, 3)))


def plot(flows, path):
    """Three sections of the wing, and the pressure on a line under each."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    x = np.linspace(0, 3, 150)
    for (above, below), y in zip(figure.subplots(2, 3).T, (0.1, 0.45, 0.8), strict=True):
        for (name, flow), colour in zip(flows.items(), ("grey", "C0"), strict=True):
            mesh = flow.shape.function_space().mesh()
            segments = section(mesh, flow, y * SPAN)
            above.plot(segments[..., 0].T, segments[..., 1].T, colour)
            line = PointEvaluator(mesh, np.column_stack([x, 0 * x + y * SPAN, 0 * x - 0.5]))
            pressure = Function(flow.shape.function_space()).interpolate(flow.pressure_coefficient)
            below.plot(x, line.evaluate(pressure), colour, label=name)
        above.set(title=f"{y:.0%} of the span", ylabel="z", ylim=(-0.15, 0.15))
        below.set(xlabel="x", ylabel="Cp at z = -0.5")
    below.legend()
    if mesh.comm.rank == 0:
        figure.savefig(path)


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--mach", type=float, default=1.8)
    case.add_argument("--angle", type=float, default=3.0, help="in degrees")
    case.add_argument("--move", action="store_true", help="move the mesh")
    options = case.parse()
    size = SIZES["coarse"] if options.quick else case.size(SIZES["medium"])
    mesh = so.read_mesh(options.mesh) if options.mesh else wing(size)
    build, start = sonic_boom(mesh, options.mach, options.angle, options.move)
    # The targets belong to this mesh, and another would shift the drag and lift against them.
    result = case.optimize(build, mesh, remesh=False, max_iterations=10)
    plot({"before": start, "after": result.problem.states[0]}, options.output / "boom.png")
