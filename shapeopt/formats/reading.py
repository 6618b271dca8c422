"""Telling a mesh file's format by its content, and reading it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import h5py

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.formats.abaqus import parse_abaqus
from shapeopt.formats.cad_files import marked_format
from shapeopt.formats.checked_mesh import CheckedMesh, check_mesh
from shapeopt.formats.companions import (
    OF_CELLS,
    OF_FACETS,
    named_companions,
    possible_companions,
)
from shapeopt.formats.exodus import parse_exodus_hdf5, parse_exodus_netcdf
from shapeopt.formats.freefem import parse_freefem
from shapeopt.formats.gmsh_parser import parse_gmsh
from shapeopt.formats.listing import RawMesh, top_dimension
from shapeopt.formats.med import parse_med
from shapeopt.formats.medit import is_binary_medit, parse_medit
from shapeopt.formats.raw_mesh import CleanMesh, convert_mesh
from shapeopt.formats.source import damage_reported, file_bytes, plain_text
from shapeopt.formats.su2 import parse_su2
from shapeopt.formats.tag_files import fitted, tagged_dimensions, with_tags
from shapeopt.formats.vtu import parse_vtu
from shapeopt.formats.xdmf import parse_xdmf

_PARSERS: dict[str, Callable[[bytes, str], RawMesh]] = {
    "Abaqus": parse_abaqus,
    "Exodus": parse_exodus_netcdf,
    "FreeFem": parse_freefem,
    "Gmsh": parse_gmsh,
    "Medit": parse_medit,
    "SU2": parse_su2,
    "VTU": parse_vtu,
}
_HEAD_BYTES = 1 << 18
_FORMATS = "Gmsh, SU2, Medit, XDMF, MED, Exodus, Abaqus, VTU or FreeFem"
# What marks each text format, in the order in which they are tried.
_MARKS = {
    "Gmsh": rb"(?m)^[ \t]*\$MeshFormat",
    "VTU": rb"(?s)\A\s*(?=<).*?<VTKFile",
    "XDMF": rb"(?s)\A\s*(?=<).*?<Xdmf",
    "Medit": rb"(?m)^[ \t]*MeshVersionFormatted",
    "SU2": rb"(?mi)^[ \t]*(NDIME|NZONE)[ \t]*=",
    "Abaqus": rb"(?mi)^[ \t]*\*(heading|part|node|include)\b",
    "FreeFem": rb"\A(?:\s|#[^\n]*\n)*+\d+[ \t]+\d+[ \t]+\d+[ \t]*(#.*)?\n",
}
_OTHER_FILES = {
    rb"\A\s*\Z": "is empty. Export or copy the mesh again",
    rb"\Aversion https://git-lfs": "is a Git LFS pointer. Fetch the file with `git lfs pull`",
    rb"\A# vtk DataFile": "is in VTK's legacy format. Save it as .vtu",
    rb"\A\s*\$NOD": "is in Gmsh's format 1. Save it in format 4.1 or 2.2",
    rb"\A\s*\(\d+ ": f"is a Fluent mesh. Export it as {_FORMATS}",
    rb"(?m)^(Point\s*\(|SetFactory|DefineConstant)": "is a Gmsh recipe. Use generate_mesh",
}
_ARCHIVES = (b"\x1f\x8b", b"PK\3\4", b"BZh", b"\xfd7zXZ")


def read_data(path: Path, *, triangles: bool = False, tags: Sequence[Path] = ()) -> CleanMesh:
    return convert_mesh(read_checked(path, tags)[1], triangles=triangles)


def read_checked(path: Path, tags: Sequence[Path] = ()) -> tuple[str, CheckedMesh]:
    """The name of the file's format, and its mesh, with the tags in the files `tags`."""
    name, raw = _parse(path, companions=not tags)
    if tags and (top := top_dimension(raw.blocks)) >= 2:
        files = [_tags_in(file, raw) for file in tags]
        known = tagged_dimensions([block for file in (raw, *files) for block in file.blocks])
        for dimension, endings in ((top - 1, OF_FACETS), (top, OF_CELLS)):
            if name == "XDMF" and dimension not in known:
                files += [_tags_in(other, raw) for other in named_companions(path, endings)]
        raw = with_tags(raw, files)
        return name, check_mesh(raw, f"{path} with the tags in {', '.join(map(str, tags))}")
    mesh = check_mesh(raw, str(path))
    if not mesh.facet_groups:
        mesh.notices.extend(_companion_notices(path, raw))
    return name, mesh


def _tags_in(path: Path, mesh: RawMesh) -> RawMesh:
    name, raw = _parse(path, companions=False, mesh_points=mesh.points)
    if name in ("XDMF", "VTU") and top_dimension(raw.blocks) < top_dimension(mesh.blocks):
        # On their own, the facets passed for cells, on which 0 is a tag.
        raw = replace(raw, blocks=[block for block in raw.blocks if block.groups != (0,)])
    return fitted(raw, mesh, str(path))


def _companion_notices(path: Path, mesh: RawMesh) -> list[str]:
    """Names the files beside `path` whose tags fit the mesh, and are of a kind that it lacks."""
    found, own = [], tagged_dimensions(mesh.blocks)
    for other in possible_companions(path, top_dimension(mesh.blocks)):
        try:
            if tagged_dimensions(_tags_in(other, mesh).blocks) - own:
                found.append(str(other))
        except ShapeoptError:
            continue  # That is the answer: it holds no tags of this mesh.
    if not found:
        return []
    return [
        f"it has no tagged boundary, but there are tags that fit it in {' and '.join(found)}; "
        f"read such a file with read_mesh(..., tags={found[0]!r}) or --tags"
    ]


def _parse(
    path: Path, *, companions: bool, mesh_points: Floats | None = None
) -> tuple[str, RawMesh]:
    content, source = file_bytes(path), str(path)
    if content.startswith(b"\x89HDF"):
        return _parse_hdf5(path)
    name = _format_of(content, source)
    if name == "XDMF":
        return name, parse_xdmf(content, source, companions=companions, mesh_points=mesh_points)
    return name, _PARSERS[name](content, source)


def _format_of(content: bytes, source: str) -> str:
    if content.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        return "Exodus"
    if is_binary_medit(content):
        return "Medit"
    if content.startswith(_ARCHIVES):
        raise ShapeoptError(f"{source} is a compressed archive. Unpack it first.")
    head = plain_text(content[:_HEAD_BYTES])
    for name, mark in _MARKS.items():
        if re.search(mark, head):
            return name
    if cad := marked_format(content, len(content)):
        raise ShapeoptError(
            f"{source} is {cad} geometry, not a mesh. Mesh it with generate_mesh({source!r}, "
            "size=...)."
        )
    for mark, verdict in _OTHER_FILES.items():
        if re.search(mark, head):
            raise ShapeoptError(f"{source} {verdict}.")
    raise ShapeoptError(f"{source} is not a mesh in a known format. Export it as {_FORMATS}.")


def _parse_hdf5(path: Path) -> tuple[str, RawMesh]:
    with damage_reported(str(path)), h5py.File(path, "r") as file:
        if "ENS_MAA" in file:
            return "MED", parse_med(file, str(path))
        if "coord" in file or "coordx" in file:
            return "Exodus", parse_exodus_hdf5(file, str(path))
        if "CGNSLibraryVersion" in file:
            raise ShapeoptError(f"{path} is a CGNS file. Export it as {_FORMATS}.")
    raise ShapeoptError(
        f"{path} is an HDF5 file, but neither MED nor Exodus. If it holds the data of an XDMF "
        "file, open the .xdmf file."
    )
