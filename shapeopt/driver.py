"""The entry points: `optimize`, `evaluate` and `check_gradient`."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from shapeopt.aborting import user_code
from shapeopt.design.charts import Design
from shapeopt.errors import ShapeoptError
from shapeopt.loop.consistency import rebuilt_values
from shapeopt.loop.garbage import sparing_old_objects
from shapeopt.loop.level import Build, Level, private_copies
from shapeopt.loop.reduced import ReducedObjective
from shapeopt.loop.refinement import Refinement
from shapeopt.loop.result import Result
from shapeopt.loop.run import Run
from shapeopt.loop.session import Session
from shapeopt.loop.settings import Settings, method_named
from shapeopt.loop.stage import Stage
from shapeopt.loop.taylor import derivative_along, taylor_order
from shapeopt.optimizers.method import Method
from shapeopt.output.history import Record
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.preconditioners.bpx import BPX


def optimize(
    build: Build,
    mesh: Any,
    *,
    method: str | Method = "lbfgs",
    preconditioner: Preconditioner = BPX(),  # noqa: B008 (it is immutable)
    design: Design | None = None,
    refine: Refinement | None = None,
    remesh: bool = True,
    rtol: float = 5e-4,
    max_iterations: int = 200,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    callback: Callable[[Record], Any] | None = None,
    quiet: bool = False,
) -> Result:
    """Minimise the cost of the problem that `build(mesh)` returns. `mesh` is left as it was.

    Args:
        build: Makes the `Problem` on a mesh. It is called again for every refined or remade mesh.
        mesh: A Firedrake mesh, or a list of them for a `Schwarz` state.
        method: "lbfgs", "bfgs", "cg", "gradient", or a method object.
        design: A design space. By default every free vertex moves.
        refine: A `Refinement`.
        remesh: Whether to remake the mesh when moving it can no longer keep its quality.
        rtol: The gradient norm to reach, relative to the first. The norm is that of H⁻¹ on the
            free boundary, whatever the mesh and the preconditioner. A run also ends once its steps
            gain less than the mesh can tell, unless this is 0.
        output: The folder for the run's files. Without it nothing is written.
        resume: Go on from the last checkpoint in `output`, if there is one.
        overwrite: Replace an earlier run in `output`.
        callback: Called on every rank with each new `Record`. Returning True stops the run.
        quiet: Print nothing.
    """
    settings = Settings(
        method_named(method), preconditioner, design, refine, remesh, rtol, max_iterations
    )
    if resume and output is None:
        raise ShapeoptError("resume=True needs the folder to resume from. Give `output` too.")
    if callback is not None and not callable(callback):
        raise ShapeoptError(f"`callback` is {callback!r}. Give a function of one history record.")
    with stop_annotating(), sparing_old_objects():
        run = Run(build, settings)
        run.set_up(private_copies(mesh))
        session = Session(run, callback, quiet)
        if output is None:
            return session.complete()
        return session.complete_in(Path(output), resume=resume, overwrite=overwrite)


def evaluate(build: Build, mesh: Any) -> float:
    """The cost on `mesh`, without optimising."""
    with stop_annotating():
        level = Level(build, private_copies(mesh))
        for boundary in (level.problem.free, level.problem.sliding, level.problem.fixed):
            level.skeleton.select(() if boundary is None else boundary)
        with user_code(level.mesh.comm):
            level.problem.solve()
            cost = level.problem.cost.value()
    if not np.isfinite(cost):
        raise ShapeoptError(
            f"The cost is {'NaN' if np.isnan(cost) else 'infinite'} on this mesh. Look for a "
            "division by zero, or a root or logarithm of a negative number."
        )
    return cost


def directional_derivative(
    build: Build, mesh: Any, direction: Any, *, design: Design | None = None, mode: str = "forward"
) -> float:
    """The cost's derivative in one direction, by tangent solves or, in "reverse" mode, by adjoints.

    `direction` is a function of the free vertices' positions, an array with a row for each, that
    gives their displacements or the control's changes. With `design`, it is a vector of parameters.
    """
    if mode not in ("forward", "reverse"):
        raise ShapeoptError(f'`mode` is {mode!r}. Give "forward" or "reverse".')
    with stop_annotating():
        return derivative_along(begun(build, mesh, design), direction, forward=mode == "forward")


def check_gradient(build: Build, mesh: Any, *, design: Design | None = None) -> float:
    """The Taylor test of the cost and the constraints: the lowest order seen, 2 if all is right.

    For a shape, `build` is also called on each moved mesh, so data that do not follow the shape
    lower the order too. A cost that has no gradient and does not change gives 0.
    """
    with stop_annotating():
        stage = _first_stage(build, mesh, design)
        rebuilt = partial(rebuilt_values, build, stage.level) if stage.shape else None
        return taylor_order(stage.objective, rebuilt)


def begun(build: Build, mesh: Any, design: Design | None) -> ReducedObjective:
    return _first_stage(build, mesh, design).objective


def _first_stage(build: Build, mesh: Any, design: Design | None) -> Stage:
    run = Run(build, Settings(method_named("lbfgs"), BPX(), design, None, False, 0, 0))
    run.set_up(private_copies(mesh))
    run.start()
    return run.stage
