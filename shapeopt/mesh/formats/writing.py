"""Writing a mesh in the format that the file's suffix asks for."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from shapeopt.errors import ShapeoptError
from shapeopt.mesh.data import MeshData
from shapeopt.mesh.formats.gmsh_format import gmsh_lines
from shapeopt.mesh.formats.medit import medit_lines
from shapeopt.mesh.formats.su2 import su2_lines
from shapeopt.mesh.formats.text_output import write_lines
from shapeopt.mesh.formats.xdmf import xdmf_lines
from shapeopt.mesh.quality import signed_quality

_WRITERS = {".msh": gmsh_lines, ".su2": su2_lines, ".xdmf": xdmf_lines, ".mesh": medit_lines}


def write_data(data: MeshData, path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise ShapeoptError(
            f"Cannot write {path}: its suffix names no mesh format. Use .msh (Gmsh), .su2, .xdmf "
            "or .mesh (Medit)."
        )
    if data.dimension < 2:
        raise ShapeoptError(f"Cannot write {path}: the mesh is 1D. Save its coordinates instead.")
    write_lines(path, _WRITERS[path.suffix.lower()](_positive(data), str(path)))


def _positive(data: MeshData) -> MeshData:
    """Firedrake orients cells either way, which many programs take for a tangled mesh."""
    mirrored = [0, 1, 3, 2] if data.dimension == 3 else [0, *range(data.cells.shape[1] - 1, 0, -1)]
    negative = signed_quality(data.points, data.cells) < 0
    return replace(data, cells=np.where(negative[:, None], data.cells[:, mirrored], data.cells))
