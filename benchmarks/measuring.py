"""What the benchmarks of the core share."""

import os
import time
from pathlib import Path

from mpi4py import MPI

from shapeopt.meshing.isolation import stop_server


def row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    if MPI.COMM_WORLD.rank == 0:
        print()
    row(*cells)
    row(*["---"] * len(cells))


def timed(task):
    """The task's result, and the processor seconds of this process and its finished children."""

    def now():
        stop_server()
        times = os.times()
        return time.process_time() + times.children_user + times.children_system

    started = now()
    return task(), now() - started


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def solves(result):
    return f"{result.state_solves}{'' if result.converged else ' (not converged)'}"
