"""The Dirichlet values that overlapping subdomains take from each other."""

import firedrake as fd
import numpy as np
from pyadjoint import Block, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import SolveError
from shapeopt.geometry.trees import search_tree
from shapeopt.internals.conditions import condition_at
from shapeopt.mesh.point_rows import evaluation_matrices
from shapeopt.mesh.sampling import node_positions, sample
from shapeopt.parallel import anywhere
from shapeopt.problem.forms import Sensitivities
from shapeopt.solvers.graph import RowMatrix


class Seam:
    """One subdomain's artificial boundary. `values` holds its Dirichlet data."""

    def __init__(self, solution: fd.Function, boundary: str | tuple[int, ...]) -> None:
        self.solution, self.space = solution, solution.function_space()
        self.mesh, self.values = self.space.mesh(), fd.Function(self.space)
        self._boundary = boundary
        self._all_nodes = np.unique(fd.DirichletBC(self.space, 0, boundary).nodes)
        self.nodes = self._all_nodes[self._all_nodes < self.space.node_set.size]
        self.links: list[Link] = []

    def points(self, nodes: Ints | None = None) -> Floats:
        """Where those nodes are; by default, all of the seam's."""
        nodes = self._all_nodes if nodes is None else nodes
        positions = node_positions(self.space).dat.data_ro_with_halos
        return positions.reshape(-1, self.mesh.geometric_dimension)[nodes]

    def _depths(self, points: Floats, others: list["Seam"]) -> Floats:
        """By subdomain, each point's distance from that one's seam, or -1 if it is outside."""
        depths = np.zeros((len(others), len(points)))
        for depth, other in zip(depths, others, strict=True):
            (found,) = sample([other.mesh.coordinates[0]], other.mesh, points)
            seam = np.concatenate(self.mesh.comm.allgather(other.points()))
            distances = search_tree(seam).query(points)[0]
            distances[distances < 1e-9 * np.abs(seam).max()] = 0
            depth[:] = np.where(np.isnan(found), -1, distances)
        return depths

    def condition(self, others: list["Seam"]) -> fd.DirichletBC:
        """Nodes where two seams meet are left out, since each would only copy the other's value."""
        kept = self._all_nodes[self._depths(self.points(), others).max(axis=0) != 0]
        self.nodes = kept[kept < self.space.node_set.size]
        return condition_at(kept, self.values, self._boundary)

    def connect(self, others: list["Seam"]) -> None:
        """Each node takes its value from the subdomain in which it is farthest from the seam."""
        points, comm = self.points(self.nodes), self.mesh.comm
        depths = self._depths(points, others)
        if anywhere(comm, (depths.max(axis=0) <= 0).any()):
            raise SolveError(
                "part of an artificial boundary is inside no other subdomain. Let the subdomains "
                "overlap, and name only their inner boundaries as interfaces"
            )
        donors = depths.argmax(axis=0)
        self.links = [
            Link(self, other, self.nodes[donors == k], points[donors == k])
            for k, other in enumerate(others)
            if anywhere(comm, (donors == k).any())
        ]

    def receive(self) -> None:
        """Set `values` from the other subdomains' solutions, on pyadjoint's tape if it is on."""
        block = _Receive(self) if annotate_tape() else None
        for link in self.links:
            self.values.dat.data[link.nodes] = link.weights.times(link.donor.solution.dat.data_ro)
        if block is not None:
            get_working_tape().add_block(block)
            block.add_output(self.values.create_block_variable())


class Link:
    """The nodes of a seam that take their values from one donor."""

    def __init__(self, seam: Seam, donor: Seam, nodes: Ints, points: Floats) -> None:
        self.seam, self.donor, self.nodes, self._points = seam, donor, nodes, points
        (self.weights,) = evaluation_matrices([donor.space], points)

    def by_donor(self, by_values: fd.Cofunction) -> fd.Cofunction:
        """The derivative by the donor's solution, from that by the seam's values."""
        result = fd.Cofunction(self.donor.space.dual())
        result.dat.data[...] = self.weights.transpose_times(by_values.dat.data_ro[self.nodes])
        return result

    def _sliding(self, mesh: fd.MeshGeometry, solution: fd.Function) -> tuple[RowMatrix, Floats]:
        """Moving a node samples the donor further on, and moving the donor further back."""
        (slopes,) = sample([fd.grad(solution)], self.donor.mesh, self._points)
        (positions,) = evaluation_matrices([mesh.coordinates.function_space()], self._points)
        return positions, slopes * (1 if mesh is self.seam.mesh else -1)

    def by_shape(
        self, mesh: fd.MeshGeometry, by_values: fd.Cofunction, solution: fd.Function
    ) -> fd.Cofunction | None:
        if mesh is not self.seam.mesh and mesh is not self.donor.mesh:
            return None
        positions, slopes = self._sliding(mesh, solution)
        weights = by_values.dat.data_ro[self.nodes]
        forces = (weights[..., None] * slopes).sum(axis=tuple(range(1, weights.ndim)))
        result = fd.Cofunction(mesh.coordinates.function_space().dual())
        result.dat.data[...] = positions.transpose_times(forces)
        return result

    def change_with_shape(self, motion: fd.Function, solution: fd.Function) -> Floats | float:
        mesh = motion.function_space().mesh()
        if mesh is not self.seam.mesh and mesh is not self.donor.mesh:
            return 0.0
        positions, slopes = self._sliding(mesh, solution)
        return np.einsum("i...j,ij->i...", slopes, positions.times(motion.dat.data_ro))


class _Receive(Block):
    def __init__(self, seam: Seam) -> None:
        super().__init__()
        self._seam, self._links = seam, seam.links
        for link in self._links:
            self.add_dependency(link.donor.solution)
        for mesh in (seam.mesh, *(link.donor.mesh for link in self._links)):
            self.add_dependency(mesh)

    def evaluate_adj_component(
        self,
        inputs: list[fd.Function | fd.MeshGeometry],
        adj_inputs: list[fd.Cofunction],
        block_variable: BlockVariable,
        idx: int,
        prepared: object = None,
    ) -> fd.Cofunction | None:
        if idx < len(self._links):
            return self._links[idx].by_donor(adj_inputs[0])
        mesh, totals = block_variable.output, Sensitivities()
        for link, solution in zip(self._links, inputs, strict=False):
            totals.add(mesh.coordinates, link.by_shape(mesh, adj_inputs[0], solution))
        return totals.of(mesh.coordinates)

    def evaluate_tlm_component(
        self,
        inputs: list[fd.Function | fd.MeshGeometry],
        tlm_inputs: list[fd.Function | None],
        block_variable: BlockVariable,
        idx: int,
        prepared: object = None,
    ) -> fd.Function:
        result = fd.Function(self._seam.space)
        motions = [motion for motion in tlm_inputs[len(self._links) :] if motion is not None]
        for link, solution, change in zip(self._links, inputs, tlm_inputs, strict=False):
            if change is not None:
                result.dat.data[link.nodes] += link.weights.times(change.dat.data_ro)
            for motion in motions:
                result.dat.data[link.nodes] += link.change_with_shape(motion, solution)
        return result
