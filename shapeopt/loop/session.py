"""A run together with what the user sees of it: printed lines, files, the callback, the result."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from shapeopt.loop.result import Result
from shapeopt.loop.run import Ending, Run
from shapeopt.output.folder import RunFolder, outline_of
from shapeopt.output.history import Record
from shapeopt.output.progress import Progress
from shapeopt.parallel import anywhere, collective_errors, on_root
from shapeopt.problem.measures import as_list


class Session:
    def __init__(
        self,
        run: Run,
        given: Any,
        output: Path | None,
        callback: Callable[[Record], Any] | None,
        quiet: bool,
    ) -> None:
        self._run, self._given, self._callback = run, given, callback
        self._comm = as_list(given)[0].comm
        self._progress = Progress(silent=quiet or self._comm.rank > 0)
        self._folder = None if output is None else RunFolder(output, self._comm)

    def complete(self, *, resume: bool, overwrite: bool) -> Result:
        run, folder = self._run, self._folder
        run.set_up(self._given)
        run.start()
        if folder:
            folder.claim(overwrite)
            first = self._outline()
        ending = run.go(self._report)
        if folder:
            with run.ledger.timing("output"):
                folder.finish(run.history, run.stage.level, first, self._outline())
                objective = run.stage.objective
                on_root(self._comm, lambda: objective.chart.write(folder.path, objective.point.x))
            folder.summarise(run.history, self._summary(ending))
        word, style = ("Converged", "green") if ending.converged else ("Not converged", "red")
        self._progress.say(
            f"{word} after {run.ledger.state_solves} solves: {ending.reason}.", style
        )
        return self._result(ending)

    def _outline(self) -> Any:
        objective = self._run.stage.objective
        return outline_of(objective.control, objective.chart.values(objective.point.x))

    def _report(self) -> str | None:
        run = self._run
        while run.notices:
            self._progress.say(run.notices.pop(0), "yellow")
        self._progress.record(run.history[-1])
        if self._folder:
            with run.ledger.timing("output"):
                self._folder.add(run.history, run.stage.level, self._summary(None))
        if self._callback is None:
            return None
        with collective_errors(self._comm):
            answer = self._callback(run.history[-1])
        stop = isinstance(answer, bool | np.bool_) and answer
        return "the callback asked to stop" if anywhere(self._comm, stop) else None

    def _summary(self, ending: Ending | None) -> dict[str, Any]:
        run = self._run
        last = asdict(run.history[-1])
        return {
            "cost": last["cost"],
            "converged": bool(ending and ending.converged),
            "reason": ending.reason if ending else None,
            "iterations": run.tally.iteration,
            "state_solves": run.ledger.state_solves,
            "work": run.ledger.weighted_solves / run.stage.level.vertices,
            **{
                key: last[key]
                for key in (
                    "gradient_norm",
                    "vertices",
                    "quality",
                    "terms",
                    "constraints",
                    "multipliers",
                )
            },
            "error_estimate": run.error_estimate,
            "seconds": run.ledger.seconds,
            "ranks": self._comm.size,
            "settings": {name: repr(value) for name, value in vars(run.settings).items()},
        }

    def _result(self, ending: Ending) -> Result:
        run = self._run
        return Result(
            cost=run.history[-1].cost,
            converged=ending.converged,
            reason=ending.reason,
            iterations=run.tally.iteration,
            state_solves=run.ledger.state_solves,
            work=run.ledger.weighted_solves / run.stage.level.vertices,
            multipliers=run.history[-1].multipliers,
            error_estimate=run.error_estimate,
            hessian_products=run.ledger.hessian_products,
            parameters=run.stage.objective.chart.parameters(run.stage.objective.point.x),
            mesh=run.stage.level.given,
            problem=run.stage.level.problem,
            history=run.history,
            preconditioner=run.stage.objective.metric.operator,
        )
