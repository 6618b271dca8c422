"""Sparing Firedrake from identifying the C compiler again for every kernel."""

import petsctools
from mpi4py import MPI
from pyop2 import compilation


def identify_compiler_once(comm: MPI.Comm) -> None:
    """Each time takes two processes, even for a cached kernel. Another PyOP2 is left alone."""
    # PyOP2 identifies it on all ranks together, so every rank must be here.
    if comm.size == MPI.COMM_WORLD.size and getattr(compilation, "_compiler", True) is None:
        compilation.set_default_compiler(petsctools.get_petscvariables()["CC"])
