"""FreeFem's .msh format: three counts, then vertices, cells and labelled facets."""

import re

import numpy as np

from shapeopt.formats.listing import RawMesh, labelled_blocks
from shapeopt.formats.numbers import Lines
from shapeopt.formats.shapes import kind_of
from shapeopt.formats.source import plain_text


def parse_freefem(content: bytes, source: str) -> RawMesh:
    lines = Lines(re.sub(rb"#[^\n]*", b"", plain_text(content)), source, 1)
    header = np.array([0])
    lines.require_widths(header, 3, 3)
    counts = lines.integers(header, 0, 3)[0].tolist()
    if sum(counts) != len(lines) - 1 or min(counts[:2]) < 1:
        lines.fail(
            0, f"as a FreeFem mesh, it announces {sum(counts)} lines; {len(lines) - 1} follow"
        )
    vertices, cells, facets = np.split(np.arange(1, len(lines)), np.cumsum(counts[:2]))
    dimension = 3 if lines.widths[1] == 4 else 2
    lines.require_widths(vertices, dimension + 1, dimension + 1)
    blocks = []
    for rows, corners in ((cells, dimension + 1), (facets, dimension)):
        lines.require_widths(rows, corners + 1, corners + 1)
        table = lines.integers(rows, 0, corners + 1)
        numbers = np.arange(1, len(rows) + 1)
        blocks += labelled_blocks(
            kind_of(corners - 1, corners), table[:, :-1], numbers, table[:, -1]
        )
    return RawMesh(lines.floats(vertices, 0, dimension), vertices, blocks)
