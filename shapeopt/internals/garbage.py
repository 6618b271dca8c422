"""Python's and PETSc's garbage collectors, during a run and at exit."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count

from firedrake.petsc import PETSc
from mpi4py import MPI

_RUNS = count()


@contextmanager
def sparing_old_objects() -> Iterator[None]:
    """Leave what exists now out of collections. Firedrake's imports take 0.1 s to look through.

    Only a process's first run does so: later ones must be able to free the earlier ones' meshes.
    """
    # Unfreezing would also undo a freeze of the caller's.
    if next(_RUNS) or gc.get_freeze_count():
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def collect(comm: MPI.Comm) -> None:
    """Free old meshes and solvers, which would pile up since their objects refer to each other."""
    gc.collect()
    PETSc.garbage_cleanup(comm)


def prevent_hang_at_exit(comm: MPI.Comm) -> None:
    """PETSc's last collection is collective, but a rank that has no objects left skips it.

    Python frees them unevenly, above all after rank 0 alone has compiled. So every rank keeps one.
    """
    if 1 < comm.size == MPI.COMM_WORLD.size:
        _keep_an_object()


@cache
def _keep_an_object() -> None:
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
    # This makes the list of garbage, without which a rank would skip it too.
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
