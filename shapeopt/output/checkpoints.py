"""The checkpoint files: NumPy archives without pickle, each with one JSON entry.

A `step` file refers to the `mesh` file of its level and to the `base` file that holds the shape on
which its operators were built. Those change rarely. The last two steps are kept.
"""

import io
import json
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from shapeopt.atomic import replacing
from shapeopt.errors import ShapeoptError
from shapeopt.output.archives import write_arrays

FORMAT_VERSION = 2
FOLDER = "checkpoint"
_DAMAGE = (
    OSError,
    EOFError,
    KeyError,
    ValueError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass
class Archive:
    facts: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Checkpoint:
    """`skipped` names the later files that were damaged."""

    step: Archive
    mesh: Archive
    base: Archive
    skipped: list[str]


class CheckpointStore:
    """Used by rank 0 alone."""

    def __init__(self, run_folder: Path) -> None:
        self._folder = run_folder / FOLDER
        self._in_use: list[set[str]] = []

    def write(self, name: str, archive: Archive) -> None:
        facts = json.dumps({"format_version": FORMAT_VERSION} | archive.facts).encode()
        with replacing(self._folder / name, durable=True) as scratch:
            write_arrays(scratch, {"facts": np.frombuffer(facts, np.uint8), **archive.arrays})

    def write_step(self, number: int, archive: Archive) -> None:
        self.write(name := f"step-{number:05d}.npz", archive)
        self._in_use = [*self._in_use[-1:], {name, archive.facts["mesh"], archive.facts["base"]}]
        kept = set().union(*self._in_use)
        for path in self._folder.glob("*.npz"):
            if path.name not in kept:
                path.unlink()

    def latest(self) -> Checkpoint | None:
        """The last checkpoint that is whole, or None if none was ever written."""
        damage: dict[str, str] = {}
        for path in self._steps():
            try:
                step = self._read(path.name)
                parts = [self._read(step.facts[part]) for part in ("mesh", "base")]
            except _DAMAGE as error:
                damage[path.name] = repr(error)
                continue
            self._in_use = [{path.name, step.facts["mesh"], step.facts["base"]}]
            return Checkpoint(step, parts[0], parts[1], list(damage))
        if damage and list(damage) != ["step-00000.npz"]:
            raise ShapeoptError(
                f"Every checkpoint in {self._folder} is damaged: {damage}. Restore the folder from "
                "a backup, or start again with overwrite=True (--overwrite)."
            )
        return None

    def _steps(self) -> list[Path]:
        """The newest first."""
        paths = self._folder.glob("step-*.npz")
        return sorted(paths, key=lambda path: (len(path.name), path.name), reverse=True)

    def _read(self, name: str) -> Archive:
        with zipfile.ZipFile(self._folder / Path(name).name) as file:
            arrays = {}
            for member in file.namelist():
                # Reading a whole member checks its CRC.
                arrays[member.removesuffix(".npy")] = np.load(io.BytesIO(file.read(member)))
        arrays.pop("allow_pickle", None)  # A stray entry in folders written under NumPy 2.1.
        facts = json.loads(arrays.pop("facts").tobytes())
        if facts["format_version"] > FORMAT_VERSION:
            raise ShapeoptError(
                f"{self._folder / name} has checkpoint format {facts['format_version']}, and this "
                f"release reads up to {FORMAT_VERSION}. Upgrade shapeopt."
            )
        return Archive(_migrated(facts), arrays)


def _migrated(facts: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no trend and no best design, and has two counters that those replace."""
    if facts["format_version"] == 1 and "tally" in facts:
        del facts["tally"]["violations"], facts["pace"]["crawls"]
        facts |= {"trend": [], "best": None}
    return facts
