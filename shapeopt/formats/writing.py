"""Writing a mesh in the format that the file's suffix asks for."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from shapeopt.errors import ShapeoptError
from shapeopt.formats.cad_files import SUFFIXES
from shapeopt.formats.gmsh_format import write_gmsh
from shapeopt.formats.medit import medit_lines
from shapeopt.formats.su2 import su2_lines
from shapeopt.formats.text_output import write_lines
from shapeopt.formats.xdmf_output import write_xdmf
from shapeopt.geometry.index_rows import overlapping, tagged_facets
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.quality import signed_quality


def write_data(data: MeshData, path: Path) -> list[str]:
    """Returns what the user should know about the file."""
    suffix, notices = path.suffix.lower(), list[str]()
    if suffix in (*SUFFIXES, ".dxf"):
        flat = ".dxf" if suffix == ".dxf" else ".step"
        example = path.with_suffix(".stl" if data.dimension == 3 else flat)
        raise ShapeoptError(
            f"Cannot write {path}: that format holds a shape, not a mesh. Use "
            f'write_boundary(mesh, "on_boundary", {str(example)!r}).'
        )
    if suffix not in (".msh", ".su2", ".xdmf", ".mesh"):
        raise ShapeoptError(
            f"Cannot write {path}: its suffix names no mesh format. Use .msh (Gmsh), .su2, .xdmf "
            "or .mesh (Medit)."
        )
    if data.dimension < 2:
        raise ShapeoptError(f"Cannot write {path}: the mesh is 1D. Save its coordinates instead.")
    data = _positive(data)
    if suffix == ".msh":
        write_gmsh(data, path)
        if tags := overlapping(data.cell_groups):
            notices.append(
                f"the regions {tags} overlap, and Firedrake's Mesh and meshio give each cell only "
                "its lowest tag; read_mesh and Gmsh see all"
            )
    elif suffix == ".su2":
        write_lines(path, su2_lines(data, str(path), notices))
    elif suffix == ".xdmf":
        write_xdmf(data, path, notices)
    else:
        write_lines(path, medit_lines(data))
    if suffix != ".msh" and data.names.matches:
        notices.append("the format does not say which sides are periodic; .msh does")
    if suffix in (".xdmf", ".mesh"):
        facet_groups = tagged_facets(data.facet_groups, data.dimension)[1]
        notices += [
            f"the {kind} {tags} overlap, and the format has one number for each element, so other "
            "programs see a spare number where they do; .msh has room for overlaps"
            for kind, groups in (("boundaries", facet_groups), ("regions", data.cell_groups))
            if (tags := overlapping(groups))
        ]
    return notices


def _positive(data: MeshData) -> MeshData:
    """Firedrake orients cells either way, which many programs take for a tangled mesh."""
    mirrored = [0, 1, 3, 2] if data.dimension == 3 else [0, *range(data.cells.shape[1] - 1, 0, -1)]
    negative = signed_quality(data.points, data.cells) < 0
    return replace(data, cells=np.where(negative[:, None], data.cells[:, mirrored], data.cells))
