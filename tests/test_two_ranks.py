from support import run_python


def test_marked_tests_pass_on_two_ranks():
    # Under mpi4py's runner, a rank that fails takes the other down instead of leaving it waiting.
    arguments = (
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-n",
        "0",
        "-m",
        "two_ranks",
        "-xq",
        "--color=no",
        "-p",
        "no:cacheprovider",
    )
    run = run_python(*arguments, ranks=2, timeout=1500)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-3000:]
    assert run.stdout.count(" passed") == 2


UNEVENLY_FREED = """
import gc
from firedrake import *
import shapeopt as so

so.evaluate(lambda mesh: so.Problem(None, so.volume(mesh), free=4), UnitSquareMesh(3, 3))
for _ in range(3):
    gc.collect()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
vector = PETSc.Vec().create(PETSc.COMM_WORLD)
PETSc.garbage_cleanup(PETSc.COMM_WORLD)
if COMM_WORLD.rank == 0:
    vector.destroy()
"""


def test_a_script_ends_though_one_rank_has_freed_all_its_objects():
    run = run_python("-c", UNEVENLY_FREED, ranks=2, timeout=120)
    assert run.returncode == 0, run.stderr[-3000:]
