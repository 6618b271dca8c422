"""Writing a run's whole state to checkpoints. Volume data pass through rank 0."""

import re
from dataclasses import asdict, fields, is_dataclass, replace

import firedrake as fd
import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.design.fields import VolumeField
from shapeopt.design.spaces import VertexSpace
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.mesh.convert import gather
from shapeopt.mesh.numbering import gather_rows
from shapeopt.mesh.sampling import is_nodal, node_positions
from shapeopt.output.checkpoints import Archive, CheckpointStore
from shapeopt.parallel import on_root, total
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.preconditioners.bpx import BPX
from shapeopt.problem.problem import Problem
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.loop import Loop
from shapeopt.run.refinement import CoarseStart


def identity(loop: Loop) -> dict[str, object]:
    """What must be the same for a run to go on from a checkpoint. Call it on the first mesh."""
    settings, reduced = loop.settings, loop.reduced
    meshes = [
        {"vertices": vertices, "moments": moments}
        for vertices, moments in map(reduced.discrete.fingerprint, reduced.discrete.meshes)
    ]

    return {
        "mesh": meshes,
        "method": _described(settings.method),
        "preconditioner": _described(_as_first_saved(settings.preconditioner)),
        "design": _described(settings.design),
        "use of CoarseStart": isinstance(settings.refine, CoarseStart),
        "free boundary": total(
            reduced.control.support.comm, int((~reduced.control.support.fixed).sum())
        ),
        "constraints": [
            [row.name, row.bounds and list(map(float, row.bounds))]
            for row in reduced.constraints.declared
        ],
        "limits": reduced.constraints.digest,
    }


def _as_first_saved(preconditioner: Preconditioner) -> Preconditioner:
    """Checkpoints of format 1 do not tell BPX(1.0) from BPX()."""
    if isinstance(preconditioner, BPX) and repr(preconditioner.order) == "1.0":
        return replace(preconditioner, order=None)
    return preconditioner


def _described(option: object) -> object:
    """Defaults are left out, so that an option added in a later release changes nothing here."""
    if is_dataclass(option):
        values = {f.name: (getattr(option, f.name), f.default) for f in fields(option)}
        given = {
            name: _described(v) for name, (v, default) in values.items() if repr(v) != repr(default)
        }
        return [type(option).__name__, given]
    return re.sub(r" at 0x[0-9a-f]+", "", repr(option))


def guessed_parts(problem: Problem) -> list[fd.Function]:
    """The solutions from which nonlinear solvers must start again."""
    states = [state for state in problem.states if not getattr(state, "linear", True)]
    parts = [part for state in states for u in state.solutions for part in u.subfunctions]
    return [part for part in parts if is_nodal(part.function_space())]


def is_spread(reduced: ReducedProblem) -> bool:
    """Whether each rank holds only its part of the design vector."""
    return isinstance(reduced.control, VolumeField) and isinstance(reduced.space, VertexSpace)


class Saver:
    def __init__(self, loop: Loop, store: CheckpointStore, identity: dict[str, object]) -> None:
        self._loop, self._store, self._identity = loop, store, identity
        self._comm = loop.reduced.comm
        self._mesh_name = self._base_name = ""
        self._meshes = -1
        self._base: Floats | None = None

    def save(self) -> None:
        loop = self._loop
        number, reduced = len(loop.history) - 1, loop.reduced
        # A resumed run may number its vertices anew, so it writes these again under new names.
        if self._meshes != loop.state.meshes:
            self._meshes, self._mesh_name = loop.state.meshes, f"mesh-{number:05d}.npz"
            self._write(self._mesh_name, self._mesh_archive())
            self._base = None
        if self._base is not reduced.metric.base:
            self._base, self._base_name = reduced.metric.base, f"base-{number:05d}.npz"
            self._write(self._base_name, self._base_archive())
        step = self._step_archive()
        on_root(self._comm, lambda: self._store.write_step(number, step))

    def _write(self, name: str, archive: Archive) -> None:
        on_root(self._comm, lambda: self._store.write(name, archive))

    def _whole(self, vector: Floats) -> Floats:
        reduced = self._loop.reduced
        if not is_spread(reduced):
            return vector
        return gather_rows(self._comm, vector.reshape(reduced.control.start.shape))

    def _mesh_archive(self) -> Archive:
        reduced, sizes = self._loop.reduced, self._loop.remeshing.sizes
        archive = Archive({"names": []})
        for k, mesh in enumerate(reduced.discrete.meshes):
            data = gather(mesh)
            if reduced.shape and mesh is reduced.discrete.mesh:
                points = gather_rows(self._comm, reduced.shape.first_points)
                data = data and replace(data, points=points)
            if data is not None:
                archive.facts["names"].append(asdict(data.names))
                archive.arrays |= _mesh_arrays(data, f"{k}/")
        if (best := self._loop.best) and best.mesh:
            archive.facts["names"].append(asdict(best.mesh.names))
            archive.arrays |= _mesh_arrays(best.mesh, f"{len(reduced.discrete.meshes)}/")
        reference, start = reduced.reference, reduced.control.start
        volume = isinstance(reduced.control, VolumeField)
        archive.arrays["start"] = gather_rows(self._comm, start) if volume else start
        if reduced.shape:
            archive.arrays["origins"] = reference.origins
        if reference.parameters is not None:
            archive.arrays["parameters"] = reference.parameters
        if sizes is not None:
            archive.arrays |= {"size_points": sizes.points, "sizes": sizes.sizes}
        return archive

    def _base_archive(self) -> Archive:
        reduced = self._loop.reduced
        arrays = {"x": self._whole(reduced.metric.base)}
        if reduced.shape:
            arrays["points"] = gather_rows(self._comm, reduced.shape.base_points)
            arrays["frozen"] = reduced.shape.frozen
        return Archive({}, arrays)

    def _step_archive(self) -> Archive:
        loop, memory, best = self._loop, self._loop.memory, self._loop.best
        reduced = loop.reduced
        arrays = {
            "x": self._whole(reduced.point.x),
            "values": reduced.point.values,
            "tolerance": reduced.limits.tolerance,
        }
        if best:
            arrays["best"] = self._whole(best.x)
            if best.points is not None and best.x is not reduced.point.x:
                arrays["best points"] = gather_rows(self._comm, best.points)
        vectors = {"directions": memory.directions, "derivatives": memory.derivatives}
        for kind, lists in vectors.items():
            for name, members in lists.items():
                arrays |= {f"{kind}/{name}/{k}": self._whole(v) for k, v in enumerate(members)}
        for k, part in enumerate(guessed_parts(reduced.problem)):
            positions = node_positions(part.function_space()).dat.data_ro
            arrays[f"guess/{k}/positions"] = gather_rows(self._comm, positions)
            arrays[f"guess/{k}/values"] = gather_rows(self._comm, part.dat.data_ro)
        facts = {
            "identity": self._identity,
            "mesh": self._mesh_name,
            "base": self._base_name,
            "tally": asdict(loop.state),
            "ledger": asdict(loop.counters) | {"started": loop.counters.elapsed},
            "history": [vars(record) for record in loop.history],
            "memory": {
                kind: {n: len(v) for n, v in lists.items()} for kind, lists in vectors.items()
            },
            "numbers": {name: float(number) for name, number in memory.numbers.items()},
            "held": [[float(bound) for bound in bounds] for bounds in reduced.constraints.bounds],
            "states": [state.numbers() for state in reduced.problem.states],
            "trend": [asdict(sample) for sample in loop.trend.samples],
            "best": best and {"cost": best.cost, "doubt": best.doubt},
            "best is last": bool(best and best.x is reduced.point.x),
            "pace": asdict(reduced.steps),
            "normal_only": reduced.metric.normal_only,
        }
        return Archive(facts, arrays)


def _mesh_arrays(data: MeshData, prefix: str) -> dict[str, Floats | Ints]:
    arrays: dict[str, Floats | Ints] = {"points": data.points, "cells": data.cells.astype(np.int32)}
    arrays |= {f"facets/{tag}": rows for tag, rows in data.facet_groups.items()}
    arrays |= {f"regions/{tag}": cells.astype(np.int32) for tag, cells in data.cell_groups.items()}
    return {prefix + name: array for name, array in arrays.items()}
