"""The obstacle of least dissipation in Stokes flow, at fixed volume and barycentre.

The disc grows pointed tips (Blauth, SIAM J. Optim. 31(3), 2021). In 3D a quarter of the duct is
meshed, and its symmetry planes slide.
"""

from firedrake import *

import shapeopt as so

INLET, WALLS, OBSTACLE, SYMMETRY = 1, 2, 4, [5, 6]


def flow(mesh):
    if mesh.geometric_dimension == 2:
        _, y = SpatialCoordinate(mesh)
        return so.models.Stokes(mesh, {INLET: (1 - y**2 / 4, 0), (WALLS, OBSTACLE): 0})
    _, y, z = SpatialCoordinate(mesh)
    inflow = ((1 - y**2 / 4) * (1 - z**2 / 4), 0, 0)
    return so.models.Stokes(mesh, {INLET: inflow, (WALLS, OBSTACLE): 0}, symmetry=SYMMETRY)


def obstacle(mesh):
    """Holding the fluid's volume and barycentre holds the obstacle's."""
    state, quarter = flow(mesh), mesh.geometric_dimension == 3
    centre = so.barycentre(mesh)
    constraints = [
        so.Keep(so.volume(mesh), name="volume"),
        so.Keep(centre[0] if quarter else centre, name="barycentre"),
    ]
    sliding = SYMMETRY if quarter else ()
    return so.Problem(state, state.dissipation, OBSTACLE, sliding=sliding, constraints=constraints)


def penalised(first):
    """The published 2D problem, with penalties on changes from the mesh `first`."""

    def volume_and_centre(mesh):
        volume, x = 36 - so.volume(mesh), SpatialCoordinate(mesh)
        return volume, (54 - so.Integral(x[0] * dx)) / volume, -so.Integral(x[1] * dx) / volume

    held = [functional.value() for functional in volume_and_centre(first)]

    def build(mesh):
        state = flow(mesh)
        terms = zip((1e4, 1e2, 1e2), volume_and_centre(mesh), held, strict=True)
        penalty = sum(weight / 2 * (now - then) ** 2 for weight, now, then in terms)
        return so.Problem(state, state.dissipation + penalty, OBSTACLE)

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    case.add_argument("--penalty", action="store_true", help="in 2D, use the published penalties")
    options = case.parse()
    mesh = (
        case.mesh("obstacle", 0.015) if options.dimension == 2 else case.mesh("obstacle_3d", 0.06)
    )
    if options.penalty and mesh.geometric_dimension == 3:
        case.error("--penalty is for the 2D problem")
    case.optimize(penalised(mesh) if options.penalty else obstacle, mesh)
