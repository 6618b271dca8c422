"""Python's garbage collector during a run."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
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
