"""The stiffest bridge that fills a third of a solid block.

Its deck carries an even load, and ends on piers. One half is solved, up to a plane of symmetry.
"""

import shapeopt as so


def bridge(mesh):
    half = so.models.Elasticity(mesh, "pier", traction={"deck": (0, -1)}, symmetry="middle")
    limits = [
        so.Constraint(so.volume(mesh), upper=0.8),
        so.InsideBox((0, 0), (2, 1.2)),
        so.MinThickness(0.04),
    ]
    return so.Problem(half, half.compliance, "sides", sliding="middle", constraints=limits)


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    case.optimize(bridge, case.mesh("bridge", 0.03), change_topology=True)
