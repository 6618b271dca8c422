"""Putting a run back into the state that a checkpoint holds, on any number of ranks."""

import time
from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.design.fields import VolumeField
from shapeopt.errors import ShapeoptError
from shapeopt.geometry.mesh_data import MeshData, TagNames
from shapeopt.geometry.trees import search_tree
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.numbering import gather_rows, matching_vertices, scatter_rows
from shapeopt.mesh.sampling import node_positions
from shapeopt.optimizers.method import Memory
from shapeopt.output.checkpoints import Archive, Checkpoint
from shapeopt.output.history import Record
from shapeopt.parallel import from_root, on_root
from shapeopt.reduced.discrete import DiscreteProblem
from shapeopt.reduced.optimality import optimality_of
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.best import BestDesign, current
from shapeopt.run.loop import Loop
from shapeopt.run.new_meshes import SizeField, keep_sizes
from shapeopt.run.saving import guessed_parts, is_spread
from shapeopt.run.trend import Sample, Trend


def refusal(what: str) -> ShapeoptError:
    return ShapeoptError(
        f"Cannot resume: the {what} differs from that of the saved run. Use the script and mesh "
        "that the run was started with, or start a new run in another folder."
    )


class Restorer:
    """`checkpoint` is on rank 0 alone. `loop` must be set up on its first mesh."""

    def __init__(self, loop: Loop, checkpoint: Checkpoint | None) -> None:
        self._loop, self._saved = loop, checkpoint
        self._comm = loop.reduced.discrete.mesh.comm
        self._facts = from_root(self._comm, lambda: self._archive("step").facts)

    def _archive(self, part: str) -> Archive:
        return getattr(self._saved, part)

    def _shared(self, part: str, name: str) -> Floats:
        return from_root(self._comm, lambda: self._archive(part).arrays[name])

    def _optional(self, part: str, name: str) -> Floats | None:
        return from_root(self._comm, lambda: self._archive(part).arrays.get(name))

    def _by_vertex(self, part: str, name: str) -> Floats:
        rows = on_root(self._comm, lambda: self._archive(part).arrays[name][self._numbers])
        return scatter_rows(self._comm, rows, self._owned)

    def _vector(self, part: str, name: str) -> Floats:
        spread = is_spread(self._loop.reduced)
        return self._by_vertex(part, name).ravel() if spread else self._shared(part, name)

    def restore(self, identity: dict[str, object]) -> None:
        loop, facts = self._loop, self._facts
        for what, saved in facts["identity"].items():
            if not _same(saved, identity[what]):
                raise refusal(what)
        vars(loop.state).update(facts["tally"])
        loop.history += [Record(**record) for record in facts["history"]]
        self._restore_problem()
        self._restore_point()
        vectors = {
            kind: {
                name: [self._vector("step", f"{kind}/{name}/{k}") for k in range(count)]
                for name, count in counts.items()
            }
            for kind, counts in facts["memory"].items()
        }
        loop.memory = Memory(**vectors, numbers=facts["numbers"])
        loop.trend = Trend([Sample(**sample) for sample in facts["trend"]])
        loop.best = self._best() if facts["best"] else None
        loop.optimality = optimality_of(loop.reduced)
        counters = facts["ledger"] | {"started": time.perf_counter() - facts["ledger"]["started"]}
        vars(loop.counters).update(counters)

    def _best(self) -> BestDesign:
        reduced, comm = self._loop.reduced, self._comm
        if self._facts["best is last"]:
            return current(reduced)
        best = BestDesign(x=self._vector("step", "best"), **self._facts["best"])
        if from_root(comm, lambda: "best points" in self._archive("step").arrays):
            return replace(best, points=self._by_vertex("step", "best points"))
        if not reduced.shape:
            return best
        index = len(reduced.discrete.meshes)
        return replace(best, mesh=on_root(comm, lambda: _mesh_data(self._archive("mesh"), index)))

    def _restore_problem(self) -> None:
        loop, comm, settings = self._loop, self._comm, self._loop.settings
        discrete, control = loop.reduced.discrete, loop.reduced.control
        count = len(discrete.meshes)
        read = on_root(comm, lambda: [_mesh_data(self._archive("mesh"), k) for k in range(count)])
        meshes: Sequence[MeshData | None] = read or [None] * count
        if loop.state.meshes:
            given = discrete.like_given([distribute(data, comm) for data in meshes])
            discrete = DiscreteProblem(loop.build, given)
            control = discrete.control(settings.remesh)
        saved, current = meshes[discrete.meshes.index(discrete.mesh)], gather(discrete.mesh)

        def match() -> Ints:
            assert saved is not None and current is not None
            if (numbers := matching_vertices(saved, current)) is None:
                raise refusal("mesh")
            return numbers

        self._numbers, self._owned = on_root(comm, match), discrete.skeleton.topology.owned
        if loop.reduced.shape:
            origins = self._shared("mesh", "origins")
        else:
            reader = self._by_vertex if isinstance(control, VolumeField) else self._shared
            control.start, origins = reader("mesh", "start"), control.support.points
        parameters = self._optional("mesh", "parameters")
        reference = replace(loop.reduced.reference, origins=origins, parameters=parameters)
        preconditioner = settings.preconditioner.with_measurements(loop.state.measurements)
        kept = self._facts["held"]
        loop.reduced = ReducedProblem(
            discrete, control, settings.design, preconditioner, loop.counters, reference, kept
        )
        if self._saved and "sizes" in (arrays := self._archive("mesh").arrays):
            loop.remeshing.sizes = SizeField(arrays["size_points"], arrays["sizes"])
        keep_sizes(control, loop.remeshing.sizes)

    def _restore_point(self) -> None:
        reduced, facts = self._loop.reduced, self._facts
        problem = reduced.problem
        if len(problem.states) != len(facts["states"]):
            raise refusal("number of states")
        for state, numbers in zip(problem.states, facts["states"], strict=True):
            vars(state).update({name: numbers[name] for name in state.numbers() if name in numbers})
        reduced.metric.base, x = self._vector("base", "x"), self._vector("step", "x")
        if reduced.shape:
            values = reduced.space.values(reduced.metric.base)
            reduced.shape.move_to(self._by_vertex("base", "points"), values)
            if (frozen := self._optional("base", "frozen")) is not None:
                reduced.shape.freeze(frozen.astype(bool))
            reduced.shape.rebuild()
        reduced.place(x)
        if reduced.shape:
            reduced.shape.floor.admit(reduced.shape.cell_ratios)
        for k, part in enumerate(guessed_parts(problem)):
            self._restore_guess(k, part)
        reduced.metric.normal_only = facts["normal_only"]
        reduced.cost.stand_ins.sharpness = self._loop.state.sharpness
        point = reduced.begin(x)
        vars(reduced.steps).update(facts["pace"])
        reduced.limits = replace(reduced.limits, tolerance=self._shared("step", "tolerance"))

        costs = [record.cost for record in self._loop.history]
        slack = max(1e-8, 1e3 * max([0.0, *(state.tolerance for state in problem.states)]))
        if abs(point.cost - costs[-1]) > slack * (abs(costs[-1]) + 1e-3 * abs(costs[0])):
            raise refusal(f"problem (its cost is {point.cost:.9g}, and was {costs[-1]:.9g})")
        if (
            np.abs(point.values - self._shared("step", "values")) > 1e4 * reduced.limits.tolerance
        ).any():
            raise refusal("value of a constraint")

    def _restore_guess(self, index: int, part: fd.Function) -> None:
        positions = gather_rows(self._comm, node_positions(part.function_space()).dat.data_ro)

        def nearest() -> Floats:
            arrays = self._archive("step").arrays
            saved, values = (
                arrays.get(f"guess/{index}/{name}") for name in ("positions", "values")
            )
            if saved is None or values is None or values.shape[1:] != part.dat.shape[1:]:
                raise refusal("state")
            saved, wanted = (p.reshape(len(p), -1) for p in (saved, positions))
            return values[search_tree(saved).query(wanted)[1]]

        count = part.function_space().node_set.size
        part.dat.data_wo[...] = scatter_rows(self._comm, on_root(self._comm, nearest), count)


def _mesh_data(archive: Archive, index: int) -> MeshData:
    def groups(kind: str) -> dict[int, Ints]:
        prefix = f"{index}/{kind}/"
        found = {name: rows for name, rows in archive.arrays.items() if name.startswith(prefix)}
        return {int(name.removeprefix(prefix)): rows for name, rows in found.items()}

    points, cells = (archive.arrays[f"{index}/{name}"] for name in ("points", "cells"))
    names = TagNames(**archive.facts["names"][index])
    return MeshData(points, cells, groups("facets"), groups("regions"), names)


def _same(saved: object, given: object) -> bool:
    """Equality, with numbers compared up to the rounding of a sum over ranks."""
    if isinstance(saved, dict) and isinstance(given, dict):
        return _same(sorted(saved.items()), sorted(given.items()))
    if isinstance(saved, list | tuple) and isinstance(given, list | tuple):
        return len(saved) == len(given) and all(map(_same, saved, given))
    if isinstance(saved, float) and isinstance(given, float):
        return bool(np.isclose(saved, given, rtol=1e-9, atol=0))
    return bool(saved == given)
