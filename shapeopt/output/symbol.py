"""A Hessian's measured symbol, as a table and as a plot."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shapeopt.arrays import Floats


@dataclass(frozen=True)
class Symbol:
    """What `measure_symbol` returns.

    Attributes:
        wavenumbers: Those of the waves, as measured along the design.
        responses: The Hessian's Rayleigh quotient for each wave. It is negative if the cost is
            concave along it.
        order: The slope of the response's size against the wavenumber, on logarithmic axes, over
            the shorter half of the waves.
    """

    wavenumbers: Floats
    responses: Floats
    order: float

    def __str__(self) -> str:
        pairs = zip(self.wavenumbers, self.responses, strict=True)
        rows = [f"{wavenumber:10.4g} {response:12.4g}" for wavenumber, response in pairs]
        return "\n".join(["wavenumber     response", *rows, f"order {self.order:.2f}"])


def plot_symbol(symbol: Symbol, path: Path) -> None:
    from matplotlib.figure import Figure

    from shapeopt.output.plots import save

    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="wavenumber", ylabel="size of the Hessian's symbol")
    k, sizes = symbol.wavenumbers, np.maximum(np.abs(symbol.responses), 1e-300)
    concave = symbol.responses < 0
    axes.loglog(k[~concave], sizes[~concave], "o", label="measured")
    if concave.any():
        axes.loglog(k[concave], sizes[concave], "x", color="C3", label="measured, negative")
    line = sizes[-1] * (k / k[-1]) ** symbol.order
    axes.loglog(k, line, color="0.5", lw=1, label=f"order {symbol.order:.2f}")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    save(figure, path)
