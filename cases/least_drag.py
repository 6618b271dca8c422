"""The body of least Stokes drag for its volume: 0.954 of the sphere's (Pironneau; Bourot)."""

import shapeopt as so


def body(mesh):
    flow = so.models.Stokes(mesh, {"far": (1, 0), "body": 0}, axisymmetric="x")
    volume = so.Keep(so.enclosed_volume(mesh, "body", axisymmetric="x"))
    return so.Problem(flow, flow.drag("body"), "body", sliding="axis", constraints=[volume])


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.parse()
    case.optimize(body, case.mesh("body_of_revolution", 0.04))
