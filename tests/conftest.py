import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def multigrid(monkeypatch):
    """Call it to have small problems solved as large ones are."""
    from shapeopt.problem import scalable
    from shapeopt.solvers import multigrid

    def turn_on():
        monkeypatch.setattr(scalable, "MULTIGRID_FROM", {2: 0, 3: 0})
        monkeypatch.setattr(multigrid, "_ALGEBRAIC_FROM", 500)

    return turn_on


def pytest_collection_modifyitems(items):
    """The longest test starts first, so that the other process is not left idle at the end."""
    items.sort(key=lambda item: item.path.name != "test_two_ranks.py")
