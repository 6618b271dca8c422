"""Levels below the user's mesh: they are made from it, and the run ends on it."""

from dataclasses import replace
from functools import cached_property

from shapeopt.errors import ChildKilled, ShapeoptError
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.mesh.coarsening import coarser_meshes
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.tags import names_of
from shapeopt.parallel import on_root, total
from shapeopt.reduced.discrete import DiscreteProblem
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.settings import Settings
from shapeopt.status import notice


class CoarseMeshes:
    """The problem on the `given` mesh and on ever coarser ones, each at the first shape."""

    def __init__(self, given: ReducedProblem, settings: Settings) -> None:
        self._given, self._settings = given, settings

    @cached_property
    def _meshes(self) -> list[MeshData | None]:
        """On rank 0 their data, finest first."""
        given, comm = self._given, self._given.comm
        discrete, skeleton = given.discrete, given.discrete.skeleton
        simplices = discrete.mesh.ufl_cell().is_simplex and discrete.mesh.topological_dimension > 1
        if len(discrete.meshes) > 1 or not simplices:
            notice("CoarseStart needs one mesh of triangles or tetrahedra, so it is left out.")
            return []
        if names_of(discrete.mesh).matches:
            notice("CoarseStart would unmatch the periodic sides, so it is left out.")
            return []
        data, facets = gather(discrete.mesh), skeleton.numbers[skeleton.facets]
        sliding = facets[given.shape.roles.sliding] if given.shape else facets[:0]
        free = total(given.control.support.comm, len(given.control.start))
        found: list[MeshData | None] = []

        def make() -> None:
            assert data is not None
            found.extend(coarser_meshes(data, facets, sliding, free))

        try:
            on_root(comm, make)
        except ChildKilled:
            raise
        except ShapeoptError as error:
            notice(f"CoarseStart goes on without a further coarse mesh: {error}")
        count = comm.bcast(len(found))
        if not count:
            notice("This mesh has no coarser one that pays, so CoarseStart is left out.")
        return found or [None] * count

    @property
    def count(self) -> int:
        return len(self._meshes)

    def problem(self, depth: int) -> ReducedProblem:
        """That many meshes below the given one. A resumed run may have made fewer than it had."""
        given, settings = self._given, self._settings
        if depth == 0 or not self.count:
            return given
        mesh = distribute(self._meshes[min(depth, self.count) - 1], given.comm)
        discrete = DiscreteProblem(given.discrete.build, given.discrete.like_given([mesh]))
        control = discrete.control(settings.remesh)
        # Design spaces and limits are those of the given mesh.
        reference = replace(given.reference, origins=control.support.points)
        return ReducedProblem(
            discrete, control, settings.design, settings.preconditioner, given.counters, reference
        )
