import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")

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


@pytest.fixture(autouse=True, scope="module")
def cheap_collections():
    """Runs collect garbage at each new mesh, which would go through all that earlier files keep."""
    yield
    gc.collect()
    gc.freeze()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """The run on two ranks starts first, and its slow tests are not repeated on one rank."""
    items.sort(key=lambda item: item.path.name != "test_two_ranks.py")
    if any(item.name == "test_marked_tests_pass_on_two_ranks" for item in items):
        marks = {item: {mark.name for mark in item.iter_markers()} for item in items}
        repeated = [i for i in items if "two_ranks" in marks[i] and "quick" not in marks[i]]
        config.hook.pytest_deselected(items=repeated)
        items[:] = [item for item in items if item not in repeated]
