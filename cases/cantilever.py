"""The stiffest cantilever of a given volume.

A beam is clamped to a wall, along which its root may slide, and is loaded at its tip. Its sides
move to minimise the compliance.
"""

import shapeopt as so


def cantilever(mesh):
    beam = so.models.Elasticity(mesh, clamped="wall", traction={"load": (0, -1)})
    volume = so.Keep(so.volume(mesh), name="volume")
    return so.Problem(beam, beam.compliance, free="sides", sliding="wall", constraints=[volume])


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    case.optimize(cantilever, case.mesh("cantilever", 0.03))
