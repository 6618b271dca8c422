"""shapeopt and cashocs side by side: solves, time and memory to the same cost, on one core.

See README.md in this folder for what is measured.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

import report
from inputs import (
    MESHES,
    PUBLISHED,
    REFINED,
    SOLIDS,
    common_target,
    prepare,
    prepare_3d,
    target_between,
)
from meter import Job
from peer_environment import peer_python, peer_variables

HERE = Path(__file__).resolve().parent
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    planar = [*PUBLISHED, REFINED]
    add("--problems", nargs="+", choices=[*planar, *SOLIDS], default=planar)
    add("--meshes", type=Path, metavar="DIR", help="the published meshes; default: the recipes'")
    add("--output", type=Path, metavar="DIR", default=Path("out/side_by_side"))
    add("--reuse-peer", action="store_true", help="keep the cashocs runs that the output holds")
    add("--repeats", type=int, default=1, metavar="N", help="keep the fastest of N runs")
    add("--levels", type=int, default=4, metavar="N", help=f"shapeopt's refinements in {REFINED}")
    add("--scale", type=float, default=1.0, metavar="X", help="in 3D, multiply the cells' size")
    add("--coarse-start", action="store_true", help="in 3D, give shapeopt refine=CoarseStart()")
    options = parser.parse_args()
    if min(options.repeats, options.levels) < 1:
        parser.error("--repeats and --levels must be at least 1")
    if not 0 < options.scale < math.inf:
        parser.error("--scale must be a positive number")
    if (options.coarse_start or options.scale != 1) and not SOLIDS.keys() & options.problems:
        parser.error(f"--scale and --coarse-start are for --problems {' '.join(SOLIDS)}")
    for name in options.problems if options.meshes else ():
        for file in MESHES.get("poisson" if name == REFINED else name, ()):
            if not (options.meshes / file).is_file():
                parser.error(f"{name} needs {options.meshes / file}")
    return options


def run_once(program: str, job: Job, scratch: Path) -> dict:
    peer = program == "cashocs"
    python = peer_python() if peer else sys.executable
    variables = (peer_variables() if peer else dict(os.environ)) | ONE_THREAD
    answer = scratch / "run.json"
    command = [python, HERE / f"run_{program}.py", json.dumps(asdict(job)), answer]
    subprocess.run(command, check=True, cwd=scratch, env=variables, stdout=sys.stderr)
    return json.loads(answer.read_text())


def measure(program: str, job: Job, repeats: int, scratch: Path) -> dict:
    """The fastest run, each in a new process that finds its compiled forms on disk."""
    run_once(program, replace(job, max_iterations=2), scratch)
    runs = [run_once(program, job, scratch) for _ in range(repeats)]
    if runs[0]["compiled"]:
        print("  again, as it needed forms that the warm-up did not", file=sys.stderr)
        runs[0] = run_once(program, job, scratch)
    return min(runs, key=lambda run: run["curve"][-1]["seconds"])


def compare(name: str, results: dict, options: argparse.Namespace, scratch: Path) -> None:
    """Put the problem's two runs into `results`."""
    if name in SOLIDS:
        inputs = prepare_3d(name, options.scale, options.coarse_start, scratch)
    else:
        inputs = prepare(name, options.meshes, options.levels, scratch)
    earlier = results.get(name, {})
    if options.reuse_peer and earlier.get("digest") == inputs.digest:
        theirs = earlier["cashocs"]
    else:
        print(f"{name}: cashocs", file=sys.stderr)
        theirs = measure("cashocs", inputs.cashocs, options.repeats, scratch)
    first, last = theirs["curve"][0]["cost"], theirs["curve"][-1]["cost"]
    target = inputs.cashocs.target
    if target is None:
        target = target_between(first, last)
    result = results[name] = {"target": target, "digest": inputs.digest}
    result["cashocs"] = _judged(theirs, replace(inputs.cashocs, target=target))
    # The long run is kept even if the next one fails.
    _save(results, options.output)

    print(f"{name}: shapeopt", file=sys.stderr)
    job = replace(inputs.shapeopt, target=last if name in SOLIDS else target)
    ours = measure("shapeopt", job, options.repeats, scratch)
    if name in SOLIDS:
        target = result["target"] = common_target(first, last, ours["last_cost"])
        result["cashocs"] = _judged(theirs, replace(inputs.cashocs, target=target))
        result["last_costs"] = [last, ours["last_cost"]]
    result["shapeopt"] = _judged(ours, replace(job, target=target))
    result["ratios"] = report.ratios(result)
    _save(results, options.output)


def _judged(run: dict, job: Job) -> dict:
    return run | {"at_target": next(filter(job.is_done, run["curve"]), None)}


def _save(results: dict, output: Path) -> None:
    (output / "results.json").write_text(json.dumps(results, indent=1))


def main() -> None:
    options = parse()
    # Every process started from here inherits the one core.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    options.output.mkdir(parents=True, exist_ok=True)
    saved = options.output / "results.json"
    results = json.loads(saved.read_text()) if saved.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.problems:
            compare(name, results, options, Path(scratch))
    chosen = {name: results[name] for name in options.problems}
    table = report.table(chosen)
    (options.output / "results.md").write_text(table, encoding="utf-8")
    report.draw(chosen, options.output / "curves.png")
    print(f"{table}\nResults are in {options.output}")


if __name__ == "__main__":
    main()
