"""The transonic airfoil of least drag, at the first one's lift and area and within its chord.

With several Mach numbers or angles, the mean drag is minimised and each lift is held. The final
coordinates are written to airfoil.dat, which --airfoil can read to mesh that shape afresh.
"""

from firedrake import *

import shapeopt as so


def ends(mesh, wall):
    nodes = DirichletBC(mesh.coordinates.function_space(), 0, so.tag(mesh, wall)).nodes
    xs = sum(mesh.comm.allgather(list(mesh.coordinates.dat.data_ro_with_halos[nodes, 0])), [])
    return min(xs), max(xs)


def airfoil(points=((0.8, 1.25),), wall="airfoil", farfield="farfield"):
    """The problem for a list of operating points (Mach number, angle)."""

    def build(mesh):
        flows = [so.models.Euler(mesh, mach, angle, wall, farfield) for mach, angle in points]
        x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
        area = so.Integral(-x[0] * n[0] * ds(so.tag(mesh, wall)), "area")
        # A longer airfoil of the same area would be thinner.
        nose, tail = ends(mesh, wall)
        chord = so.InsideBox((nose, None), (tail, None), name="chord")
        constraints = [*(so.Keep(flow.lift) for flow in flows), so.Keep(area), chord]
        drag = sum(flow.drag for flow in flows) / len(flows)
        return so.Problem(flows, drag, free=wall, constraints=constraints)

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--airfoil", default="0012", help="a NACA number, or a file of coordinates")
    case.add_argument("--mach", type=float, nargs="+", default=[0.8])
    case.add_argument("--angle", type=float, nargs="+", default=[1.25], help="in degrees")
    case.add_argument("--wall", default="airfoil", help="the airfoil's tag in --mesh")
    case.add_argument("--farfield", default="farfield", help="the far field's tag in --mesh")
    options = case.parse()
    if options.mesh:
        mesh = so.read_mesh(options.mesh)
    else:
        mesh = so.mesh_airfoil(options.airfoil, size=case.size(0.012))
    wall, farfield = (int(t) if t.isdigit() else t for t in (options.wall, options.farfield))
    points = [(mach, angle) for mach in options.mach for angle in options.angle]
    result = case.optimize(airfoil(points, wall, farfield), mesh, rtol=0.1, max_iterations=30)
    so.write_airfoil((result.mesh, wall), options.output / "airfoil.dat")
