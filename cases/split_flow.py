"""The duct of least dissipation and given volume, with a pillar in its way.

The fluid starts as a whole box. The pillar is a keep-out zone, so a hole opens round it, and the
flow splits into two branches with a streamlined island between them.
"""

import numpy as np
from firedrake import SpatialCoordinate

import shapeopt as so


def pillar(points):
    return np.linalg.norm(points, axis=1) - 0.25


def split_flow(mesh):
    y = SpatialCoordinate(mesh)[1]
    flow = so.models.Stokes(mesh, {"inlet": (1 - (y / 0.3) ** 2, 0), "wall": 0})
    limits = [
        so.Constraint(so.volume(mesh), upper=2.6),
        so.InsideBox((-1.5, -0.7), (1.5, 0.7)),
        so.Outside(pillar),
    ]
    return so.Problem(flow, flow.dissipation, "wall", constraints=limits)


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    case.optimize(split_flow, case.mesh("duct", 0.05), change_topology=True)
