"""Pictures of shapes and of convergence. They need no display."""

from pathlib import Path
from typing import Any

import numpy as np
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from shapeopt.arrays import Floats
from shapeopt.atomic import replacing
from shapeopt.environment import needed_for
from shapeopt.output.history import Record
from shapeopt.output.outline import Outline

with needed_for("Drawing"):
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)


def plot_shapes(first: Outline, last: Outline, path: Path) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    if last.values is not None:
        _draw_controls(figure, first, last)
    elif last.points.shape[1] == 3:
        _draw_surfaces(figure, first, last)
    else:
        _draw_curves(figure, first, last)
    save(figure, path)


def _free(outline: Outline) -> Floats:
    return outline.points[outline.facets[outline.free]]


def _draw_curves(figure: Figure, first: Outline, last: Outline) -> None:
    axes = figure.add_subplot(aspect="equal")
    axes.add_collection(
        LineCollection(
            list(last.points[last.facets[~last.free]]), colors="black", lw=1, label="fixed"
        )
    )
    for outline, label, colour, width in ((first, "first", "0.6", 1.5), (last, "last", "C3", 2)):
        # Facets that snap to pixels one by one would put steps into a nearly straight line.
        style: dict[str, Any] = {"colors": colour, "lw": width, "snap": False, "capstyle": "round"}
        axes.add_collection(LineCollection(list(_free(outline)), label=label, **style))
    free = np.concatenate([_free(first), _free(last)]).reshape(-1, 2)
    every = np.concatenate([free, last.points[last.facets[~last.free]].reshape(-1, 2)])
    # A far field would leave the design too small to see.
    shown = every if np.ptp(every, axis=0).max() < 4 * np.ptp(free, axis=0).max() else free
    margin = 0.08 * np.ptp(shown, axis=0).max()
    low, high = shown.min(axis=0) - margin, shown.max(axis=0) + margin
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    figure.legend(loc="outside upper center", ncols=3)


def _draw_surfaces(figure: Figure, first: Outline, last: Outline) -> None:
    points = np.concatenate([_free(first), _free(last)]).reshape(-1, 3)
    low, high = points.min(axis=0), points.max(axis=0)
    pad = 0.03 * (high - low).max()
    for k, (title, outline) in enumerate((("first", first), ("last", last))):
        axes: Axes3D = figure.add_subplot(1, 2, k + 1, projection="3d", title=title)
        colour = ("0.8", "#e9857b")[k]
        axes.add_collection3d(
            Poly3DCollection(
                _free(outline), facecolors=colour, edgecolors="0.2", lw=0.15, shade=True
            )
        )
        axes.auto_scale_xyz(*zip(low - pad, high + pad, strict=True))
        axes.set_box_aspect(high - low + 2 * pad)
        _thin_ticks(axes, high - low + 2 * pad)


def _draw_controls(figure: Figure, first: Outline, last: Outline) -> None:
    # One scale for both, so that they can be compared.
    both = np.concatenate([_scalars(first), _scalars(last)])
    for k, (title, outline) in enumerate((("first control", first), ("last control", last))):
        places, values = outline.places, _scalars(outline)
        assert places is not None
        extents = np.ptp(places, axis=0)
        places = places[:, extents > 1e-2 * extents.max()]
        axes: Any = figure.add_subplot(
            1, 2, k + 1, title=title, projection="3d" if places.shape[1] == 3 else None
        )
        if places.shape[1] == 1:
            axes.plot(places[:, 0], values, ".", ms=3, color=("0.5", "C3")[k])
            if k:
                axes.sharey(figure.axes[0])
            continue
        size = np.clip(4e4 / len(values), 1, 25)
        dots = axes.scatter(*places.T, c=values, s=size, vmin=both.min(), vmax=both.max())
        axes.set_aspect("equal")
        if places.shape[1] == 3:
            _thin_ticks(axes, extents)
        else:
            axes.locator_params(nbins=5)
        if k:
            figure.colorbar(dots, ax=figure.axes, shrink=0.7, pad=0.08)


def _scalars(outline: Outline) -> Floats:
    values = outline.values
    assert values is not None
    return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)


def _thin_ticks(axes: Axes3D, extents: Floats) -> None:
    """The labels along a short axis, such as a wing's thickness, would overlap."""
    for name, extent in zip("xyz", extents, strict=True):
        if extent < 0.15 * extents.max():
            getattr(axes, f"set_{name}ticks")([])
        else:
            axes.locator_params(name, nbins=4)


def plot_convergence(history: list[Record], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    solves, costs = [r.state_solves for r in history], [r.cost for r in history]
    left.plot(solves, costs, ".-")
    if min(costs) > 0 and max(costs) > 50 * min(costs):
        left.set_yscale("log")
    right.semilogy(solves, [max(r.gradient_norm, 1e-16) for r in history], ".-")
    for axes, label in ((left, "cost"), (right, "relative gradient norm")):
        axes.set(xlabel="state solves", ylabel=label)
        axes.grid(alpha=0.3)
        for record in history:
            if record.event:
                style = {"refined": "-", "remeshed": ":"}.get(record.event, "--")
                axes.axvline(record.state_solves, color="0.6", ls=style, lw=1)
    save(figure, path)
