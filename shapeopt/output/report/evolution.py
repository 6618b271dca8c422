"""The designs that the page's slider goes through."""

from pathlib import Path
from typing import Any

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.output.outline import Outline
from shapeopt.output.report.packing import Packer
from shapeopt.output.report.patches import Patch, bounding_box, thinned, thinning
from shapeopt.output.report.reading import read_outline

# By dimension. These bound the page's size.
_MOST_FRAMES = {1: 100, 2: 100, 3: 40}
_MOST_VERTICES = {1: 1500, 2: 3000, 3: 7000}
_MOST_FIXED_VERTICES = 1500


def focus_of(*outlines: Outline) -> Floats:
    """The box to look at: everything, unless a far field would dwarf the design."""
    whole = bounding_box(*(outline.points for outline in outlines))
    if not any(outline.free.any() for outline in outlines):
        return whole
    design = design_box(*outlines)
    return whole if np.ptp(whole, axis=0).max() < 4 * np.ptp(design, axis=0).max() else design


def design_box(*outlines: Outline) -> Floats:
    return bounding_box(*(o.points[o.facets[o.free].ravel()] for o in outlines))


def spread(count: int, most: int) -> list[int]:
    """At most `most` of range(count), closer at the start, where a run changes fastest."""
    if count <= most:
        return list(range(count))
    return [k + round((count - most) * (k / (most - 1)) ** 2) for k in range(most)]


def evolution(paths: dict[int, Path], packer: Packer) -> dict[str, Any] | None:
    if not paths:
        return None
    steps = list(paths)
    first, last = read_outline(paths[steps[0]]), read_outline(paths[steps[-1]])
    dimension, focus = last.points.shape[1], focus_of(first, last)
    graph_axis = _graph_axis(last)
    design_thinner = _Thinner(_MOST_VERTICES[dimension])
    fixed_thinner = _Thinner(_MOST_FIXED_VERTICES)
    frames = []
    for step in (steps[k] for k in spread(len(steps), _MOST_FRAMES[dimension])):
        outline = read_outline(paths[step])
        if outline.values is None:
            design = design_thinner(Patch(outline.points, outline.facets[outline.free]))
        else:
            design = _control(outline, graph_axis)
        fixed = fixed_thinner(Patch(outline.points, outline.facets[~outline.free]))
        frames.append({"step": step, "design": packer.patch(design), "fixed": packer.patch(fixed)})
    return {
        "kind": "shape" if last.values is None else "dots" if graph_axis is None else "graph",
        "axis": "xyz"[graph_axis or 0],
        "frames": frames,
        "focus": focus.tolist(),
        "whole": bounding_box(first.points, last.points).tolist(),
    }


class _Thinner:
    """Keeps the same vertices while the mesh stays the same, so that the drawing is steady."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._cells: Ints | None = None

    def __call__(self, patch: Patch) -> Patch:
        if self._cells is None or not np.array_equal(self._cells, patch.cells):
            self._cells, self._kept = patch.cells, thinning(patch, self._most)
        return patch.on(*self._kept)


def _graph_axis(outline: Outline) -> int | None:
    """The coordinate to plot a control against, if its places lie on a straight line."""
    if outline.places is None:
        return None
    widths = np.linalg.svd(outline.places - outline.places.mean(axis=0), compute_uv=False)
    straight = (widths[1:] <= 1e-9 * widths[0]).all()
    return int(np.ptp(outline.places, axis=0).argmax()) if straight else None


def _control(outline: Outline, graph_axis: int | None) -> Patch:
    places, values = outline.places, outline.values
    assert places is not None and values is not None
    values = values.reshape(len(values), -1)
    named = {"control": values[:, 0]}
    if values.shape[1] > 1:
        named = {"control, magnitude": np.linalg.norm(values, axis=1)}
    if graph_axis is not None:
        places = places[:, [graph_axis]]
    dots = Patch(places, np.arange(len(places))[:, None], named)
    return thinned(dots, _MOST_VERTICES[places.shape[1]])
