"""Meshes from and to files. Rank 0 reads and writes."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from shapeopt.errors import ShapeoptError
from shapeopt.mesh.convert import distribute, gather
from shapeopt.mesh.data import MeshData
from shapeopt.mesh.formats.gmsh_format import read_gmsh, write_gmsh
from shapeopt.mesh.geometry import Geometry
from shapeopt.parallel import from_root, on_root
from shapeopt.shipped import shipped_folder

PathLike = str | os.PathLike[str]


def read_mesh(path: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """A Firedrake mesh that keeps the names of its tags, from a Gmsh file."""
    return distribute(on_root(comm, lambda: read_gmsh(_existing(path))), comm)


def generate_mesh(recipe: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD, **numbers: float) -> Any:
    """Mesh a Gmsh `.geo` recipe, with `numbers` in place of its `DefineConstant` values.

    A bare name such as "annulus" means the shipped recipe of that name. A recipe is a program,
    so run only those that you trust.
    """

    def generate() -> MeshData:
        from shapeopt.mesh.recipe import mesh_recipe

        return mesh_recipe(find_recipe(recipe), numbers)

    mesh = distribute(on_root(comm, generate), comm)
    mesh.topology._shapeopt_geometry = Geometry(
        from_root(comm, lambda: find_recipe(recipe).resolve()), numbers
    )
    return mesh


def geometry_of(mesh: Any) -> Geometry | None:
    """The recipe that `generate_mesh` made the mesh from."""
    return getattr(mesh.topology, "_shapeopt_geometry", None)


def find_recipe(recipe: PathLike) -> Path:
    shipped = {path.stem: path for path in shipped_folder("meshes").glob("*.geo")}
    if isinstance(recipe, str) and recipe in shipped:
        return shipped[recipe]
    return _existing(recipe, f", or name a shipped recipe: {', '.join(sorted(shipped))}")


def write_mesh(mesh: Any, path: PathLike) -> None:
    """Write the mesh, at its current shape and with its tags and names, as a Gmsh file."""
    data = gather(mesh)

    def write() -> None:
        assert data is not None
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            write_gmsh(data, Path(path))
        except OSError as error:
            raise ShapeoptError(f"Cannot write {path}: {error}. Choose another path.") from error

    on_root(mesh.comm, write)


def _existing(path: PathLike, other_remedy: str = "") -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).is_file():
        raise ShapeoptError(
            f"There is no file {str(path)!r} (the working folder is {Path.cwd()}). Check the "
            f"path{other_remedy}."
        )
    return Path(path)
