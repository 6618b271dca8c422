"""The entry point, `optimize`."""

import os
from collections.abc import Callable
from pathlib import Path

from pyadjoint import stop_annotating

from shapeopt.design.spaces import Design
from shapeopt.errors import ShapeoptError
from shapeopt.internals.garbage import sparing_old_objects
from shapeopt.mesh.tags import as_list
from shapeopt.optimizers.method import Method
from shapeopt.output.history import Record
from shapeopt.output.progress import Progress
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.preconditioners.bpx import BPX
from shapeopt.reduced.discrete import Build, GivenMeshes, private_copies
from shapeopt.run.loop import Loop
from shapeopt.run.monitor import Monitor
from shapeopt.run.refinement import CoarseStart, Refinement
from shapeopt.run.result import Result
from shapeopt.run.settings import Settings, method_named


def optimize(
    build: Build,
    mesh: GivenMeshes,
    *,
    method: str | Method = "lbfgs",
    preconditioner: Preconditioner = BPX(),  # noqa: B008 (it is immutable)
    design: Design | None = None,
    refine: Refinement | CoarseStart | None = None,
    remesh: bool = True,
    change_topology: bool = False,
    rtol: float = 5e-4,
    max_iterations: int = 200,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    callback: Callable[[Record], object] | None = None,
    quiet: bool = False,
) -> Result:
    """Minimise the cost of the problem that `build(mesh)` returns. `mesh` is left as it was.

    Args:
        build: Makes the `Problem` on a mesh. It is called again for every refined or remade mesh.
        mesh: A Firedrake mesh, or a list of them for a `Schwarz` state.
        method: "lbfgs", "bfgs", "cg", "gradient", "newton-cg", "multilevel", or a method object.
        preconditioner: Gives the gradient its smoothness.
        design: A design space. By default every free vertex moves.
        refine: A `Refinement` to end on finer meshes, or `CoarseStart()` to begin on coarser ones.
        remesh: Whether to remake the mesh when moving it can no longer keep its quality.
        change_topology: Whether holes may open, merge and close, and parts split or join.
        rtol: The gradient norm to reach, relative to the first. The norm is that of H⁻¹ on the
            free boundary, whatever the mesh and the preconditioner. A run also ends once its steps
            gain less than the mesh can tell, unless this is 0.
        max_iterations: The most steps to take, on all meshes together.
        output: The folder for the run's files. Without it nothing is written.
        resume: Go on from the last checkpoint in `output`, if there is one.
        overwrite: Replace an earlier run in `output`.
        callback: Called on every rank with each new `Record`. Returning True stops the run.
        quiet: Print nothing.
    """
    settings = Settings(
        method_named(method),
        preconditioner,
        design,
        refine,
        remesh,
        rtol,
        max_iterations,
        change_topology,
    )
    if resume and output is None:
        raise ShapeoptError("resume=True needs the folder to resume from. Give `output` too.")
    if callback is not None and not callable(callback):
        raise ShapeoptError(f"`callback` is {callback!r}. Give a function of one history record.")
    with stop_annotating():
        meshes = private_copies(mesh)
    comm = as_list(meshes)[0].comm
    # `mpiexec` looks like a terminal even when its own output goes to a file.
    progress = Progress(silent=quiet or comm.rank > 0, plain=comm.size > 1)
    with stop_annotating(), sparing_old_objects(), progress.watching():
        monitor = Monitor(Loop(build, meshes, settings), callback, progress)
        if output is None:
            return monitor.complete()
        return monitor.complete_in(Path(output), resume=resume, overwrite=overwrite)
