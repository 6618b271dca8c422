"""A mesh of the air around an airfoil that is given by its number or its coordinates."""

import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError, require_number
from shapeopt.formats.source import PathLike
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.mesh.airfoil_files import read_airfoil
from shapeopt.mesh.convert import distribute
from shapeopt.mesh.files import find_recipe, generate_mesh
from shapeopt.meshing.recipe import mesh_recipe
from shapeopt.parallel import on_root

_POINTS_PER_SIDE = 300


def mesh_airfoil(
    airfoil: PathLike | ArrayLike,
    *,
    size: float = 0.012,
    radius: float = 50.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """Mesh the air between the boundaries "airfoil" and "farfield" with triangles.

    Coordinates are scaled to run from x = 0 to 1, and a blunt trailing edge is closed by shearing
    the two sides.

    Args:
        airfoil: A four-digit NACA number such as "2412", a Selig or Lednicer file, or points in
            Selig order.
        size: The size of the cells at mid-chord.
        radius: The radius of the far field, which is a circle.
        comm: The ranks that share the mesh. All of them must call.
    """
    require_number("The airfoil's cell size", size, above=0, most=0.1)
    require_number("The far field's radius", radius, least=2)
    numbers = {"size": size, "radius": radius}
    if isinstance(airfoil, str) and (digits := re.fullmatch(r"(?i)(?:naca\s*)?(\d+)", airfoil)):
        return generate_mesh("airfoil", comm=comm, **numbers, **_naca_numbers(digits[1]))
    if isinstance(airfoil, str | os.PathLike):
        airfoil = read_airfoil(airfoil, comm=comm)
    xs, ys = _outline(np.array(airfoil, float)).T

    def generate() -> MeshData:
        lists = [
            f"{name}[] = {{{str(v.tolist())[1:-1]}}};\n" for name, v in (("xs", xs), ("ys", ys))
        ]
        with TemporaryDirectory() as folder:
            script = Path(folder) / "airfoil.geo"
            script.write_text("".join(lists) + find_recipe("airfoil").read_text(encoding="utf-8"))
            return mesh_recipe(script, numbers)

    return distribute(on_root(comm, generate), comm)


def _naca_numbers(digits: str) -> dict[str, float]:
    if len(digits) != 4 or digits[2:] == "00" or (digits[0] != "0" and digits[1] == "0"):
        raise ShapeoptError(
            f"NACA {digits} is not a four-digit airfoil such as 0012 or 2412. Give any other by a "
            "file of its coordinates."
        )
    camber, position, thickness = int(digits[0]), int(digits[1]) or 4, int(digits[2:])
    return {"camber": camber / 100, "position": position / 10, "thickness": thickness / 100}


def _outline(points: Floats) -> Floats:
    """Many points on a spline through the given ones, with the leading edge half way."""
    shaped = points.ndim == 2 and points.shape[1] == 2 and np.isfinite(points).all()
    nose = int(points[:, 0].argmin()) if shaped and len(points) else 0
    if not (2 <= nose < len(points) - 2 and np.diff(points, axis=0).any(axis=1).all()):
        raise ShapeoptError(
            "These are not an airfoil's coordinates. Give a NACA number as a string, a file, or "
            "distinct points (x, y) from the trailing edge round the nose and back."
        )
    tail = (points[0] + points[-1]) / 2
    for side, end in ((slice(nose), points[0].copy()), (slice(nose, None), points[-1].copy())):
        shares = (points[side, :1] - points[nose, 0]) / (end[0] - points[nose, 0])
        points[side] += shares * (tail - end)
    points = (points - [points[nose, 0], 0]) / (tail[0] - points[nose, 0])
    lengths = np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])
    shares = (1 - np.cos(np.linspace(0, np.pi, _POINTS_PER_SIDE, endpoint=False))) / 2
    ends = [0, lengths[nose], lengths[-1]]
    return CubicSpline(lengths, points)(np.interp([*shares, *(1 + shares)], [0, 1, 2], ends))
