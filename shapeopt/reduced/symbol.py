"""Measuring a Hessian's symbol, from the change in the gradient that a small wave makes."""

import math
from collections.abc import Sequence

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.optimizers.objective import Rejected
from shapeopt.parallel import largest
from shapeopt.reduced.cost import ReducedCost
from shapeopt.reduced.waves import Wave, Waves

# The shortest wave that a mesh is trusted with.
_CELLS_PER_WAVE = 8
# The slope of a shape's waves, and the height of a field's relative to its scale.
_SLOPE, _HEIGHT = 3e-3, 1e-3
# A smaller relative change in the gradient is the solvers' error.
_NOISE = 1e-9
_HIGHEST_ORDER = 4.0


def estimate_order(cost: ReducedCost, multipliers: Floats) -> float:
    """The order for BPX, from two gradients. It is 1 where the cost shows no curvature."""
    probe = Probe(cost, multipliers)
    low, high = probe.band
    waves = [probe.waves.of(wavenumber) for wavenumber in (max(low / 2, high / 4), high)]
    order = _slope([wave.wavenumber for wave in waves], [probe.respond(wave)[1] for wave in waves])
    # Rounding keeps the ranks' different rounding errors out of the preconditioner.
    return 1.0 if math.isnan(order) else round(min(max(0.0, order), _HIGHEST_ORDER), 1)


def _slope(wavenumbers: Floats | list[float], sizes: Floats | list[float]) -> float:
    if not np.all(sizes) or max(wavenumbers) < 1.1 * min(wavenumbers):
        return math.nan
    return float(np.polyfit(np.log(wavenumbers), np.log(sizes), 1)[0])


class Probe:
    """It moves the control's own values, since a parametric design holds no short waves."""

    def __init__(
        self, cost: ReducedCost, multipliers: Floats, direction: Sequence[float] | None = None
    ) -> None:
        self._cost, self._multipliers = cost, multipliers
        self.waves = Waves(cost.control, direction)
        self._values = cost.space.values(cost.point.x)
        self._gradient = cost.derivative_by_values(self._multipliers)

    @property
    def band(self) -> tuple[float, float]:
        """The wavenumbers between which waves both fit on the design and are resolved."""
        low = 2 * math.pi / self.waves.support.diameter
        return low, max(2 * math.pi / (_CELLS_PER_WAVE * self.waves.cell_size), 1.5 * low)

    def symbol(self, wavenumbers: Sequence[float] | None) -> tuple[Floats, Floats, float]:
        """The wavenumbers as measured, the responses to them, and the order."""
        chosen = np.geomspace(*self.band, 6) if wavenumbers is None else np.unique(wavenumbers)
        if wavenumbers is not None and chosen[-1] > (most := math.pi / self.waves.cell_size):
            raise ShapeoptError(
                f"The wavenumber {chosen[-1]:g} leaves under two cells a wave. Stay below "
                f"{most:.3g}, or use a finer mesh."
            )
        waves = [self.waves.of(wavenumber) for wavenumber in chosen]
        responses, sizes = np.transpose([self.respond(wave) for wave in waves])
        measured, first = np.array([wave.wavenumber for wave in waves]), (len(waves) - 1) // 2
        return measured, responses, _slope(measured[first:], sizes[first:])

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
        cost, axes, height = self._cost, self.waves.axes, self._height(wave)
        for _ in range(4):
            values = self._values + height * wave.heights[:, None] * axes
            try:
                change = cost.derivative_by_values(self._multipliers, values) - self._gradient
            except Rejected as rejection:
                obstacle, height = rejection, height / 10
                continue
            sizes = [largest(cost.comm, np.abs(part)) for part in (change, self._gradient)]
            return (change * axes).sum(axis=1) / height * (sizes[0] > _NOISE * sizes[1])
        raise ShapeoptError(
            f"The Hessian cannot be measured, since even for a tiny wave {obstacle}. Start from "
            "another design, or give BPX a number as its order."
        )

    def _height(self, wave: Wave) -> float:
        cost, control = self._cost, self._cost.control
        if control.size:
            return _SLOPE / max(wave.wavenumber, 1 / control.size)
        if scale := largest(cost.comm, np.abs(control.start + self._values)):
            return _HEIGHT * scale
        # A field of zeros has no scale but the change that would use up the cost.
        slope = self.waves.dot(np.abs(self._gradient).sum(axis=1), np.ones(len(self._gradient)))
        return _HEIGHT * ((abs(cost.point.cost) / slope if slope else 0) or 1)
