"""What the user sees of a run: printed lines, files, the callback, the result."""

import platform
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from shapeopt import __version__
from shapeopt.aborting import user_code
from shapeopt.output.checkpoints import CheckpointStore
from shapeopt.output.folder import RunFolder
from shapeopt.output.history import Record
from shapeopt.output.progress import Progress
from shapeopt.parallel import anywhere, on_root
from shapeopt.run.endings import INTERRUPTED, Ending
from shapeopt.run.loop import Loop
from shapeopt.run.recorder import Recorder
from shapeopt.run.result import Result
from shapeopt.run.resuming import Restorer
from shapeopt.run.saving import Saver, identity
from shapeopt.run.signals import stop_requests


class Monitor:
    def __init__(
        self, loop: Loop, callback: Callable[[Record], object] | None, progress: Progress
    ) -> None:
        self._loop, self._callback = loop, callback
        self._comm = loop.reduced.comm
        self._progress = progress

    def complete(self) -> Result:
        self._loop.start()
        return self._result(self._loop.go(self._show))

    def complete_in(self, path: Path, *, resume: bool, overwrite: bool) -> Result:
        loop, folder, store = self._loop, RunFolder(path, self._comm), CheckpointStore(path)
        marks = identity(loop)
        checkpoint = on_root(self._comm, store.latest) if resume else None
        resumed = anywhere(self._comm, checkpoint is not None)
        if not resumed:
            folder.require_unused(overwrite or (resume and folder.has_checkpoint_folder()))
        saver, recorder = Saver(loop, store, marks), Recorder(folder)
        with stop_requests() as signals:
            if resumed:
                Restorer(loop, checkpoint).restore(marks)
                for name in checkpoint.skipped if checkpoint else []:
                    self._progress.say(
                        f"The checkpoint {name} is damaged; using the one before.", "yellow"
                    )
                del checkpoint
            else:
                loop.start()
            # Only now, so that a problem that fails at once has destroyed nothing.
            folder.clear(keep_steps=len(loop.history) if resumed else 0)
            known = len(loop.history) if resumed else 0

            def report() -> str | None:
                new = len(loop.history) > known
                with loop.counters.timing("checkpoints"):
                    if new:
                        saver.save()
                with loop.counters.timing("output"):
                    recorder.add(loop.reduced, len(loop.history) - 1)
                    folder.summarise(loop.history, self._summary(None))
                reason = self._show(call_back=new)
                received = [name for own in self._comm.allgather(list(signals)) for name in own]
                return (
                    f"{INTERRUPTED} {received[0]}; resume=True (--resume) goes on"
                    if received
                    else reason
                )

            ending = loop.go(report)
            with loop.counters.timing("output"):
                recorder.finish(loop.reduced, loop.history)
            folder.summarise(loop.history, self._summary(ending))
        return self._result(ending)

    def _show(self, call_back: bool = True) -> str | None:
        loop = self._loop
        while loop.notices:
            self._progress.say(loop.notices.pop(0), "yellow")
        self._progress.record(loop.history[-1])
        if self._callback is None or not call_back:
            return None
        with user_code(self._comm):
            answer = self._callback(loop.history[-1])
        stop = isinstance(answer, bool | np.bool_) and answer
        return "the callback asked to stop" if anywhere(self._comm, stop) else None

    def _summary(self, ending: Ending | None) -> dict[str, object]:
        """`reason` is None until the run has ended."""
        loop = self._loop
        last = vars(loop.history[-1])
        shown = ("gradient_norm", "vertices", "quality", "terms", "constraints", "multipliers")
        return {
            "cost": last["cost"],
            "converged": bool(ending and ending.converged),
            "reason": ending.reason if ending else None,
            "iterations": loop.state.iteration,
            "state_solves": loop.counters.state_solves,
            "work": loop.work,
            "error_estimate": loop.levels.error_estimate,
            **{key: last[key] for key in shown},
            "contacts": [asdict(contact) for contact in loop.contacts],
            "solvers": [row for state in loop.reduced.problem.states for row in state.solvers()],
            "seconds": loop.counters.seconds,
            "ranks": self._comm.size,
            "settings": {name: repr(value) for name, value in vars(loop.settings).items()},
            "versions": _versions(),
        }

    def _result(self, ending: Ending) -> Result:
        loop, reduced = self._loop, self._loop.reduced
        word, style = ("Converged", "green") if ending.converged else ("Not converged", "red")
        self._progress.say(
            f"{word} after {loop.counters.state_solves} solves: {ending.reason}.", style
        )
        return Result(
            cost=loop.history[-1].cost,
            converged=ending.converged,
            reason=ending.reason,
            iterations=loop.state.iteration,
            state_solves=loop.counters.state_solves,
            work=loop.work,
            multipliers=loop.history[-1].multipliers,
            error_estimate=loop.levels.error_estimate,
            hessian_products=loop.counters.hessian_products,
            parameters=reduced.space.parameters(reduced.point.x),
            mesh=loop.reduced.discrete.given,
            problem=loop.reduced.discrete.problem,
            history=loop.history,
            preconditioner=reduced.metric.whole.operator,
            contacts=loop.contacts,
        )


@cache
def _versions() -> dict[str, str]:
    packages = ("firedrake", "petsc4py", "pyadjoint-ad", "numpy", "scipy")
    return {"shapeopt": __version__, "python": platform.python_version()} | {
        name: version(name) for name in packages
    }
