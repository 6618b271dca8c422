"""Reading the folder of a run that may be still going, or was killed."""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError
from shapeopt.output import outline
from shapeopt.output.report.patches import Patch

NEWEST_FORMAT = 1
_COLUMNS = ("iteration", "cost", "gradient_norm", "state_solves", "vertices", "quality", "seconds")
_KINDS: dict[str, Any] = {
    "converged": bool,
    "reason": str | None,
    "ranks": int,
    "seconds": dict,
    "settings": dict,
    "versions": dict,
}


@dataclass(frozen=True)
class History:
    """Numbers by column, NaN where a row has none, and each row's event."""

    columns: dict[str, Floats]
    events: list[str]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except ShapeoptError:
        raise
    except OSError as error:
        raise ShapeoptError(
            f"Cannot read {path}: {error.strerror or error}. Restore it, or repeat the run."
        ) from error
    # The parsers of zip, XML and base64 each have their own errors for a broken file.
    except Exception as error:
        raise ShapeoptError(
            f"{path} is damaged ({str(error) or type(error).__name__}). Restore it, or repeat "
            "the run."
        ) from error


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def read_summary(folder: Path) -> dict[str, Any]:
    """Numbers that are not finite become None."""
    path = folder / "summary.json"
    with _reading(path):
        summary = json.loads(path.read_text(encoding="utf-8-sig"), parse_constant=lambda _: None)
        version = summary.get("format_version") if isinstance(summary, dict) else None
        _require(isinstance(version, int), "it has no format_version")
        if summary["format_version"] > NEWEST_FORMAT:
            raise ShapeoptError(
                f"{path} has format_version {version}, and this shapeopt reads up to "
                f"{NEWEST_FORMAT}. Upgrade shapeopt."
            )
        for key, kind in _KINDS.items():
            _require(key in summary and isinstance(summary[key], kind), f"it has no valid {key}")
        _require(summary["ranks"] > 0, "it has no valid ranks")
        summary["seconds"] = {name: float(time) for name, time in summary["seconds"].items()}
    return summary


def read_history(folder: Path) -> History:
    path = folder / "history.csv"
    with _reading(path), path.open(encoding="utf-8-sig", newline="") as file:
        lines = [line for line in csv.reader(file) if line]
        _require(len(lines) > 1, "it has no rows")
        _require(all(len(line) == len(lines[0]) for line in lines), "its rows differ in length")
        cells = {name: column for name, *column in zip(*lines, strict=True)}
        for name in (*_COLUMNS, "event"):
            _require(name in cells, f"it has no column {name}")
        events = cells.pop("event")
        columns = {
            name: np.array([float(cell or "nan") for cell in column])
            for name, column in cells.items()
        }
    return History(columns, events)


def outline_paths(folder: Path, steps: int) -> dict[int, Path]:
    """Those of the first `steps` steps that are there."""
    paths = (folder / outline.FOLDER).glob("step-*.npz")
    found = {int(m[1]): path for path in paths if (m := re.fullmatch(r"step-(\d+)", path.stem))}
    return {step: found[step] for step in sorted(found) if step < steps}


def read_outline(path: Path) -> outline.Outline:
    with _reading(path):
        read = outline.read_outline(path)
        _check_cells(read.points, read.facets)
        _require(read.free.dtype == bool and read.free.shape == (len(read.facets),), "bad mask")
        if read.values is not None:
            _require(read.places is not None and len(read.places) == len(read.values), "bad places")
    return read


def _check_cells(points: Floats, cells: Ints) -> None:
    _require(points.ndim == cells.ndim == 2 and np.isfinite(points).all(), "bad coordinates")
    _require(((cells >= 0) & (cells < len(points))).all(), "an index is out of range")


def last_field_paths(folder: Path, steps: int, ended: bool) -> tuple[int, dict[int, Path]]:
    """The last step that has all of its parts, and those by number."""
    found: dict[int, dict[int, Path]] = {}
    for path in (folder / "fields").glob("step-*.vtu"):
        if (match := re.fullmatch(r"step-(\d+)-(\d+)", path.stem)) and int(match[1]) < steps:
            found.setdefault(int(match[1]), {})[int(match[2])] = path
    order = sorted(found)
    if not ended and len(order) > 1 and found[order[-1]].keys() < found[order[-2]].keys():
        order.pop()
    return (order[-1], found[order[-1]]) if order else (0, {})


def read_meshes(paths: dict[int, Path], ranks: int) -> list[Patch]:
    """Each mesh with its ranks' parts joined. Vertices that ranks share stay repeated."""
    groups: dict[int, list[Patch]] = {}
    for number, path in sorted(paths.items()):
        groups.setdefault(number // ranks, []).append(_read_part(path))
    return [_joined(parts) for parts in groups.values()]


def _read_part(path: Path) -> Patch:
    with needed_for("The report"):
        import meshio

    with _reading(path):
        mesh = meshio.vtu.read(path)
        (block,) = mesh.cells
        points, cells = mesh.points[:, : block.dim], block.data
        _check_cells(points, cells)
        if block.type == "quad":
            cells = np.concatenate([cells[:, :3], cells[:, [0, 2, 3]]])
        values = dict(_scalars(mesh.point_data, block.dim))
    return Patch(points, cells, values, exact=block.type != "quad")


def _scalars(fields: dict[str, Floats], dimension: int) -> Iterator[tuple[str, Floats]]:
    for name, values in fields.items():
        values = values.reshape(len(values), -1)
        if values.shape[1] == 1:
            yield name, values[:, 0]
            continue
        yield f"{name}, magnitude", np.linalg.norm(values, axis=1)
        if values.shape[1] == 3:
            yield from ((f"{name}, {'xyz'[k]}", values[:, k]) for k in range(dimension))


def _joined(parts: list[Patch]) -> Patch:
    starts = np.cumsum([0] + [len(part.points) for part in parts[:-1]])
    names = [name for name in parts[0].values if all(name in part.values for part in parts)]
    return Patch(
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.cells + start for part, start in zip(parts, starts, strict=True)]),
        {name: np.concatenate([part.values[name] for part in parts]) for name in names},
        parts[0].exact,
    )
