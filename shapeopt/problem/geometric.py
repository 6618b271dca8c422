"""Ready-made functionals of the shape alone."""

import firedrake as fd
import ufl

from shapeopt.mesh.tags import WHOLE_BOUNDARY, Boundary, Interface, Region, Tag, as_list, cell_tag
from shapeopt.problem.functionals import Functional, Integral
from shapeopt.problem.measures import (
    boundary_measure,
    boundary_tags,
    has_facets,
    region_measure,
)


def volume(mesh: fd.MeshGeometry, region: Region | None = None) -> Functional:
    """Return the area or volume ∫ 1 dx, as a functional.

    Args:
        mesh: The mesh to measure.
        region: A name or a number, or a list of them. By default it is the whole mesh.
    """
    return _of_kind("volume", Integral(1 * region_measure(mesh, region)))


def barycentre(mesh: fd.MeshGeometry, region: Region | None = None) -> tuple[Functional, ...]:
    """Return the centre ∫ x dx / ∫ 1 dx, as one functional for each coordinate.

    Args:
        mesh: The mesh to measure.
        region: A name or a number, or a list of them. By default it is the whole mesh.
    """
    measure, size = region_measure(mesh, region), volume(mesh, region)
    axes = zip("xyz", fd.SpatialCoordinate(mesh), strict=False)
    return tuple(_of_kind(f"barycentre {axis}", Integral(x * measure) / size) for axis, x in axes)


def perimeter(mesh: fd.MeshGeometry, boundary: Boundary = WHOLE_BOUNDARY) -> Functional:
    """Return the length or area ∫ 1 ds of a boundary or an interface, as a functional.

    Args:
        mesh: The mesh to measure.
        boundary: A name, a number, an `Interface`, or a list of those. By default it is the whole
            outer boundary.
    """
    forms = []
    for part in as_list(boundary):
        if isinstance(part, Interface):
            first, second = (_indicator(mesh, region) for region in (part.first, part.second))
            forms.append((first("+") * second("-") + first("-") * second("+")) * fd.dS)
        elif (tags := boundary_tags(mesh, part)) == WHOLE_BOUNDARY:
            forms.append(1 * boundary_measure(mesh, part))
        else:
            for kind, measure in (("exterior", fd.ds), ("interior", fd.dS)):
                forms += [1 * measure(t, domain=mesh) for t in tags if has_facets(mesh, kind, t)]
    return _of_kind("perimeter", Integral(sum(forms, ufl.Form([]))))


def _of_kind(kind: str, functional: Functional) -> Functional:
    functional.kind = kind
    return functional


def _indicator(mesh: fd.MeshGeometry, region: Tag) -> fd.Function:
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    return indicator.interpolate(fd.Constant(1), subset=mesh.cell_subset(cell_tag(mesh, region)))
