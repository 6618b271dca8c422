"""Names and numbers of a mesh's facet groups and cell groups."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Final, Literal, TypeAlias, overload

import numpy as np
from firedrake import MeshGeometry

from shapeopt.errors import ShapeoptError
from shapeopt.geometry.mesh_data import TagNames
from shapeopt.internals.markers import allow_markers
from shapeopt.internals.meshes import CELL_SETS_LABEL, FACE_SETS_LABEL

WHOLE_BOUNDARY: Final = "on_boundary"

# The name or the number of one group of facets or cells.
Tag: TypeAlias = str | int | np.integer
# One group of cells, or several.
Region: TypeAlias = Tag | Collection[Tag]


@dataclass(frozen=True)
class Interface:
    """The facets between two cell regions, to use as a boundary.

    Attributes:
        first: The name or number of the region on one side.
        second: The name or number of the region on the other side.
    """

    first: Tag
    second: Tag


# A group of facets, an interface, "on_boundary", or a list, tuple or set of those.
Boundary: TypeAlias = Tag | Interface | Collection["Boundary"]


def as_list(value: object) -> list[Any]:
    """The items of a list, tuple or set, or else the value alone."""
    return list(value) if isinstance(value, list | tuple | set) else [value]


def require_mesh(mesh: object) -> None:
    if not isinstance(mesh, MeshGeometry):
        raise ShapeoptError(
            f"Expected a Firedrake mesh, and got {mesh!r}. Open a file with shapeopt.read_mesh."
        )


def names_of(mesh: MeshGeometry) -> TagNames:
    # They sit on the topology, so that every copy or deformation of the mesh shares them.
    return getattr(mesh.topology, "shapeopt_names", TagNames())


def set_names(mesh: MeshGeometry, names: TagNames) -> None:
    mesh.topology.shapeopt_names = names
    if names.closed:
        allow_markers(mesh, names.closed)


def facet_tags(mesh: MeshGeometry) -> list[int]:
    return _label_values(mesh, FACE_SETS_LABEL)


def cell_tags(mesh: MeshGeometry) -> list[int]:
    return _label_values(mesh, CELL_SETS_LABEL)


def _label_values(mesh: MeshGeometry, label: str) -> list[int]:
    plex = mesh.topology_dm
    values = plex.getLabelIdIS(label).indices if plex.hasLabel(label) else []
    local = [int(value) for value in values if plex.getStratumSize(label, value)]
    return sorted(set().union(*mesh.comm.allgather(local)))


@overload
def tag(mesh: MeshGeometry, name: Literal["on_boundary"]) -> str: ...  # type: ignore[overload-overlap]
@overload
def tag(mesh: MeshGeometry, name: Tag) -> int: ...  # type: ignore[overload-overlap]
@overload
def tag(mesh: MeshGeometry, name: Collection[Tag]) -> tuple[int, ...]: ...
def tag(mesh: MeshGeometry, name: Tag | Collection[Tag]) -> object:
    """Look up the number of a named boundary or region, for `DirichletBC`, `ds`, `dS` and `dx`.

    Args:
        mesh: The mesh that has the name.
        name: A name, or a list of them, which gives a tuple. Numbers that are in the mesh, and
            "on_boundary", pass through.
    """
    require_mesh(mesh)
    if isinstance(name, list | tuple | set):
        return tuple(tag(mesh, item) for item in name)
    if name == WHOLE_BOUNDARY:
        return name
    names = names_of(mesh)
    if isinstance(name, str) and name in names.cells and name not in names.facets:
        return names.cells[name]
    if isinstance(name, Integral) and name in cell_tags(mesh):
        return int(name)
    return facet_tag(mesh, name)


def facet_tag(mesh: MeshGeometry, name: object) -> int:
    return _look_up(
        mesh, name, "boundary", names_of(mesh).facets, facet_tags(mesh) + names_of(mesh).closed
    )


def cell_tag(mesh: MeshGeometry, name: object) -> int:
    return _look_up(mesh, name, "region", names_of(mesh).cells, cell_tags(mesh))


def _look_up(
    mesh: MeshGeometry, name: object, kind: str, names: dict[str, int], numbers: list[int]
) -> int:
    number = names.get(name) if isinstance(name, str) else name
    if isinstance(number, Integral) and not isinstance(number, bool) and number in numbers:
        return int(number)
    known = names_of(mesh)
    boundaries = _listing(facet_tags(mesh), known.facets)
    regions = _listing(cell_tags(mesh), known.cells)
    raise ShapeoptError(
        f"The mesh has no {kind} {name!r}. Its boundaries are: {boundaries}. Its regions are: "
        f'{regions}. Use one of those, or "{WHOLE_BOUNDARY}" for the whole boundary.'
    )


def _listing(numbers: list[int], names: dict[str, int]) -> str:
    labels = {number: f"{name!r} ({number})" for name, number in names.items()}
    return ", ".join(labels.get(number, str(number)) for number in numbers) or "none"
