"""A run together with what the user sees of it: printed lines, files, the callback, the result."""

import platform
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from shapeopt import __version__
from shapeopt.aborting import user_code
from shapeopt.loop.endings import Ending
from shapeopt.loop.result import Result
from shapeopt.loop.resuming import Restorer
from shapeopt.loop.run import Run
from shapeopt.loop.saving import Saver, identity
from shapeopt.loop.signals import stop_requests
from shapeopt.output.checkpoints import CheckpointStore
from shapeopt.output.folder import RunFolder, outline_of
from shapeopt.output.history import Record
from shapeopt.output.outline import Outline
from shapeopt.output.progress import Progress
from shapeopt.parallel import anywhere, on_root

INTERRUPTED = "interrupted by"


class Session:
    """`run` must be set up on its first mesh."""

    def __init__(self, run: Run, callback: Callable[[Record], Any] | None, quiet: bool) -> None:
        self._run, self._callback = run, callback
        self._comm = run.stage.level.mesh.comm
        # `mpiexec` looks like a terminal even when its own output goes to a file.
        self._progress = Progress(silent=quiet or self._comm.rank > 0, plain=self._comm.size > 1)

    def complete(self) -> Result:
        self._run.start()
        return self._result(self._run.go(self._show))

    def complete_in(self, path: Path, *, resume: bool, overwrite: bool) -> Result:
        run, folder, store = self._run, RunFolder(path, self._comm), CheckpointStore(path)
        marks = identity(run)
        checkpoint = on_root(self._comm, store.latest) if resume else None
        resumed = anywhere(self._comm, checkpoint is not None)
        if not resumed:
            folder.require_unused(overwrite or (resume and folder.has_checkpoint_folder()))
        saver = Saver(run, store, marks)
        with stop_requests() as signals:
            if resumed:
                Restorer(run, checkpoint).restore(marks)
                for name in checkpoint.skipped if checkpoint else []:
                    self._progress.say(
                        f"The checkpoint {name} is damaged; using the one before.", "yellow"
                    )
                del checkpoint
            else:
                run.start()
            # Only now, so that a problem that fails at once has destroyed nothing.
            folder.clear(keep_steps=len(run.history) if resumed else 0)
            known = len(run.history) if resumed else 0

            def report() -> str | None:
                new = len(run.history) > known
                with run.ledger.timing("checkpoints"):
                    if new:
                        saver.save()
                with run.ledger.timing("output"):
                    folder.add(run.history, run.stage.level, self._outline(), self._summary(None))
                reason = self._show(call_back=new)
                received = [name for own in self._comm.allgather(list(signals)) for name in own]
                return (
                    f"{INTERRUPTED} {received[0]}; resume=True (--resume) goes on"
                    if received
                    else reason
                )

            ending = run.go(report)
            with run.ledger.timing("output"):
                folder.finish(run.history, run.stage.level)
                objective = run.stage.objective
                on_root(self._comm, lambda: objective.chart.write(path, objective.point.x))
            folder.summarise(run.history, self._summary(ending))
        return self._result(ending)

    def _outline(self) -> Outline:
        objective = self._run.stage.objective
        return outline_of(self._run.stage, objective.chart.values(objective.point.x))

    def _show(self, call_back: bool = True) -> str | None:
        run = self._run
        while run.notices:
            self._progress.say(run.notices.pop(0), "yellow")
        self._progress.record(run.history[-1])
        if self._callback is None or not call_back:
            return None
        with user_code(self._comm):
            answer = self._callback(run.history[-1])
        stop = isinstance(answer, bool | np.bool_) and answer
        return "the callback asked to stop" if anywhere(self._comm, stop) else None

    def _summary(self, ending: Ending | None) -> dict[str, Any]:
        """`reason` is None until the run has ended."""
        run = self._run
        last = vars(run.history[-1])
        shown = ("gradient_norm", "vertices", "quality", "terms", "constraints", "multipliers")
        return {
            "cost": last["cost"],
            "converged": bool(ending and ending.converged),
            "reason": ending.reason if ending else None,
            "iterations": run.tally.iteration,
            "state_solves": run.ledger.state_solves,
            "work": run.work,
            "error_estimate": run.error_estimate,
            **{key: last[key] for key in shown},
            "contacts": [asdict(contact) for contact in run.contacts],
            "seconds": run.ledger.seconds,
            "ranks": self._comm.size,
            "settings": {name: repr(value) for name, value in vars(run.settings).items()},
            "versions": _versions(),
        }

    def _result(self, ending: Ending) -> Result:
        run, objective = self._run, self._run.stage.objective
        word, style = ("Converged", "green") if ending.converged else ("Not converged", "red")
        self._progress.say(
            f"{word} after {run.ledger.state_solves} solves: {ending.reason}.", style
        )
        return Result(
            cost=run.history[-1].cost,
            converged=ending.converged,
            reason=ending.reason,
            iterations=run.tally.iteration,
            state_solves=run.ledger.state_solves,
            work=run.work,
            multipliers=run.history[-1].multipliers,
            error_estimate=run.error_estimate,
            hessian_products=run.ledger.hessian_products,
            parameters=objective.chart.parameters(objective.point.x),
            mesh=run.stage.level.given,
            problem=run.stage.level.problem,
            history=run.history,
            preconditioner=objective.metric.operator,
            contacts=run.contacts,
        )


@cache
def _versions() -> dict[str, str]:
    packages = ("firedrake", "petsc4py", "pyadjoint-ad", "numpy", "scipy")
    return {"shapeopt": __version__, "python": platform.python_version()} | {
        name: version(name) for name in packages
    }
