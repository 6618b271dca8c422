"""The S-bend of least dissipation in Navier-Stokes flow, at fixed volume.

The Reynolds number is 400 (Blauth, SIAM J. Optim. 31(3), 2021).
"""

from firedrake import *

import shapeopt as so

INLET, WALLS, BEND = 1, 2, 4


def pipe(reynolds=400, penalised_volume=None):
    """A `build` function. Given a volume, the published penalty stands in for the constraint."""

    def build(mesh):
        _, y = SpatialCoordinate(mesh)
        velocity = {INLET: (6 * y * (1 - y), 0), (WALLS, BEND): 0}
        flow = so.models.NavierStokes(mesh, velocity, viscosity=1 / reynolds)
        volume = so.volume(mesh).named("volume")
        if penalised_volume is None:
            return so.Problem(flow, flow.dissipation, BEND, constraints=[so.Keep(volume)])
        return so.Problem(flow, flow.dissipation + (volume - penalised_volume) ** 2 / 2, BEND)

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--reynolds", type=float, default=400)
    case.add_argument("--penalty", action="store_true", help="use the published penalty")
    options = case.parse()
    mesh = case.mesh("pipe", 0.06)
    volume = so.volume(mesh).value() if options.penalty else None
    case.optimize(pipe(options.reynolds, volume), mesh)
