"""Turning a run's meshes and fields into the plain arrays that its folder takes."""

from shapeopt.mesh.files import write_mesh
from shapeopt.mesh.numbering import gather_rows
from shapeopt.mesh.periodic import Twins
from shapeopt.mesh.tags import as_list
from shapeopt.mesh.topology import Topology
from shapeopt.output.folder import RunFolder
from shapeopt.output.history import Record
from shapeopt.output.outline import Outline
from shapeopt.output.series import Piece
from shapeopt.parallel import on_root
from shapeopt.problem.vertex_fields import VertexFields
from shapeopt.reduced.problem import ReducedProblem


class Recorder:
    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._samplers: list[VertexFields] = []

    def add(self, reduced: ReducedProblem, step: int) -> None:
        meshes, twins = as_list(reduced.discrete.given), reduced.discrete.twins
        if [id(sampler.mesh) for sampler in self._samplers] != list(map(id, meshes)):
            self._samplers = [VertexFields(reduced.problem, mesh) for mesh in meshes]
        self._folder.add(step, _outline(reduced), [_piece(s, twins) for s in self._samplers])

    def finish(self, reduced: ReducedProblem, history: list[Record]) -> None:
        path = self._folder.path
        for k, mesh in enumerate(reduced.discrete.meshes):
            if mesh.topological_dimension > 1:
                name = "final.msh" if mesh is reduced.discrete.mesh else f"final-{k}.msh"
                write_mesh(mesh, path / name)
        self._folder.draw(history)
        on_root(reduced.comm, lambda: reduced.space.write(path, reduced.point.x))


def _piece(sampler: VertexFields, twins: Twins | None) -> Piece:
    mesh, fields = sampler.mesh, sampler.sample()
    if twins:
        mesh, owned = twins.plain, mesh.coordinates.node_set.size
        fields = {name: twins.on_plain_vertices(rows[:owned]) for name, rows in fields.items()}
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return Piece(points, Topology(mesh).cyclic_cells, fields)


def _outline(reduced: ReducedProblem) -> Outline:
    """Complete on rank 0."""
    skeleton, control = reduced.discrete.skeleton, reduced.control
    if reduced.shape:
        return Outline(reduced.shape.skeleton_points(), skeleton.facets, reduced.shape.roles.free)
    values = control.start + reduced.space.values(reduced.point.x)
    places, values = (
        gather_rows(control.support.comm, a) for a in (control.support.points, values)
    )
    return Outline(skeleton.points, skeleton.facets, skeleton.select(()), places, values)
