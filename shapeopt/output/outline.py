"""The boundary of each accepted design, kept for pictures and the report."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.atomic import replacing
from shapeopt.output.archives import write_arrays

FOLDER = "outlines"


@dataclass(frozen=True)
class Outline:
    """Boundary facets, of which some are `free`. A control has `values` at the points `places`."""

    points: Floats
    facets: Ints
    free: Bools
    places: Floats | None = None
    values: Floats | None = None


def write_outline(run_folder: Path, step: int, outline: Outline) -> None:
    arrays = {name: array for name, array in vars(outline).items() if array is not None}
    with replacing(run_folder / FOLDER / f"step-{step:05d}.npz") as scratch:
        write_arrays(scratch, arrays)


def outline_paths(run_folder: Path) -> dict[int, Path]:
    """By position in the history."""
    return dict(sorted((int(p.stem[5:]), p) for p in (run_folder / FOLDER).glob("step-*.npz")))


def read_outline(path: Path) -> Outline:
    with np.load(path) as arrays:
        # Folders that were written under NumPy 2.1 may have a stray entry.
        return Outline(**{name: arrays[name] for name in arrays if name != "allow_pickle"})
