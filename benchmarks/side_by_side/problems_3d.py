"""The two 3D problems for shapeopt. Each penalises changes from the mesh `first`."""

import weights
from firedrake import SpatialCoordinate, dx

import shapeopt as so


def sphere(first):
    """The body of least dissipation in Stokes flow, near its first volume and barycentre."""
    points = first.coordinates.dat.data_ro
    low, high = points.min(axis=0), points.max(axis=0)
    box, middle = float((high - low).prod()), ((low + high) / 2).tolist()

    def volume_and_centre(mesh):
        volume, x = box - so.volume(mesh), SpatialCoordinate(mesh)
        return volume, *((box * middle[i] - so.Integral(x[i] * dx)) / volume for i in range(3))

    held = [functional.value() for functional in volume_and_centre(first)]
    factors = weights.SPHERE_VOLUME, *[weights.SPHERE_CENTRE] * 3

    def build(mesh):
        flow = so.models.Stokes(mesh, {"far": (1, 0, 0), "body": 0}, viscosity=1 / 50)
        terms = zip(factors, volume_and_centre(mesh), held, strict=True)
        penalty = sum(weight / 2 * (now - then) ** 2 for weight, now, then in terms)
        return so.Problem(flow, flow.dissipation + penalty, "body")

    return build


def lug(first):
    """The stiffest lug near its first volume."""
    held = so.volume(first).value()

    def build(mesh):
        part = so.models.Elasticity(mesh, clamped="wall", traction={"pin": (0, 0, -1)}, degree=2)
        penalty = weights.LUG_VOLUME / 2 * (so.volume(mesh) - held) ** 2
        return so.Problem(part, part.compliance + penalty, "free")

    return build
