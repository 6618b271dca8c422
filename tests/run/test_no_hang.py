"""An error on some ranks ends the job, and one on all ranks can be caught."""

import pytest
from support import run_python

SCRIPT = """
import sys
from firedrake import *
import shapeopt as so

place, kind, style = sys.argv[1:]
del sys.argv[1:]
if style == "case":
    so.Case().parse()
failing, communicates = [COMM_WORLD.size - 1], True

def reach(here):
    if here == place:
        if COMM_WORLD.rank in failing:
            raise {"ours": so.ShapeoptError, "solve": so.SolveError}.get(kind, KeyError)("my fault")
        if communicates:
            COMM_WORLD.allreduce(1)

def build(mesh):
    reach("build")
    def program():
        area = assemble(1 * dx(mesh))
        reach("taped")
        return area
    return so.Problem(None, so.Taped(program), free=2)

def run():
    reach("script")
    callback = lambda _: reach("callback")
    so.optimize(build, UnitSquareMesh(4, 4), callback=callback, max_iterations=0, quiet=True)

if place == "everywhere":
    caught = 0
    for place in ("build", "taped", "callback"):
        for failing, communicates in [(range(COMM_WORLD.size), True), ([1], False)]:
            try:
                run()
            except (KeyError, so.ShapeoptError) as error:
                caught += "my fault" in str(error)
    sys.stdout.write(f"caught {caught}\\n")
    place, kind, failing = "build", "ours", range(COMM_WORLD.size)
if style == "catching":
    try:
        run()
    except Exception:
        COMM_WORLD.barrier()
else:
    run()
"""


def job(folder, ranks, place, kind, style):
    (folder / "job.py").write_text(SCRIPT)
    launcher = ("-m", "shapeopt", "run") if style == "command" else ()
    return run_python(*launcher, "job.py", place, kind, style, ranks=ranks, cwd=folder, timeout=120)


@pytest.mark.parametrize(
    ("ranks", "place", "kind", "style"),
    [
        (2, "callback", "other", "plain"),
        (3, "build", "ours", "catching"),
        (2, "taped", "solve", "plain"),
        (2, "script", "ours", "case"),
        (2, "script", "ours", "command"),
    ],
)
def test_an_error_on_one_rank_ends_the_job(ranks, place, kind, style, tmp_path, monkeypatch):
    monkeypatch.setenv("SHAPEOPT_ERROR_WAIT", "0.5")
    run = job(tmp_path, ranks, place, kind, style)
    assert run.returncode == 1
    assert "my fault" in run.stderr
    assert f"rank {ranks - 1} failed with the error above" in run.stderr


def test_errors_that_reach_every_rank_are_caught_or_reported_once(tmp_path):
    run = job(tmp_path, 3, "everywhere", "other", "case")
    assert run.stdout.count("caught 6") == 3, run.stderr
    assert run.returncode == 1
    assert run.stderr.count("shapeopt: my fault") == 1
    assert "Traceback" not in run.stderr and "MPI_ABORT" not in run.stderr
