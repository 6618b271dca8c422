"""The stiffest cantilever that fills half of a solid block, with as many holes as pay.

The block is clamped to a wall and loaded at its tip. Holes open in it, and it becomes a truss.
"""

import shapeopt as so


def truss(mesh, limits=()):
    beam = so.models.Elasticity(mesh, clamped="wall", traction={"load": (0, -1)})
    block = [so.Constraint(so.volume(mesh), upper=1), so.InsideBox((0, -0.5), (2, 0.5))]
    return so.Problem(beam, beam.compliance, "sides", sliding="wall", constraints=[*block, *limits])


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--thickness", type=float, help="the thinnest bar that may be")
    thickness = case.parse().thickness
    limits = [] if thickness is None else [so.MinThickness(thickness)]
    case.optimize(
        lambda mesh: truss(mesh, limits), case.mesh("cantilever", 0.03), change_topology=True
    )
