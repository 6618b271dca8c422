"""Integration measures over named parts of a mesh."""

from typing import Literal

import firedrake as fd
import numpy as np
import ufl

from shapeopt.errors import ShapeoptError
from shapeopt.mesh.tags import (
    WHOLE_BOUNDARY,
    Boundary,
    Region,
    as_list,
    cell_tag,
    facet_tag,
    names_of,
    require_mesh,
)
from shapeopt.mesh.topology import Topology
from shapeopt.parallel import anywhere


def boundary_tags(
    mesh: fd.MeshGeometry, boundary: Boundary
) -> Literal["on_boundary"] | tuple[int, ...]:
    """What `DirichletBC` takes for names, numbers, a list of them or "on_boundary"."""
    parts = as_list(boundary)
    if WHOLE_BOUNDARY in parts:
        return WHOLE_BOUNDARY
    return tuple(dict.fromkeys(facet_tag(mesh, part) for part in parts))


def boundary_measure(mesh: fd.MeshGeometry, boundary: Boundary) -> ufl.Measure:
    tags = boundary_tags(mesh, boundary)
    return fd.ds(domain=mesh) if tags == WHOLE_BOUNDARY else fd.ds(tags, domain=mesh)


def region_measure(mesh: fd.MeshGeometry, region: Region | None = None) -> ufl.Measure:
    require_mesh(mesh)
    if region is None:
        return fd.dx(domain=mesh)
    return fd.dx(tuple({cell_tag(mesh, part): None for part in as_list(region)}), domain=mesh)


def has_facets(mesh: fd.MeshGeometry, kind: str, tag: int) -> bool:
    return anywhere(mesh.comm, Topology(mesh).tagged(kind, tag).any())


def require_known_subdomains(form: ufl.Form) -> None:
    """Firedrake integrates over a tag that marks nothing as if it were zero."""
    for integral in form.integrals():
        mesh, kind, tags = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        for number in () if isinstance(tags, str) else map(int, np.ravel(tags)):
            if kind == "cell":
                cell_tag(mesh, number)
            elif kind in ("exterior_facet", "interior_facet"):
                side = kind.removesuffix("_facet")
                if not (
                    has_facets(mesh, side, facet_tag(mesh, number))
                    or number in names_of(mesh).closed
                ):
                    wrong, right = ("ds", "dS") if side == "exterior" else ("dS", "ds")
                    raise ShapeoptError(
                        f"Tag {number} marks no {side} facet, so {wrong}({number}) is empty. Use "
                        f"{right}({number})."
                    )
