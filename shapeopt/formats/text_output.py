"""Lines of text for the writers. Numbers are written so that they read back exactly."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from shapeopt.arrays import batches
from shapeopt.atomic import replacing


def table(*parts: np.ndarray, separator: str = " ") -> Iterator[str]:
    """The rows of the parts side by side. Each part keeps its type of number."""
    columns = [column for part in parts for column in np.atleast_2d(part.T)]
    for batch in batches(len(parts[0])):
        words = [map(str, column[batch].tolist()) for column in columns]
        yield from map(separator.join, zip(*words, strict=True))


def write_lines(path: Path, lines: Iterable[str]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)
