"""From what a file lists to a mesh that Firedrake takes."""

from dataclasses import dataclass, replace

import numpy as np

from shapeopt.errors import ShapeoptError
from shapeopt.formats.checked_mesh import CheckedMesh, check_mesh
from shapeopt.formats.listing import RawMesh
from shapeopt.formats.periodic import with_matches
from shapeopt.formats.shapes import SHAPES, by_width, kind_of
from shapeopt.formats.splitting import split_facets
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.quality import signed_quality


@dataclass(frozen=True)
class CleanMesh(MeshData):
    """`notices` say how the mesh differs from its source, each as a clause about that source.

    `unjoinable` is such a clause too, or empty if the mesh can be joined into a periodic cell.
    """

    notices: tuple[str, ...] = ()
    unjoinable: str = "it has no periodic boundaries, which only Gmsh's files and recipes hold"


def clean_mesh(raw: RawMesh, source: str, *, triangles: bool = False) -> CleanMesh:
    """Errors start with `source`."""
    return convert_mesh(check_mesh(raw, source), triangles=triangles)


def cell_counts(mesh: CheckedMesh) -> dict[str, int]:
    return {kind_of(mesh.dimension, rows.shape[1]): len(rows) for _, rows in by_width(mesh.cells)}


def convert_mesh(mesh: CheckedMesh, *, triangles: bool = False) -> CleanMesh:
    """Split the cells, unless all are simplices, or convex quadrilaterals that may stay."""
    counts, notices = cell_counts(mesh), list(mesh.notices)
    only_quadrilaterals = list(counts) == ["quadrilateral"]
    simplex = kind_of(mesh.dimension, mesh.dimension + 1)
    stays = list(counts) == [simplex]
    if only_quadrilaterals and not triangles:
        stays = bool(np.abs(signed_quality(mesh.points, mesh.cells)).min() > 1e-12)
    if stays:
        points, cells = mesh.points, mesh.cells
        facet_groups, cell_groups = mesh.facet_groups, mesh.cell_groups
    else:
        points, cells, parents = mesh.simplices.points, mesh.simplices.cells, mesh.simplices.parents
        facet_groups = {tag: split_facets(rows)[0] for tag, rows in mesh.facet_groups.items()}
        cell_groups = {
            tag: np.flatnonzero(np.isin(parents, members, kind="table"))
            for tag, members in mesh.cell_groups.items()
        }
        split = " and ".join(f"{n} {SHAPES[k].plural}" for k, n in counts.items() if k != simplex)
        notice = f"its {split} are split, which gives {len(cells)} {SHAPES[simplex].plural} in all"
        if not only_quadrilaterals:
            notices.append(notice)
        elif not triangles:
            notices.append(f"not all cells are convex, so {notice}")
    clean = CleanMesh(points, cells, facet_groups, cell_groups, mesh.names, tuple(notices))
    if not mesh.links:
        return clean
    names, fault = with_matches(clean, mesh.links)
    return replace(clean, names=names, unjoinable=fault)


def joined(mesh: CleanMesh, source: object) -> CleanMesh:
    """The mesh, marked as standing for the periodic cell that its matched sides make."""
    if mesh.unjoinable:
        raise ShapeoptError(
            f"{source} cannot be joined into a periodic cell: {mesh.unjoinable}. Give Gmsh a line "
            "such as `Periodic Curve{2} = {4} Translate{1, 0, 0};` for each pair of whole sides, "
            "and put both in physical groups. Or leave out periodic=True."
        )
    return replace(mesh, names=replace(mesh.names, joined=True))
