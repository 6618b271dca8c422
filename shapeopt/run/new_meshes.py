"""The next meshes of a run: refined, or remade."""

from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.design.control import Control
from shapeopt.design.shape import Shape
from shapeopt.formats.source import PathLike
from shapeopt.geometry.corners import Push
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.quality import signed_quality
from shapeopt.geometry.trees import search_tree
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.files import find_recipe, geometry_of
from shapeopt.mesh.numbering import gather_rows
from shapeopt.mesh.refinement import curve_boundary, split_cells
from shapeopt.mesh.roles import Roles
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.topology import Topology
from shapeopt.meshing.cad import Geometry
from shapeopt.meshing.sizes import measured_sizes
from shapeopt.meshing.walls import find_walls
from shapeopt.parallel import from_root, on_root
from shapeopt.reduced.discrete import DiscreteProblem, Meshes


def geometries_of(discrete: DiscreteProblem, path: PathLike | None) -> list[Geometry | None]:
    """The geometry of each mesh: that in `path`, or else the recipe that it was generated from."""
    known = [geometry_of(mesh) for mesh in discrete.meshes]
    if path is None:
        return known
    given = from_root(discrete.mesh.comm, lambda: find_recipe(path).resolve())
    return [own if own and own.path == given else Geometry(given) for own in known]


def refined(
    discrete: DiscreteProblem,
    marked: Bools | None,
    geometries: list[Geometry | None],
    required: bool,
) -> Meshes:
    """What `build` is to get next. `marked` cells are those of the design's `solved_mesh`."""
    problem, meshes = discrete.problem, []
    if discrete.twins and marked is not None:
        marked = discrete.twins.on_plain_cells(marked)
    for mesh, geometry in zip(discrete.meshes, geometries, strict=True):
        skeleton = Skeleton(Topology(mesh))
        free = np.zeros(len(skeleton.facets), bool)
        fixed = ~free
        if mesh is discrete.mesh and problem.control is None:
            assert problem.free is not None
            roles = Roles(skeleton, problem.free, problem.sliding, problem.fixed)
            free, fixed = roles.free, roles.fixed
        meshes.append(split_cells(mesh, marked if mesh is discrete.mesh else None))
        curve_boundary(
            meshes[-1], skeleton, free, fixed, geometry, required and mesh is discrete.mesh
        )
    return discrete.like_given(meshes)


class WholeMesh(NamedTuple):
    """A design's mesh, the sizes that its cells should have, and its facets that may change."""

    data: MeshData
    sizes: Floats
    free: Ints
    sliding: Ints


def whole_mesh(
    discrete: DiscreteProblem, shape: Shape, sizes: "SizeField | None"
) -> WholeMesh | None:
    """On rank 0."""
    data, points = gather(discrete.mesh), gather_rows(discrete.mesh.comm, shape.first_points)
    if data is None:
        return None
    skeleton = shape.roles.skeleton
    facets = skeleton.numbers[skeleton.facets]
    wanted = measured_sizes(points, data.cells, facets) if sizes is None else sizes.at(points)
    return WholeMesh(data, wanted, facets[shape.roles.free], facets[shape.roles.sliding])


class Remade(NamedTuple):
    """On rank 0 a new mesh, and the sizes that later ones are to keep. All ranks know the rest.

    Attributes:
        worst: The quality of its worst cell.
        retreat: How many cells a repair has taken the boundary back, at most.
    """

    data: MeshData | None
    sizes: "SizeField | None"
    worst: float
    retreat: float


def remade(
    discrete: DiscreteProblem, shape: Shape, sizes: "SizeField | None", push: Push | None
) -> Remade:
    from shapeopt.meshing.remesher import remesh

    comm, old = discrete.mesh.comm, whole_mesh(discrete, shape, sizes)

    def remake() -> Remade:
        assert old is not None
        points, whole = old.data.points, None
        if push is not None:
            whole = push._replace(forces=np.zeros_like(points), pinned=np.zeros(len(points), bool))
            vertices = shape.roles.skeleton.numbers[shape.vertices]
            whole.forces[vertices], whole.pinned[vertices] = push.forces, push.pinned
        new = remesh(*old, push=whole)
        worst = float(np.abs(signed_quality(new.points, new.cells)).min())
        free, walls = (
            np.unique(old.free),
            np.unique(find_walls(new, old.free[:0], old.free[:0])[0].facets),
        )
        gaps = search_tree(new.points[walls]).query(points[free])[0] / old.sizes[free]
        return Remade(new, SizeField(points, old.sizes), worst, float(gaps.max(initial=0)))

    made = on_root(comm, remake) or Remade(None, None, 0.0, 0.0)
    return Remade(made.data, made.sizes, *comm.bcast(made[2:]))


def with_design_mesh(discrete: DiscreteProblem, data: MeshData | None) -> Meshes:
    """What `build` is to get next, with the mesh that rank 0 holds in place of the design's."""
    mesh = distribute(data, discrete.mesh.comm)
    return discrete.like_given([mesh if old is discrete.mesh else old for old in discrete.meshes])


def halved_sizes(shape: Shape, sizes: "SizeField | None") -> "SizeField | None":
    """For a uniform refinement. Measured anew, they would count in what thin places have added."""
    comm = shape.mesh.comm
    if not comm.bcast(sizes is not None):
        return None
    first, now = (
        gather_rows(comm, p) for p in (shape.first_points, shape.mesh.coordinates.dat.data_ro)
    )
    return sizes and SizeField(now, sizes.at(first) / 2)


def keep_sizes(shape: Control, sizes: "SizeField | None") -> None:
    """Give a remade shape the cell sizes of the first mesh, which it can only come near."""
    if not isinstance(shape, Shape):
        return
    points = shape.roles.skeleton.points
    wanted = from_root(shape.mesh.comm, lambda: None if sizes is None else sizes.at(points))
    if wanted is not None:
        shape.sizes = wanted


class SizeField:
    """Cell sizes at scattered points, held by rank 0. Measuring each new mesh would drift."""

    def __init__(self, points: Floats, sizes: Floats) -> None:
        self.points, self.sizes = points, sizes

    def at(self, points: Floats) -> Floats:
        gaps, nearest = search_tree(self.points).query(points, k=points.shape[1] + 1)
        weights = 1 / (gaps + 1e-6 * self.sizes[nearest]) ** 2
        return np.exp((weights * np.log(self.sizes[nearest])).sum(axis=1) / weights.sum(axis=1))
