"""How much more memory this process may take."""

import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from shapeopt.errors import ShapeoptError, require_number

_VARIABLE = "SHAPEOPT_MEMORY_GB"
# A control group's folder under the mount, its limit's file, and the line of what it holds.
_GROUPS = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))


def available_bytes(comm: MPI.Comm) -> float:
    """The least that any rank can count on, if the ranks of a node share alike."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    assert isinstance(node, MPI.Comm)
    neighbours = node.size
    node.Free()
    shared = _given() or min(_free_on_node(), *_left_in_control_groups(Path("/")))
    return comm.allreduce(min(shared / neighbours, _address_space_left()), MPI.MIN)


def _given() -> float | None:
    if not (text := os.environ.get(_VARIABLE)):
        return None
    try:
        gigabytes = float(text)
    except ValueError as error:
        raise ShapeoptError(f"{_VARIABLE} is {text!r}. Give a number of gigabytes.") from error
    require_number(_VARIABLE, gigabytes, above=0)
    return 1e9 * gigabytes


def _number_after(key: str, path: Path) -> float | None:
    found = path.is_file() and re.search(rf"(?m)^{key}\s*(\d+)", path.read_text())
    return float(found[1]) if found else None


def _free_on_node() -> float:
    kilobytes = _number_after("MemAvailable:", Path("/proc/meminfo"))
    if kilobytes is None:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 1024 * kilobytes


def _left_in_control_groups(root: Path) -> Iterator[float]:
    """Containers and batch systems set their limits on this process's group, or on one above it."""
    yield math.inf
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.is_file() else ():
        _, controller, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for kind, limit_file, held in _GROUPS:
            for part in (group, *group.parents) if controller == kind else ():
                folder = root / "sys/fs/cgroup" / kind / part
                if (limit := _number_after("", folder / limit_file)) is not None:
                    yield limit - (_number_after(held + " ", folder / "memory.stat") or 0)


def _address_space_left() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - 1024 * (_number_after("VmSize:", Path("/proc/self/status")) or 0)
