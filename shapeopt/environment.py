"""Clear messages for a Firedrake that does not suit, and for packages that are absent."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module, metadata
from importlib.util import find_spec
from types import ModuleType

from shapeopt.errors import ShapeoptError

# We use parts of Firedrake that change between its releases.
FIREDRAKE_RELEASE = (2026, 10)
_TESTED = ".".join(map(str, FIREDRAKE_RELEASE))
_REMEDY = (
    f"Install Firedrake {_TESTED}, or use ./run in a checkout with no Firedrake active, which "
    "builds it."
)
_FIREDRAKE_PARTS = ("firedrake", "ufl", "finat", "pyop2", "pyadjoint", "petsc4py", "mpi4py")


def import_checked(name: str) -> ModuleType:
    """One of our modules. Those that do without Firedrake load whichever there is."""
    try:
        module = import_module(name)
    except (ImportError, AttributeError) as error:
        origin = error.name if isinstance(error, ImportError) else _owner(error)
        if (origin or "").partition(".")[0] not in _FIREDRAKE_PARTS:
            raise
        require_firedrake()
        raise ShapeoptError(
            f"shapeopt cannot use this Firedrake ({_version() or 'of unknown version'}): {error}. "
            f"{_REMEDY}"
        ) from error
    # `except so.ShapeoptError` has to work, to catch the refusal.
    if sys.modules.get("firedrake") and name != ShapeoptError.__module__:
        require_firedrake()
        _notice_if_newer()
    return module


def require_firedrake() -> None:
    if sys.modules.get("firedrake") is None and find_spec("firedrake") is None:
        raise ShapeoptError(
            "Firedrake is not installed in this environment. Install shapeopt into one that has "
            "it, or use ./run in a checkout, which builds one."
        )
    if _release() < FIREDRAKE_RELEASE:
        raise ShapeoptError(
            f"Firedrake {_version()} is too old: shapeopt needs {_TESTED} or later. {_REMEDY}"
        )


@contextmanager
def needed_for(purpose: str) -> Iterator[None]:
    """Goes round the import of a package that a script can often do without."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        raise ShapeoptError(
            f"{purpose} needs the package {package}, which is not installed. Install it with pip, "
            "or call `./run python -V` in a checkout while there is a network."
        ) from error


def import_slepc() -> ModuleType:
    try:
        return import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise ShapeoptError(
            f"Eigenproblem needs SLEPc, which cannot be loaded here ({error}). Install slepc4py "
            "for your Firedrake's PETSc, as docs/installing.md shows, or use ./run in a checkout "
            "with no Firedrake active, which builds it."
        ) from error


def _owner(error: AttributeError) -> str | None:
    return error.obj.__name__ if isinstance(error.obj, ModuleType) else None


@cache
def _version() -> str | None:
    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return None  # A source tree on the path has no version, and is given a try.


def _release() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", _version() or _TESTED)[:2]))


@cache
def _notice_if_newer() -> None:
    if _release() <= FIREDRAKE_RELEASE:
        return
    from mpi4py import MPI

    notice = (
        f"Firedrake {_version()} is newer than {_TESTED}, with which this shapeopt is tested. "
        f"Try check_gradient on your problem, and go back to {_TESTED} if anything fails."
    )
    if MPI.COMM_WORLD.rank == 0:
        warnings.warn(notice, stacklevel=4)
    else:
        # Shown once, but raised on every rank if the user has turned warnings into errors.
        with warnings.catch_warnings(record=True):
            warnings.warn(notice, stacklevel=4)
