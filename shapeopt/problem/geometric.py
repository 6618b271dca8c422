"""Ready-made functionals of the shape alone."""

import firedrake as fd
import ufl

from shapeopt.errors import ShapeoptError
from shapeopt.mesh.tags import WHOLE_BOUNDARY, Boundary, Interface, Region, Tag, as_list, cell_tag
from shapeopt.problem.frames import Axis, frame_of
from shapeopt.problem.functionals import Functional, Integral
from shapeopt.problem.measures import (
    boundary_measure,
    boundary_tags,
    has_facets,
    region_measure,
)


def volume(
    mesh: fd.MeshGeometry, region: Region | None = None, *, axisymmetric: Axis = None
) -> Functional:
    """Return the area or volume ∫ 1 dx, as a functional.

    Args:
        mesh: The mesh to measure.
        region: A name or a number, or a list of them. By default it is the whole mesh.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved before measuring.
    """
    weight = frame_of(mesh, axisymmetric).weight
    return _of_kind("volume", Integral(weight * region_measure(mesh, region)))


def enclosed_volume(
    mesh: fd.MeshGeometry, boundary: Boundary, *, axisymmetric: Axis = None
) -> Functional:
    """Return the area or volume |∫ x·n ds| / d inside a boundary, as a functional.

    It measures a hole or an obstacle, which the volume of a large mesh around it would drown.

    Args:
        mesh: The mesh that the boundary belongs to.
        boundary: A name or a number, or a list of them. It must be closed, or end on the axis or
            on planes through the origin.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved before measuring.
    """
    frame, ds = frame_of(mesh, axisymmetric), boundary_measure(mesh, boundary)
    dimension = mesh.geometric_dimension + (frame.radial is not None)
    cone = frame.weight * fd.dot(fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)) / dimension
    signed, near = Integral(cone * ds), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    fd.DirichletBC(near.function_space(), 1, boundary_tags(mesh, boundary)).apply(near)
    own, with_neighbours = (fd.assemble(near * abs(cone) * on) for on in (ds, fd.ds))
    if with_neighbours > (1 + 1e-8) * own:
        raise ShapeoptError(
            f"The boundary {boundary!r} encloses nothing: it ends neither on the axis nor on "
            "planes through the origin. Name all of the body's boundary, or use volume(mesh)."
        )
    return _of_kind("volume", signed if signed.value() > 0 else -signed)


def barycentre(
    mesh: fd.MeshGeometry, region: Region | None = None, *, axisymmetric: Axis = None
) -> tuple[Functional, ...]:
    """Return the centre ∫ x dx / ∫ 1 dx, as one functional for each coordinate.

    Args:
        mesh: The mesh to measure.
        region: A name or a number, or a list of them. By default it is the whole mesh.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved before measuring.
    """
    frame, measure = frame_of(mesh, axisymmetric), region_measure(mesh, region)
    size, position = volume(mesh, region, axisymmetric=axisymmetric), fd.SpatialCoordinate(mesh)
    # A body of revolution has its centre on the axis.
    moments = [int(k != frame.radial) * frame.weight * x * measure for k, x in enumerate(position)]
    axes = zip("xyz", moments, strict=False)
    return tuple(_of_kind(f"barycentre {axis}", Integral(moment) / size) for axis, moment in axes)


def perimeter(
    mesh: fd.MeshGeometry, boundary: Boundary = WHOLE_BOUNDARY, *, axisymmetric: Axis = None
) -> Functional:
    """Return the length or area ∫ 1 ds of a boundary or an interface, as a functional.

    Args:
        mesh: The mesh to measure.
        boundary: A name, a number, an `Interface`, or a list of those. By default it is the whole
            outer boundary.
        axisymmetric: The axis, "x" or "y", around which a 2D mesh is revolved before measuring.
    """
    forms, weight = [], frame_of(mesh, axisymmetric).weight
    for part in as_list(boundary):
        if isinstance(part, Interface):
            first, second = (_indicator(mesh, region) for region in (part.first, part.second))
            forms.append(weight * (first("+") * second("-") + first("-") * second("+")) * fd.dS)
        elif (tags := boundary_tags(mesh, part)) == WHOLE_BOUNDARY:
            forms.append(weight * boundary_measure(mesh, part))
        else:
            for kind, measure in (("exterior", fd.ds), ("interior", fd.dS)):
                forms += [
                    weight * measure(t, domain=mesh) for t in tags if has_facets(mesh, kind, t)
                ]
    return _of_kind("perimeter", Integral(sum(forms, ufl.Form([]))))


def _of_kind(kind: str, functional: Functional) -> Functional:
    functional.kind = kind
    return functional


def _indicator(mesh: fd.MeshGeometry, region: Tag) -> fd.Function:
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    return indicator.interpolate(fd.Constant(1), subset=mesh.cell_subset(cell_tag(mesh, region)))
