"""Meshes from and to files. Rank 0 reads and writes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import firedrake as fd
import numpy as np
from mpi4py import MPI

from shapeopt.arrays import Bools, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.cad_files import cad_format
from shapeopt.formats.outlines import write_outline
from shapeopt.formats.raw_mesh import CleanMesh, convert_mesh, joined
from shapeopt.formats.reading import read_data
from shapeopt.formats.source import PathLike, existing_file
from shapeopt.formats.writing import write_data
from shapeopt.geometry.surface import Surface
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.notices import announce
from shapeopt.mesh.periodic import rolled_up, unrolled
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.tags import Boundary, names_of
from shapeopt.mesh.topology import Topology
from shapeopt.meshing.cad import Geometry
from shapeopt.parallel import collective_errors, from_root, on_root
from shapeopt.shipped import shipped_folder


def read_mesh(
    path: PathLike,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    triangles: bool = False,
    tags: PathLike | Sequence[PathLike] | None = None,
    periodic: bool = False,
) -> fd.MeshGeometry:
    """Read a file as a Firedrake mesh that keeps the names of its tags.

    The format is told by the file's content, and docs/meshes.md lists the formats. A conversion
    that was not asked for gives a `MeshNotice` warning on rank 0.

    Args:
        path: The file to read.
        comm: The ranks that share the mesh. All of them must call.
        triangles: Whether to split quadrilaterals, so that the mesh can be remeshed and locally
            refined.
        tags: Another file, or a list of them, that holds the tags of the facets or the cells.
        periodic: Whether to join Gmsh's periodic boundaries, so that every function on the mesh
            is periodic.
    """
    others: Sequence[Any] = (
        () if tags is None else tags if isinstance(tags, list | tuple) else [tags]
    )

    def read() -> CleanMesh:
        remedy = ": `tags` takes the file that holds the tags, or a list of such files"
        main, files = existing_file(path), [existing_file(other, remedy) for other in others]
        data = read_data(main, triangles=triangles, tags=files)
        if periodic or not data.names.matches:
            return joined(data, path) if periodic else data
        notice = "its periodic boundaries are read as ordinary ones that stay matched"
        remedy = "" if data.unjoinable else "; periodic=True joins them"
        return replace(data, notices=(*data.notices, notice + remedy))

    data = on_root(comm, read)
    with collective_errors(comm):  # The user may have turned warnings into errors.
        announce(data.notices if data else (), path)
    return rolled_up(distribute(data, comm))


# Without the first, a type checker takes `**numbers` in a call for a wrong `comm`.
@overload
def generate_mesh(recipe: PathLike, **numbers: float) -> fd.MeshGeometry: ...
@overload
def generate_mesh(
    recipe: PathLike, *, comm: MPI.Comm, periodic: float = False, **numbers: float
) -> fd.MeshGeometry: ...
def generate_mesh(  # type: ignore[misc]
    recipe: PathLike,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    periodic: float | None = None,
    **numbers: float,
) -> fd.MeshGeometry:
    """Make a Firedrake mesh from a Gmsh `.geo` recipe, or from a STEP, IGES, BREP or STL part.

    A recipe is a program, so run only those that you trust. Each face of a part gets a tag, and
    each solid a region. STEP and IGES files are measured in millimetres.

    Args:
        recipe: A file, or the bare name of a shipped recipe, such as "annulus".
        comm: The ranks that share the mesh. All of them must call.
        periodic: True joins the sides that the recipe's `Periodic` lines pair. If the recipe has
            a constant of this name, a number sets that.
        **numbers: Values in place of those that the recipe's `DefineConstant` gives. A part
            needs `size`, the length of the cells' edges. It also takes `scale`, a factor on its
            lengths, and for STL `angle`, the fold in degrees above which two faces meet.
    """

    if periodic is not None and not isinstance(periodic, bool):
        numbers, periodic = numbers | {"periodic": periodic}, False

    def generate() -> CleanMesh:
        from shapeopt.meshing.part import mesh_part
        from shapeopt.meshing.recipe import mesh_recipe

        path = find_recipe(recipe)
        if (name := cad_format(path)) is None:
            data = mesh_recipe(path, numbers)
        else:
            data = convert_mesh(mesh_part(path, name, numbers).mesh)
        return joined(data, recipe) if periodic else data

    data = on_root(comm, generate)
    with collective_errors(comm):
        announce(data.notices if data else (), recipe)
    mesh = distribute(data, comm)
    set_geometry(mesh, Geometry(from_root(comm, lambda: find_recipe(recipe).resolve()), numbers))
    return rolled_up(mesh)


def geometry_of(mesh: fd.MeshGeometry) -> Geometry | None:
    """The recipe or part that `generate_mesh` made the mesh from."""
    return getattr(mesh.topology, "shapeopt_geometry", None)


def set_geometry(mesh: fd.MeshGeometry, geometry: Geometry | None) -> None:
    mesh.topology.shapeopt_geometry = geometry


def find_recipe(recipe: PathLike) -> Path:
    shipped = {path.stem: path for path in shipped_folder("meshes").glob("*.geo")}
    if isinstance(recipe, str) and recipe in shipped:
        return shipped[recipe]
    return existing_file(recipe, f", or name a shipped recipe: {', '.join(sorted(shipped))}")


def write_mesh(mesh: fd.MeshGeometry, path: PathLike) -> None:
    """Write the mesh at its current shape, with its tags and names.

    Whatever the format forces to be changed or added gives a `MeshNotice` warning on rank 0.

    Args:
        mesh: The mesh to write.
        path: The file, whose suffix picks the format: .msh (Gmsh), .su2, .xdmf or .mesh (Medit).
    """
    data = gather(unrolled(mesh))

    def write() -> list[str]:
        assert data is not None
        return write_data(data, Path(path))

    notices = on_root(mesh.comm, write)
    with collective_errors(mesh.comm):
        announce(notices or (), path)


def write_boundary(
    mesh: fd.MeshGeometry,
    boundary: Boundary,
    path: PathLike,
    *,
    tolerance: float | None = None,
    unit: str = "mm",
) -> None:
    """Write a boundary at its current shape: triangles in 3D, and splines or points in 2D.

    Args:
        mesh: The mesh that has the boundary.
        boundary: A name, a number, an `Interface`, or a list of those. "on_boundary" gives the
            whole part.
        path: The file. Its suffix is .stl in 3D. In 2D it is .step, .stp or .dxf for lines and
            splines, and .csv, .dat or .txt for ordered points.
        tolerance: How far a spline may be from the mesh's edges, and they from it. By default,
            as far as a smooth curve through the vertices is. The other formats are exact.
        unit: What a STEP or DXF file says that the mesh's lengths are: "mm", "cm", "m" or "in".
    """
    skeleton, facets = _selected(mesh, boundary)
    surface, names = skeleton.surface(facets)[0], names_of(mesh).facets
    groups: dict[int, Ints] = {
        tag: np.flatnonzero(members[facets]) for tag, members in skeleton.groups.items()
    }
    notices = on_root(
        mesh.comm,
        lambda: write_outline(surface, Path(path), groups, names, tolerance=tolerance, unit=unit),
    )
    with collective_errors(mesh.comm):
        announce(notices or (), path)


def boundary_surface(mesh: fd.MeshGeometry, boundary: Boundary) -> Surface:
    """The facets of a boundary, whole on every rank and facing out of the mesh."""
    skeleton, facets = _selected(mesh, boundary)
    return skeleton.surface(facets)[0]


def _selected(mesh: fd.MeshGeometry, boundary: Boundary) -> tuple[Skeleton, Bools]:
    skeleton = Skeleton(Topology(unrolled(mesh)))
    facets = skeleton.select(boundary)
    if mesh.topological_dimension < 2 or not facets.any():
        raise ShapeoptError(f"{boundary!r} has no extent. Name a boundary of a 2D or 3D mesh.")
    return skeleton, facets
