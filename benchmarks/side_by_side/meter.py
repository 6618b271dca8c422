"""Measures one run. Both programs use it, so it needs only the standard library."""

import json
import os
import resource
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Job:
    """One run. It ends at the cost `target` on a mesh of at least `least_vertices`.

    cashocs does not remesh here, so it also ends once a cell's radius ratio is below `flat`.
    """

    problem: str
    meshes: list[str]
    target: float | None
    least_vertices: int = 0
    levels: int = 0
    coarse_start: bool = False
    flat: float = 0.0
    max_iterations: int = 250

    def is_done(self, point: dict) -> bool:
        return (
            self.target is not None
            and point["cost"] <= self.target
            and point["vertices"] >= self.least_vertices
        )


class Meter:
    """The curve of a run: one point for each accepted shape, once its gradient is known."""

    def __init__(self) -> None:
        self.job = Job(**json.loads(sys.argv[1]))
        self._points: list[dict] = []

    def start(self) -> None:
        self._megabytes, self._date = _peak_megabytes(), time.time()
        self._wall, self._cpu = time.perf_counter(), _cpu_seconds()

    def record(self, cost, state_solves: int, vertices: int) -> bool:
        """Add a point, and say whether to stop. The function `cost` is called off the clock."""
        wall, cpu = time.perf_counter(), _cpu_seconds()
        point = {
            "iteration": len(self._points),
            "state_solves": state_solves,
            "vertices": vertices,
            "seconds": wall - self._wall,
            "cpu_seconds": cpu - self._cpu,
            "peak_megabytes": _peak_megabytes(),
            "added_megabytes": _peak_megabytes() - self._megabytes,
            "cost": cost(),
        }
        self._points.append(point)
        self._wall += time.perf_counter() - wall
        self._cpu += _cpu_seconds() - cpu
        return self.job.is_done(point) or point["iteration"] >= self.job.max_iterations

    def save(self, **remarks) -> None:
        run = {
            "curve": self._points,
            "compiled": any(path.stat().st_mtime > self._date for path in _loaded_libraries()),
        }
        Path(sys.argv[2]).write_text(json.dumps(run | remarks))


def _peak_megabytes() -> float:
    # getrusage's peak would start from that of the parent process.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _cpu_seconds() -> float:
    """With that of child processes: Firedrake starts some even when it compiles nothing."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime + _running_children()


def _running_children() -> float:
    """Their seconds and those of their own finished children: shapeopt's meshers stay to hand."""
    ticks = 0
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(FileNotFoundError, ProcessLookupError):  # It has ended meanwhile.
            fields = path.read_text().rpartition(")")[2].split()
            ticks += sum(map(int, fields[11:15])) * (int(fields[1]) == os.getpid())
    return ticks / os.sysconf("SC_CLK_TCK")


def _loaded_libraries() -> set[Path]:
    lines = Path("/proc/self/maps").read_text().splitlines()
    return {Path(line.split(maxsplit=5)[-1]) for line in lines if line.endswith(".so")}
