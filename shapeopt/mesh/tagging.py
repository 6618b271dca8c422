"""Giving a name to a part of a mesh's boundary."""

from dataclasses import replace

import firedrake as fd

from shapeopt.arrays import Bools
from shapeopt.errors import ShapeoptError, require_number
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.selection import Where, choose_facets
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.files import geometry_of, set_geometry
from shapeopt.mesh.periodic import rolled_up, unrolled
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import WHOLE_BOUNDARY, Boundary, Interface, as_list, facet_tag, names_of
from shapeopt.mesh.topology import Topology
from shapeopt.parallel import on_root


def add_tag(
    mesh: fd.MeshGeometry,
    name: str,
    where: Where,
    *,
    angle: float | None = None,
    within: Boundary = WHOLE_BOUNDARY,
) -> fd.MeshGeometry:
    """Make a copy of the mesh in which some boundary facets form a new, named boundary.

    Args:
        mesh: A 2D or 3D mesh, which is left as it was.
        name: What the new boundary is called.
        where: A function that takes the centre `x` of a facet and returns whether it belongs. It
            may also be a point, or a list of points, each of which picks the connected piece
            nearest to it.
        angle: A piece ends where the normal turns by more than this many degrees. With a function,
            every piece is taken in which it accepts a facet.
        within: The boundary to choose from. The chosen facets leave the tags that it names, which
            splits those; they keep all other tags.
    """
    mesh = unrolled(mesh)
    skeleton = Skeleton(Topology(mesh))
    if mesh.topological_dimension < 2:
        raise ShapeoptError("add_tag needs a 2D or 3D mesh. Use the numbers of an interval's ends.")
    if not isinstance(name, str) or not name or name in (WHOLE_BOUNDARY, *names_of(mesh).facets):
        raise ShapeoptError(f"name is {name!r}. Give a text that no boundary is called yet.")
    if angle is not None:
        require_number("angle", angle, least=0, most=180)
    candidates = skeleton.select(within)
    parts = as_list(within)
    split = [facet_tag(mesh, p) for p in parts if p != WHOLE_BOUNDARY and type(p) is not Interface]
    data = gather(mesh)

    def tagged() -> MeshData:
        assert data is not None
        chosen = candidates.copy()
        if chosen.any():
            chosen[candidates] = choose_facets(skeleton.surface(candidates)[0], where, angle)
        if not chosen.any():
            raise ShapeoptError(
                f"No facet of {within!r} was chosen for {name!r}. `where` is given the centres of "
                f"facets, between {skeleton.points.min(axis=0).tolist()} and "
                f"{skeleton.points.max(axis=0).tolist()}: allow for rounding when you compare them."
            )
        return _with_group(data, skeleton, name, chosen, split)

    result = distribute(on_root(mesh.comm, tagged), mesh.comm)
    set_geometry(result, geometry_of(mesh))
    return rolled_up(result)


def _with_group(
    data: MeshData, skeleton: Skeleton, name: str, chosen: Bools, split: list[int]
) -> MeshData:
    # Above the regions' numbers too, so that `tag` cannot confuse the two.
    number = max([0, *data.facet_groups, *data.cell_groups]) + 1
    members = {t: group & ~chosen if t in split else group for t, group in skeleton.groups.items()}
    facets = skeleton.numbers[skeleton.facets]
    groups = {t: facets[group] for t, group in (members | {number: chosen}).items() if group.any()}
    names = {old: t for old, t in data.names.facets.items() if t in groups} | {name: number}
    return replace(data, facet_groups=groups, names=replace(data.names, facets=names))
