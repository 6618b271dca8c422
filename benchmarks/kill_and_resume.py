"""Kills a run with SIGKILL at random moments, resumes it, and compares it with a whole run."""

import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

KILLS = 20


def work(folder):
    import shapeopt as so
    from cases.cantilever import cantilever

    mesh = so.generate_mesh("cantilever", size=0.1)
    print("started", flush=True)
    so.optimize(cantilever, mesh, refine=so.Refinement(1), output=folder, resume=True, quiet=True)


def launch(folder):
    process = subprocess.Popen([sys.executable, __file__, folder], stdout=subprocess.PIPE)
    process.stdout.readline()
    return process


def finish(folder):
    process, started = launch(folder), time.perf_counter()
    if process.wait():
        raise SystemExit(f"the run in {folder} failed")
    return json.loads((folder / "summary.json").read_text()), time.perf_counter() - started


def compare(root):
    finish(root / "compiling")
    whole, seconds = finish(root / "whole")
    moments, same, worst = random.Random(0), 0, 0.0
    for kill in range(KILLS):
        process = launch(folder := root / f"killed-{kill}")
        time.sleep(moments.uniform(0, seconds))
        process.kill()
        process.wait()
        resumed, _ = finish(folder)
        gap = abs(resumed["cost"] / whole["cost"] - 1)
        same += gap <= 1e-9 and resumed["iterations"] == whole["iterations"]
        worst = max(worst, gap)
    print(f"{same} of {KILLS} resumed runs match the whole one's {whole['iterations']} iterations.")
    print(f"The largest relative difference in cost is {worst:.1e}.")


if __name__ == "__main__" and sys.argv[1:]:
    work(sys.argv[1])
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch))
