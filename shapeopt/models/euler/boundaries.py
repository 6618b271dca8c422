"""The fluxes through the boundary, and the wall that transpiration stands for."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

import shapeopt as so
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import Boundary, names_of
from shapeopt.models.euler.gas import Gas, joined


def require_one_condition_each(skeleton: Skeleton, boundaries: Mapping[str, Boundary]) -> None:
    counts = np.sum([skeleton.select(boundary) for boundary in boundaries.values()], axis=0)
    names = {number: name for name, number in names_of(skeleton.mesh).facets.items()}
    for wrong, fault in (
        (skeleton.exterior & (counts == 0), "no condition"),
        (counts > 1, "more than one condition"),
        (~skeleton.exterior & (counts > 0), "a condition but lie inside the mesh"),
    ):
        if wrong.any():
            tags = [names.get(tag, tag) for tag, on in skeleton.groups.items() if on[wrong].any()]
            raise so.ShapeoptError(
                f"{wrong.sum()} facets have {fault} (their tags: {tags or 'none'}). Put each part "
                f"of the outer boundary in exactly one of {', '.join(boundaries)}."
            )


def wall_directions(skeleton: Skeleton, wall: Boundary, symmetry: Boundary) -> fd.Function:
    """The wall's unit vertex normals into the fluid, turned into the symmetry planes."""
    directions = fd.Function(fd.VectorFunctionSpace(skeleton.mesh, "CG", 1))
    normals = np.zeros((2, *skeleton.points.shape))
    for normal, boundary in zip(normals, (wall, symmetry), strict=True):
        if (facets := skeleton.select(boundary)).any():
            surface, vertices = skeleton.surface(facets)
            normal[vertices] = surface.normals
    outward, across = normals
    inward = across * (outward * across).sum(axis=1, keepdims=True) - outward
    inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-8)
    skeleton.rows(np.arange(len(inward))).scatter(inward, directions.dat.data)
    return directions


def displaced_normal(displacement: Expr, normal: Expr) -> Expr:
    """The normal times the area of the displaced wall, to first order (Nanson's formula)."""
    slopes = ufl.grad(displacement)
    return (1 + ufl.tr(slopes)) * normal - ufl.dot(normal, slopes)


def wall_flux(gas: Gas, normal: Expr, displaced: Expr) -> Expr:
    """Gas crosses the mesh's wall at the speed that makes it follow the displaced one."""
    turned = normal - displaced / ufl.sqrt(ufl.dot(displaced, displaced))
    return gas.flux(normal, ufl.dot(gas.velocity, turned))


def farfield_flux(gas: Gas, stream: Gas, normal: Expr) -> Expr:
    """The waves that enter come from the free stream."""
    return gas.flux(normal) - stream.entering(gas.conserved - stream.conserved, normal)


def inlet_flux(gas: Gas, stream: Gas, direction: Expr, normal: Expr) -> Expr:
    """The stream's total pressure, total enthalpy and direction, at the speed found inside."""
    gamma, speed = gas.gamma, ufl.dot(gas.velocity, direction)
    temperature = 1 + (gamma - 1) * (stream.kinetic - speed**2 / 2)
    density = temperature ** (1 / (gamma - 1))
    outside = Gas.of(density, speed * direction, density * temperature / gamma, gamma)
    return gas.flux(normal) - stream.entering(gas.conserved - outside.conserved, normal)


def outlet_flux(gas: Gas, pressure: Expr, normal: Expr) -> Expr:
    """The pressure is imposed where the flow leaves below the speed of sound."""
    excess = joined(0, 0 * normal, (gas.pressure - pressure) / (gas.gamma - 1))
    return gas.flux(normal) - gas.entering(excess, normal)
