import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)


def pytest_collection_modifyitems(items):
    """The longest test starts first, so that the other process is not left idle at the end."""
    items.sort(key=lambda item: item.path.name != "test_two_ranks.py")
