"""Looking at a problem without optimising: its cost, its derivatives and its Hessian's symbol."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from pyadjoint import stop_annotating

from shapeopt.aborting import user_code
from shapeopt.design.spaces import Design
from shapeopt.errors import ShapeoptError, require_number
from shapeopt.output.symbol import Symbol, plot_symbol
from shapeopt.parallel import on_root
from shapeopt.preconditioners.bpx import BPX
from shapeopt.reduced.consistency import rebuilt_values
from shapeopt.reduced.counters import Counters
from shapeopt.reduced.discrete import Build, DiscreteProblem, GivenMeshes, private_copies
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.reduced.symbol import Probe
from shapeopt.reduced.taylor import Direction, derivative_along, taylor_order
from shapeopt.run.settings import require_design


def evaluate(build: Build, mesh: GivenMeshes) -> float:
    """The cost on `mesh`, without optimising."""
    with stop_annotating():
        discrete = DiscreteProblem(build, private_copies(mesh))
        for boundary in (discrete.problem.free, discrete.problem.sliding, discrete.problem.fixed):
            discrete.skeleton.select(() if boundary is None else boundary)
        with user_code(discrete.mesh.comm):
            discrete.problem.solve()
            cost = discrete.problem.cost.value()
    if not np.isfinite(cost):
        raise ShapeoptError(
            f"The cost is {'NaN' if np.isnan(cost) else 'infinite'} on this mesh. Look for a "
            "division by zero, or a root or logarithm of a negative number."
        )
    return cost


def directional_derivative(
    build: Build,
    mesh: GivenMeshes,
    direction: Direction,
    *,
    design: Design | None = None,
    mode: str = "forward",
) -> float:
    """The cost's derivative in one direction, by tangent solves or, in "reverse" mode, by adjoints.

    `direction` is a function of the free vertices' positions, an array with a row for each, that
    gives their displacements or the control's changes. With `design`, it is a vector of parameters.
    """
    if mode not in ("forward", "reverse"):
        raise ShapeoptError(f'`mode` is {mode!r}. Give "forward" or "reverse".')
    with stop_annotating():
        reduced = begun(build, mesh, design, smooth=False)
        return derivative_along(reduced, direction, forward=mode == "forward")


def check_gradient(build: Build, mesh: GivenMeshes, *, design: Design | None = None) -> float:
    """The Taylor test of the cost and the constraints: the lowest order seen, 2 if all is right.

    For a shape, `build` is also called on each moved mesh, so data that do not follow the shape
    lower the order too. A cost that has no gradient and does not change gives 0.
    """
    with stop_annotating():
        reduced = begun(build, mesh, design)
        rebuilt = partial(rebuilt_values, reduced.discrete) if reduced.shape else None
        return taylor_order(reduced, rebuilt)


def measure_symbol(
    build: Build,
    mesh: GivenMeshes,
    *,
    wavenumbers: Sequence[float] | None = None,
    direction: Sequence[float] | None = None,
    plot: str | os.PathLike[str] | None = None,
) -> Symbol:
    """The response of the Hessian to waves sin(k·x) on the starting design (Ta'asan, eq. 3).

    Each wave costs one gradient. With constraints, the Hessian is the Lagrangian's.

    Args:
        wavenumbers: The values of |k|. By default there are six, from one wave across the design
            to eight cells a wave.
        direction: That of k. By default it is oblique, and mostly along x.
        plot: The file for a plot of the response.
    """
    for wavenumber in () if wavenumbers is None else wavenumbers:
        require_number("A wavenumber", wavenumber, above=0)
    if wavenumbers is not None and len(set(wavenumbers)) < 2:
        raise ShapeoptError("One wave does not show an order. Give two or more `wavenumbers`.")
    with stop_annotating():
        reduced = begun(build, mesh, None)
        probe = Probe(reduced.cost, reduced.stationarity().multipliers, direction)
        symbol = Symbol(*probe.symbol(wavenumbers))
    if plot is not None:
        on_root(reduced.comm, lambda: plot_symbol(symbol, Path(plot)))
    return symbol


def begun(
    build: Build, mesh: GivenMeshes, design: Design | None = None, smooth: bool = True
) -> ReducedProblem:
    """The reduced problem on a copy of the mesh, with its gradient at the start."""
    require_design(design)
    discrete = DiscreteProblem(build, private_copies(mesh))
    reduced = ReducedProblem(discrete, discrete.control(), design, BPX(), Counters())
    reduced.cost.stand_ins.sharpness = 0 if smooth else None
    reduced.begin(reduced.space.start)
    return reduced
