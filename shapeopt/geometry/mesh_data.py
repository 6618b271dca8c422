"""A whole mesh as plain arrays: the form in which files, Gmsh and Firedrake exchange meshes."""

from dataclasses import dataclass, field

from shapeopt.arrays import Floats, Ints

# The rows of the affine map [A | b] that takes a side of a mesh to its copy.
Match = list[list[float]]


@dataclass(frozen=True)
class TagNames:
    """The numbers behind the names of facet groups and of cell groups.

    `closed` are facet groups that a change of topology has emptied. `build` may still name them.
    `matches` pair the sides that are copies of each other. If those are `joined`, the mesh stands
    for a periodic cell.
    """

    facets: dict[str, int] = field(default_factory=dict)
    cells: dict[str, int] = field(default_factory=dict)
    closed: list[int] = field(default_factory=list)
    matches: list[Match] = field(default_factory=list)
    joined: bool = False


@dataclass(frozen=True)
class MeshData:
    """Cells of one kind, in either orientation, that use every point.

    A facet group holds rows of vertex indices and a cell group holds cell indices. Groups may
    overlap, and a facet group may lie inside the mesh.
    """

    points: Floats
    cells: Ints
    facet_groups: dict[int, Ints] = field(default_factory=dict)
    cell_groups: dict[int, Ints] = field(default_factory=dict)
    names: TagNames = field(default_factory=TagNames)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]
