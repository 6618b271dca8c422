"""Putting a run back into the state that a checkpoint holds, on any number of ranks."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from shapeopt.design.fields import VolumeField
from shapeopt.errors import ShapeoptError
from shapeopt.loop.best import Best, current
from shapeopt.loop.judgement import judge
from shapeopt.loop.new_meshes import SizeField, keep_sizes
from shapeopt.loop.pace import Pace
from shapeopt.loop.run import Run
from shapeopt.loop.saving import guessed_parts, is_spread
from shapeopt.loop.tally import Tally
from shapeopt.loop.trend import Sample, Trend
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.data import MeshData, TagNames
from shapeopt.mesh.numbering import gather_rows, matching_vertices, scatter_rows
from shapeopt.mesh.sampling import node_positions
from shapeopt.mesh.trees import search_tree
from shapeopt.optimizers.method import Memory
from shapeopt.output.checkpoints import Archive, Checkpoint
from shapeopt.output.history import Record
from shapeopt.parallel import from_root, on_root


def refusal(what: str) -> ShapeoptError:
    return ShapeoptError(
        f"Cannot resume: the {what} differs from that of the saved run. Use the script and mesh "
        "that the run was started with, or start a new run in another folder."
    )


class Restorer:
    """`checkpoint` is on rank 0 alone. `run` must be set up on its first mesh."""

    def __init__(self, run: Run, checkpoint: Checkpoint | None) -> None:
        self._run, self._saved = run, checkpoint
        self._comm = run.stage.level.mesh.comm
        self._facts = from_root(self._comm, lambda: self._archive("step").facts)

    def _archive(self, part: str) -> Archive:
        return getattr(self._saved, part)

    def _shared(self, part: str, name: str) -> Any:
        return from_root(self._comm, lambda: self._archive(part).arrays.get(name))

    def _by_vertex(self, part: str, name: str) -> Any:
        rows = on_root(self._comm, lambda: self._archive(part).arrays[name][self._numbers])
        return scatter_rows(self._comm, rows, self._run.stage.level.skeleton.topology.owned)

    def _vector(self, part: str, name: str) -> Any:
        spread = is_spread(self._run.stage)
        return self._by_vertex(part, name).ravel() if spread else self._shared(part, name)

    def restore(self, identity: dict[str, Any]) -> None:
        run, facts = self._run, self._facts
        for what, saved in facts["identity"].items():
            if not _same(saved, identity[what]):
                raise refusal(what)
        run.tally = Tally(**facts["tally"])
        run.history = [Record(**record) for record in facts["history"]]
        self._restore_stage()
        self._restore_point()
        vectors = {
            kind: {
                name: [self._vector("step", f"{kind}/{name}/{k}") for k in range(count)]
                for name, count in counts.items()
            }
            for kind, counts in facts["memory"].items()
        }
        run.memory = Memory(**vectors, numbers=facts["numbers"])
        run.trend = Trend([Sample(**sample) for sample in facts["trend"]])
        run.best = self._best() if facts["best"] else None
        run.judgement = judge(run.stage.objective)
        ledger = facts["ledger"] | {"started": time.perf_counter() - facts["ledger"]["started"]}
        vars(run.ledger).update(ledger)

    def _best(self) -> Best:
        stage, comm = self._run.stage, self._comm
        if self._facts["best is last"]:
            return current(stage)
        best = Best(x=self._vector("step", "best"), **self._facts["best"])
        if from_root(comm, lambda: "best points" in self._archive("step").arrays):
            return replace(best, points=self._by_vertex("step", "best points"))
        if not stage.shape:
            return best
        index = len(stage.level.meshes)
        return replace(best, mesh=on_root(comm, lambda: _mesh_data(self._archive("mesh"), index)))

    def _restore_stage(self) -> None:
        run, comm = self._run, self._comm
        lineage, level = run.stage.lineage, run.stage.level
        count = len(level.meshes)
        read = on_root(comm, lambda: [_mesh_data(self._archive("mesh"), k) for k in range(count)])
        meshes: list[Any] = read or [None] * count
        if run.tally.meshes:
            run.stage = run.new_stage(level.like_given([distribute(data, comm) for data in meshes]))
        stage = run.stage
        saved, current = (
            meshes[stage.level.meshes.index(stage.level.mesh)],
            gather(stage.level.mesh),
        )

        def match() -> Any:
            assert saved is not None and current is not None
            if (numbers := matching_vertices(saved, current)) is None:
                raise refusal("mesh")
            return numbers

        self._numbers = on_root(comm, match)
        control, origins = stage.control, self._shared("mesh", "origins")
        if stage.shape is None:
            reader = self._by_vertex if isinstance(control, VolumeField) else self._shared
            control.start, origins = reader("mesh", "start"), control.support.points
        parameters = self._shared("mesh", "parameters")
        stage.bind(replace(lineage, origins=origins, parameters=parameters), self._facts["held"])
        if self._saved and "sizes" in (arrays := self._archive("mesh").arrays):
            run.sizes = SizeField(arrays["size_points"], arrays["sizes"])
        if stage.shape:
            keep_sizes(stage.shape, run.sizes)
        stage.apply_measurements(run.tally.measurements)

    def _restore_point(self) -> None:
        stage, facts = self._run.stage, self._facts
        objective, problem = stage.objective, stage.level.problem
        if len(problem.states) != len(facts["states"]):
            raise refusal("number of states")
        for state, numbers in zip(problem.states, facts["states"], strict=True):
            vars(state).update({name: numbers[name] for name in state.numbers() if name in numbers})
        objective.base, x = self._vector("base", "x"), self._vector("step", "x")
        if stage.shape:
            values = objective.chart.values(objective.base)
            stage.shape.move_to(self._by_vertex("base", "points"), values)
            if (frozen := self._shared("base", "frozen")) is not None:
                stage.shape.freeze(frozen)
            stage.shape.rebuild()
        objective.place(x)
        if stage.shape:
            stage.shape.floor.admit(stage.shape.cell_ratios)
        for k, part in enumerate(guessed_parts(problem)):
            self._restore_guess(k, part)
        objective.normal_only = facts["normal_only"]
        point = objective.begin(x)
        objective.pace = Pace(**facts["pace"])
        objective.limits = replace(objective.limits, tolerance=self._shared("step", "tolerance"))

        costs = [record.cost for record in self._run.history]
        slack = max(1e-8, 1e3 * max([0.0, *(state.tolerance for state in problem.states)]))
        if abs(point.cost - costs[-1]) > slack * (abs(costs[-1]) + 1e-3 * abs(costs[0])):
            raise refusal(f"problem (its cost is {point.cost:.9g}, and was {costs[-1]:.9g})")
        if (
            np.abs(point.values - self._shared("step", "values")) > 1e4 * objective.limits.tolerance
        ).any():
            raise refusal("value of a constraint")

    def _restore_guess(self, index: int, part: Any) -> None:
        positions = gather_rows(self._comm, node_positions(part.function_space()).dat.data_ro)

        def nearest() -> Any:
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
    def groups(kind: str) -> dict[int, Any]:
        prefix = f"{index}/{kind}/"
        found = {name: rows for name, rows in archive.arrays.items() if name.startswith(prefix)}
        return {int(name.removeprefix(prefix)): rows for name, rows in found.items()}

    points, cells = (archive.arrays[f"{index}/{name}"] for name in ("points", "cells"))
    names = TagNames(**archive.facts["names"][index])
    return MeshData(points, cells, groups("facets"), groups("regions"), names)


def _same(saved: Any, given: Any) -> bool:
    """Equality, with numbers compared up to the rounding of a sum over ranks."""
    if isinstance(saved, dict) and isinstance(given, dict):
        return _same(sorted(saved.items()), sorted(given.items()))
    if isinstance(saved, list | tuple) and isinstance(given, list | tuple):
        return len(saved) == len(given) and all(map(_same, saved, given))
    if isinstance(saved, float) and isinstance(given, float):
        return bool(np.isclose(saved, given, rtol=1e-9, atol=0))
    return bool(saved == given)
