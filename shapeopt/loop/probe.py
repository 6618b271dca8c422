"""Measuring a Hessian's symbol, from the change in the gradient that a small wave makes."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError, require_number
from shapeopt.loop.level import Build
from shapeopt.loop.reduced import ReducedObjective
from shapeopt.loop.waves import Wave, Waves
from shapeopt.optimizers.objective import Rejected
from shapeopt.output.symbol import Symbol, plot_symbol
from shapeopt.parallel import largest, on_root

# The shortest wave that a mesh is trusted with.
_CELLS_PER_WAVE = 8
# The slope of a shape's waves, and the height of a field's relative to its scale.
_SLOPE, _HEIGHT = 3e-3, 1e-3
# A smaller relative change in the gradient is the solvers' error.
_NOISE = 1e-9
_HIGHEST_ORDER = 4.0


def measure_symbol(
    build: Build,
    mesh: Any,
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
    from shapeopt.driver import begun

    for wavenumber in () if wavenumbers is None else wavenumbers:
        require_number("A wavenumber", wavenumber, above=0)
    if wavenumbers is not None and len(set(wavenumbers)) < 2:
        raise ShapeoptError("One wave does not show an order. Give two or more `wavenumbers`.")
    with stop_annotating():
        probe = _Probe(begun(build, mesh, None), direction)
        chosen = np.geomspace(*probe.band, 6) if wavenumbers is None else np.unique(wavenumbers)
        if wavenumbers is not None and chosen[-1] > (most := math.pi / probe.waves.cell_size):
            raise ShapeoptError(
                f"The wavenumber {chosen[-1]:g} leaves under two cells a wave. Stay below "
                f"{most:.3g}, or use a finer mesh."
            )
        waves = [probe.waves.of(wavenumber) for wavenumber in chosen]
        responses, sizes = np.transpose([probe.respond(wave) for wave in waves])
    measured, first = np.array([wave.wavenumber for wave in waves]), (len(waves) - 1) // 2
    symbol = Symbol(measured, responses, _slope(measured[first:], sizes[first:]))
    if plot is not None:
        on_root(probe.objective.comm, lambda: plot_symbol(symbol, Path(plot)))
    return symbol


def estimate_order(objective: ReducedObjective) -> float:
    """The order for BPX, from two gradients. It is 1 where the cost shows no curvature."""
    probe = _Probe(objective)
    low, high = probe.band
    waves = [probe.waves.of(wavenumber) for wavenumber in (max(low / 2, high / 4), high)]
    order = _slope([wave.wavenumber for wave in waves], [probe.respond(wave)[1] for wave in waves])
    # Rounding keeps the ranks' different rounding errors out of the preconditioner.
    return 1.0 if math.isnan(order) else round(min(max(0.0, order), _HIGHEST_ORDER), 1)


def _slope(wavenumbers: Any, sizes: Any) -> float:
    if not np.all(sizes) or max(wavenumbers) < 1.1 * min(wavenumbers):
        return math.nan
    return float(np.polyfit(np.log(wavenumbers), np.log(sizes), 1)[0])


class _Probe:
    """It moves the control's own values, since a parametric design holds no short waves."""

    def __init__(self, objective: ReducedObjective, direction: Any = None) -> None:
        self.objective, control = objective, objective.control
        self.waves = Waves(control, direction)
        self._multipliers = objective.stationarity()[1]
        self._values = objective.chart.values(objective.point.x)
        self._gradient = objective.derivative_by_values(self._multipliers)

    @property
    def band(self) -> tuple[float, float]:
        """The wavenumbers between which waves both fit on the design and are resolved."""
        low = 2 * math.pi / self.waves.support.diameter
        return low, max(2 * math.pi / (_CELLS_PER_WAVE * self.waves.cell_size), 1.5 * low)

    def respond(self, wave: Wave) -> tuple[float, float]:
        """The Rayleigh quotient, and the size of Hw over that of w.

        The size does not cancel where the curvature changes sign along the design. It is taken
        after smoothing, which removes the mesh's own roughness.
        """
        dot, heights = self.waves.dot, wave.heights
        product, dual = self._product(wave), self.waves.support.measures * heights
        size = math.sqrt(dot(product, wave.smooth(product)) / dot(dual, wave.smooth(dual)))
        return dot(product, heights) / dot(dual, heights), size

    def _product(self, wave: Wave) -> Floats:
        objective, axes, height = self.objective, self.waves.axes, self._height(wave)
        for _ in range(4):
            values = self._values + height * wave.heights[:, None] * axes
            try:
                change = objective.derivative_by_values(self._multipliers, values) - self._gradient
            except Rejected as rejection:
                obstacle, height = rejection, height / 10
                continue
            sizes = [largest(objective.comm, np.abs(part)) for part in (change, self._gradient)]
            return (change * axes).sum(axis=1) / height * (sizes[0] > _NOISE * sizes[1])
        raise ShapeoptError(
            f"The Hessian cannot be measured, since even for a tiny wave {obstacle}. Start from "
            "another design, or give BPX a number as its order."
        )

    def _height(self, wave: Wave) -> float:
        objective, control = self.objective, self.objective.control
        if control.size:
            return _SLOPE / max(wave.wavenumber, 1 / control.size)
        if scale := largest(objective.comm, np.abs(control.start + self._values)):
            return _HEIGHT * scale
        # A field of zeros has no scale but the change that would use up the cost.
        slope = self.waves.dot(np.abs(self._gradient).sum(axis=1), np.ones(len(self._gradient)))
        return _HEIGHT * ((abs(objective.point.cost) / slope if slope else 0) or 1)
