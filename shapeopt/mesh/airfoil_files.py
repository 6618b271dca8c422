"""Airfoil coordinates from and to files. Rank 0 reads and writes, and every rank calls."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI
from numpy.typing import ArrayLike

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.formats.airfoil import airfoil_lines, parse_airfoil, selig_order_of_loop
from shapeopt.formats.outlines import curves_of
from shapeopt.formats.source import PathLike, existing_file, file_bytes
from shapeopt.formats.text_output import write_lines
from shapeopt.parallel import from_root, on_root

if TYPE_CHECKING:
    from firedrake import MeshGeometry

    from shapeopt.mesh.tags import Boundary


def read_airfoil(
    path: PathLike, *, mirror: bool = False, comm: MPI.Comm = MPI.COMM_WORLD
) -> Floats:
    """Read an airfoil's coordinates from a Selig or Lednicer file.

    Args:
        path: The file to read.
        mirror: Whether the file holds just one side of a symmetric airfoil.
        comm: The ranks that get the points. All of them must call.

    Returns:
        The (n, 2) points at the file's scale, in Selig order. That is trailing edge, upper side,
        leading edge, lower side, trailing edge. The last point equals the first if the trailing
        edge is sharp.
    """
    return from_root(
        comm, lambda: parse_airfoil(file_bytes(existing_file(path)), str(path), mirror=mirror)
    )


def write_airfoil(
    airfoil: "ArrayLike | Sequence[MeshGeometry | Boundary]",
    path: PathLike,
    *,
    layout: str = "selig",
    title: str = "airfoil",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Write an airfoil's coordinates to a Selig or Lednicer file.

    Args:
        airfoil: An array of points, or a pair `(mesh, boundary)`, with x downstream.
        path: The file to write.
        layout: Either "selig" or "lednicer".
        title: The file's first line.
        comm: The ranks that call with an array of points. A mesh brings its own.
    """
    if hasattr(airfoil, "topology"):
        raise ShapeoptError('Say which boundary is the airfoil, as in (mesh, "airfoil").')
    if isinstance(airfoil, tuple | list) and len(airfoil) == 2 and hasattr(airfoil[0], "topology"):
        airfoil, comm = _outline(*airfoil), airfoil[0].comm
    on_root(comm, lambda: write_lines(Path(path), airfoil_lines(airfoil, str(path), layout, title)))


def _outline(mesh: "MeshGeometry", boundary: "Boundary") -> Floats:
    from shapeopt.mesh.files import boundary_surface  # Plain points need no Firedrake.

    surface = boundary_surface(mesh, boundary)
    curves = curves_of(surface) if surface.dimension == 1 else []
    if len(curves) != 1:
        raise ShapeoptError(
            f"The boundary {boundary!r} is not one curve in a 2D mesh. Give the airfoil a tag of "
            "its own with add_tag, or use write_boundary."
        )
    closed = (curves[0][0] == curves[0][-1]).all()
    return selig_order_of_loop(curves[0], f"The boundary {boundary!r}") if closed else curves[0]
