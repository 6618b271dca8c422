"""The files of a run."""

import json
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from shapeopt.atomic import write_text
from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError
from shapeopt.output import checkpoints
from shapeopt.output.history import Record, history_csv
from shapeopt.output.outline import Outline, outline_paths, read_outline, write_outline
from shapeopt.output.report.reading import read_summary
from shapeopt.output.series import Piece, forget_steps, write_step
from shapeopt.parallel import from_root, on_root

FORMAT_VERSION = 1
# Overwriting deletes what these match, so they must not match a user's design.py or final-v2.msh.
_AT_THE_END = (
    "final.msh",
    "final-[0-9].msh",
    "final-[0-9][0-9].msh",
    "design.json",
    "shapes.png",
    "convergence.png",
    "report.html",
)
_ON_THE_WAY = (
    "summary.json",
    "history.csv",
    "fields.pvd",
    "fields/step-*",
    "outlines/step-*",
    "checkpoint/*.npz",
)


def earlier_files(folder: Path) -> list[Path]:
    return [path for pattern in _ON_THE_WAY + _AT_THE_END for path in folder.glob(pattern)]


def add_to_summary(folder: Path, entries: dict[str, object]) -> None:
    write_text(folder / "summary.json", json.dumps(read_summary(folder) | entries, indent=2) + "\n")


def _require_writers() -> None:
    """Before the run, and not at its end."""
    with needed_for("A run with `output`"):
        for package in ("meshio", "matplotlib"):
            import_module(package)


class RunFolder:
    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self._comm = path, comm
        on_root(comm, _require_writers)

    def has_checkpoint_folder(self) -> bool:
        return from_root(self._comm, (self.path / checkpoints.FOLDER).is_dir)

    def require_unused(self, overwrite: bool) -> None:
        def check() -> None:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ShapeoptError(
                    f"Cannot make the output folder {self.path}: {error.strerror}. Choose another."
                ) from error
            if not overwrite and (earlier := earlier_files(self.path)):
                raise ShapeoptError(
                    f"{self.path} holds an earlier run ({earlier[0].name}). Choose another folder, "
                    "go on from its checkpoint with resume=True (--resume), or replace it with "
                    "overwrite=True (--overwrite)."
                )

        on_root(self._comm, check)

    def clear(self, keep_steps: int) -> None:
        """Remove an earlier run's files, or what a resumed run wrote after its checkpoint."""

        def remove() -> None:
            later = [path for step, path in outline_paths(self.path).items() if step >= keep_steps]
            try:
                forget_steps(self.path, keep_steps - 1)
                for path in later if keep_steps else earlier_files(self.path):
                    path.unlink()
            except OSError as error:
                raise ShapeoptError(
                    f"Cannot remove {error.filename}, from the earlier run: {error.strerror}. Run "
                    "as the folder's owner, or choose another folder."
                ) from error

        on_root(self._comm, remove)

    def add(self, step: int, outline: Outline, pieces: list[Piece]) -> None:
        on_root(self._comm, lambda: write_outline(self.path, step, outline))
        write_step(self.path, step, pieces, self._comm)

    def summarise(self, history: list[Record], summary: dict[str, object]) -> None:
        def write() -> None:
            write_text(self.path / "history.csv", history_csv(history))
            text = json.dumps({"format_version": FORMAT_VERSION} | summary, indent=2)
            write_text(self.path / "summary.json", text + "\n")

        on_root(self._comm, write)

    def draw(self, history: list[Record]) -> None:
        def draw() -> None:
            from shapeopt.output.plots import plot_convergence, plot_shapes

            paths = list(outline_paths(self.path).values())
            plot_shapes(read_outline(paths[0]), read_outline(paths[-1]), self.path / "shapes.png")
            plot_convergence(history, self.path / "convergence.png")

        on_root(self._comm, draw)
