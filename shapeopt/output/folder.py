"""The files of a run."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from shapeopt.design.control import Control
from shapeopt.design.shape import Shape
from shapeopt.errors import ShapeoptError
from shapeopt.loop.level import Level
from shapeopt.mesh.files import write_mesh
from shapeopt.output.files import write_text
from shapeopt.output.history import Record, history_csv
from shapeopt.output.plots import Outline, plot_convergence, plot_shapes
from shapeopt.output.series import VertexFields, write_step
from shapeopt.parallel import on_root

FORMAT_VERSION = 1
_OWN_FILES = (
    "history.csv",
    "summary.json",
    "fields.pvd",
    "fields",
    "final.msh",
    "final-*.msh",
    "design.*",
    "shapes.png",
    "convergence.png",
)


class RunFolder:
    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self._comm = path, comm
        self._samplers: list[VertexFields] = []

    def claim(self, overwrite: bool) -> None:
        """Make the folder, and clear it of an earlier run's files if that is allowed."""

        def prepare() -> None:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ShapeoptError(
                    f"Cannot make the output folder {self.path}: {error.strerror}. Choose another."
                ) from error
            earlier = earlier_files(self.path)
            if earlier and not overwrite:
                raise ShapeoptError(
                    f"{self.path} holds an earlier run ({earlier[0].name}). Choose another folder, "
                    "go on with resume=True (--resume), or replace it with overwrite=True "
                    "(--overwrite)."
                )
            for path in earlier:
                shutil.rmtree(path) if path.is_dir() else path.unlink()

        on_root(self._comm, prepare)

    def add(self, history: list[Record], level: Level, summary: dict[str, Any]) -> None:
        if not self._samplers or self._samplers[0].mesh is not level.meshes[0]:
            self._samplers = [VertexFields(level.problem, mesh) for mesh in level.meshes]
        write_step(self.path, len(history) - 1, self._samplers)
        self.summarise(history, summary)

    def summarise(self, history: list[Record], summary: dict[str, Any]) -> None:
        def write() -> None:
            write_text(self.path / "history.csv", history_csv(history))
            text = json.dumps({"format_version": FORMAT_VERSION} | summary, indent=2)
            write_text(self.path / "summary.json", text + "\n")

        on_root(self._comm, write)

    def finish(self, history: list[Record], level: Level, first: Outline, last: Outline) -> None:
        for k, mesh in enumerate(level.meshes):
            if mesh.topological_dimension > 1:
                write_mesh(
                    mesh, self.path / ("final.msh" if mesh is level.mesh else f"final-{k}.msh")
                )
        on_root(self._comm, lambda: plot_shapes(first, last, self.path / "shapes.png"))
        on_root(self._comm, lambda: plot_convergence(history, self.path / "convergence.png"))


def earlier_files(folder: Path) -> list[Path]:
    return [path for pattern in _OWN_FILES for path in folder.glob(pattern)]


def outline_of(control: Control, values: Any) -> Outline:
    """Complete on rank 0."""
    if isinstance(control, Shape):
        skeleton, surface = control.roles.skeleton, control.surface
        rest = control.skeleton_points()[skeleton.facets[~control.roles.free]]
        return Outline(surface.points[surface.facets], rest)
    support, empty = control.support, np.zeros((0, 2, 2))
    parts = support.comm.gather((support.points, control.start + values)) or [(empty, empty)]
    return Outline(empty, empty, *(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
