"""The ParaView series of the fields at the vertices."""

from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np
from mpi4py import MPI

from shapeopt.arrays import Floats, Ints
from shapeopt.atomic import replacing, write_text
from shapeopt.parallel import collective_errors, on_root

_CELL_TYPES = {(1, 2): "line", (2, 3): "triangle", (2, 4): "quad", (3, 4): "tetra"}


class Piece(NamedTuple):
    """One rank's cells of one mesh. Each field has a column for each component."""

    points: Floats
    cells: Ints
    fields: dict[str, Floats]


def write_step(folder: Path, step: int, pieces: list[Piece], comm: MPI.Comm) -> None:
    """Add one time step to `fields.pvd`. Each rank writes its own cells."""
    import meshio

    for index, (points, cells, fields) in enumerate(pieces):
        data = {
            _in_xml(name): values[:, 0] if values.shape[1] == 1 else _in_space(values)
            for name, values in fields.items()
        }
        path = folder / "fields" / f"step-{step:05d}-{index * comm.size + comm.rank}.vtu"
        with collective_errors(comm):
            if len(cells):
                blocks = [(_CELL_TYPES[points.shape[1], cells.shape[1]], cells)]
                with replacing(path) as scratch:
                    meshio.Mesh(_in_space(points), blocks, data).write(scratch, compression=None)
    on_root(comm, lambda: _write_index(folder))


def _in_xml(name: str) -> str:
    """meshio writes a name as it is, in the locale's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def _in_space(vectors: Floats) -> Floats:
    return np.pad(vectors, ((0, 0), (0, max(3 - vectors.shape[1], 0))))


def forget_steps(folder: Path, first: int) -> None:
    """Remove the steps from `first` on."""
    for path in folder.glob("fields/step-*.vtu"):
        if int(path.stem.split("-")[1]) >= first:
            path.unlink()


def _write_index(folder: Path) -> None:
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "<Collection>"]
    for path in sorted(folder.glob("fields/step-*.vtu")):
        _, step, part = path.stem.split("-")
        lines.append(f'<DataSet timestep="{int(step)}" part="{part}" file="fields/{path.name}"/>')
    write_text(folder / "fields.pvd", "\n".join([*lines, "</Collection>", "</VTKFile>", ""]))
