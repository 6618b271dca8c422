"""Writing a run's whole state to checkpoints. Volume data pass through rank 0."""

import re
from dataclasses import asdict, fields, is_dataclass, replace
from typing import Any

import numpy as np

from shapeopt.design.charts import VertexChart
from shapeopt.design.fields import VolumeField
from shapeopt.loop.run import Run
from shapeopt.loop.stage import Stage
from shapeopt.mesh.convert import gather
from shapeopt.mesh.data import MeshData
from shapeopt.mesh.numbering import gather_rows
from shapeopt.mesh.sampling import is_nodal, node_positions
from shapeopt.output.checkpoints import Archive, CheckpointStore
from shapeopt.parallel import on_root, total
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.preconditioners.bpx import BPX
from shapeopt.problem.problem import Problem


def identity(run: Run) -> dict[str, Any]:
    """What must be the same for a run to go on from a checkpoint. Call it on the first mesh."""
    settings, stage = run.settings, run.stage
    meshes = [
        {"vertices": vertices, "moments": moments}
        for vertices, moments in map(stage.level.fingerprint, stage.level.meshes)
    ]

    return {
        "mesh": meshes,
        "method": _described(settings.method),
        "preconditioner": _described(_as_first_saved(settings.preconditioner)),
        "design": _described(settings.design),
        "free boundary": total(
            stage.control.support.comm, int((~stage.control.support.fixed).sum())
        ),
        "constraints": [
            [row.name, row.bounds and list(map(float, row.bounds))]
            for row in stage.objective.rows.constraints
        ],
        "limits": stage.objective.rows.digest,
    }


def _as_first_saved(preconditioner: Preconditioner) -> Preconditioner:
    """Checkpoints of format 1 do not tell BPX(1.0) from BPX()."""
    if isinstance(preconditioner, BPX) and repr(preconditioner.order) == "1.0":
        return replace(preconditioner, order=None)
    return preconditioner


def _described(option: Any) -> Any:
    """Defaults are left out, so that an option added in a later release changes nothing here."""
    if is_dataclass(option):
        values = {f.name: (getattr(option, f.name), f.default) for f in fields(option)}
        given = {
            name: _described(v) for name, (v, default) in values.items() if repr(v) != repr(default)
        }
        return [type(option).__name__, given]
    return re.sub(r" at 0x[0-9a-f]+", "", repr(option))


def guessed_parts(problem: Problem) -> list[Any]:
    """The solutions from which nonlinear solvers must start again."""
    states = [state for state in problem.states if not getattr(state, "linear", True)]
    parts = [part for state in states for u in state.solutions for part in u.subfunctions]
    return [part for part in parts if is_nodal(part.function_space())]


def is_spread(stage: Stage) -> bool:
    """Whether each rank holds only its part of the design vector."""
    return isinstance(stage.control, VolumeField) and isinstance(stage.objective.chart, VertexChart)


class Saver:
    def __init__(self, run: Run, store: CheckpointStore, identity: dict[str, Any]) -> None:
        self._run, self._store, self._identity = run, store, identity
        self._comm = run.stage.level.mesh.comm
        self._mesh_name = self._base_name = ""
        self._meshes = -1
        self._base: Any = None

    def save(self) -> None:
        run = self._run
        number, objective = len(run.history) - 1, run.stage.objective
        # A resumed run may number its vertices anew, so it writes these again under new names.
        if self._meshes != run.tally.meshes:
            self._meshes, self._mesh_name = run.tally.meshes, f"mesh-{number:05d}.npz"
            self._write(self._mesh_name, self._mesh_archive())
            self._base = None
        if self._base is not objective.base:
            self._base, self._base_name = objective.base, f"base-{number:05d}.npz"
            self._write(self._base_name, self._base_archive())
        step = self._step_archive()
        on_root(self._comm, lambda: self._store.write_step(number, step))

    def _write(self, name: str, archive: Archive) -> None:
        on_root(self._comm, lambda: self._store.write(name, archive))

    def _whole(self, vector: Any) -> Any:
        stage = self._run.stage
        if not is_spread(stage):
            return vector
        return gather_rows(self._comm, vector.reshape(stage.control.start.shape))

    def _mesh_archive(self) -> Archive:
        stage, sizes, archive = self._run.stage, self._run.sizes, Archive({"names": []})
        for k, mesh in enumerate(stage.level.meshes):
            data = gather(mesh)
            if stage.shape and mesh is stage.level.mesh:
                points = gather_rows(self._comm, stage.shape.first_points)
                data = data and replace(data, points=points)
            if data is not None:
                archive.facts["names"].append(asdict(data.names))
                archive.arrays |= _mesh_arrays(data, f"{k}/")
        if (best := self._run.best) and best.mesh:
            archive.facts["names"].append(asdict(best.mesh.names))
            archive.arrays |= _mesh_arrays(best.mesh, f"{len(stage.level.meshes)}/")
        lineage, start = stage.lineage, stage.control.start
        volume = isinstance(stage.control, VolumeField)
        archive.arrays["start"] = gather_rows(self._comm, start) if volume else start
        if stage.shape:
            archive.arrays["origins"] = lineage.origins
        if lineage.parameters is not None:
            archive.arrays["parameters"] = lineage.parameters
        if sizes is not None:
            archive.arrays |= {"size_points": sizes.points, "sizes": sizes.sizes}
        return archive

    def _base_archive(self) -> Archive:
        stage = self._run.stage
        arrays = {"x": self._whole(stage.objective.base)}
        if stage.shape:
            arrays["points"] = gather_rows(self._comm, stage.shape.base_points)
            arrays["frozen"] = stage.shape.frozen
        return Archive({}, arrays)

    def _step_archive(self) -> Archive:
        run, memory, best = self._run, self._run.memory, self._run.best
        objective = run.stage.objective
        arrays = {
            "x": self._whole(objective.point.x),
            "values": objective.point.values,
            "tolerance": objective.limits.tolerance,
        }
        if best:
            arrays["best"] = self._whole(best.x)
            if best.points is not None and best.x is not objective.point.x:
                arrays["best points"] = gather_rows(self._comm, best.points)
        vectors = {"directions": memory.directions, "derivatives": memory.derivatives}
        for kind, lists in vectors.items():
            for name, members in lists.items():
                arrays |= {f"{kind}/{name}/{k}": self._whole(v) for k, v in enumerate(members)}
        for k, part in enumerate(guessed_parts(objective.problem)):
            positions = node_positions(part.function_space()).dat.data_ro
            arrays[f"guess/{k}/positions"] = gather_rows(self._comm, positions)
            arrays[f"guess/{k}/values"] = gather_rows(self._comm, part.dat.data_ro)
        facts = {
            "identity": self._identity,
            "mesh": self._mesh_name,
            "base": self._base_name,
            "tally": asdict(run.tally),
            "ledger": asdict(run.ledger) | {"started": run.ledger.elapsed},
            "history": [vars(record) for record in run.history],
            "memory": {
                kind: {n: len(v) for n, v in lists.items()} for kind, lists in vectors.items()
            },
            "numbers": {name: float(number) for name, number in memory.numbers.items()},
            "held": [[float(bound) for bound in bounds] for bounds in objective.rows.held],
            "states": [state.numbers() for state in objective.problem.states],
            "trend": [asdict(sample) for sample in run.trend.samples],
            "best": best and {"cost": best.cost, "doubt": best.doubt},
            "best is last": bool(best and best.x is objective.point.x),
            "pace": asdict(objective.pace),
            "normal_only": objective.normal_only,
        }
        return Archive(facts, arrays)


def _mesh_arrays(data: MeshData, prefix: str) -> dict[str, Any]:
    arrays = {"points": data.points, "cells": data.cells.astype(np.int32)}
    arrays |= {f"facets/{tag}": rows for tag, rows in data.facet_groups.items()}
    arrays |= {f"regions/{tag}": cells.astype(np.int32) for tag, cells in data.cell_groups.items()}
    return {prefix + name: array for name, array in arrays.items()}
