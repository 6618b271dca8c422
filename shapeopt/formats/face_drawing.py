"""A picture of a CAD part with a number on each face, or in 2D on each edge."""

import math
import textwrap

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from matplotlib.typing import ColorType

from shapeopt.arrays import Bools, Floats
from shapeopt.formats.checked_mesh import CheckedMesh
from shapeopt.formats.description import boundaries_of, group_label
from shapeopt.geometry.index_rows import exposed_facets, find_rows, first_copies
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import area_normals, norm, unit

_WIDTH, _VIEW_HEIGHT, _PANEL_HEIGHT, _COLUMNS = 12, 5, 1.55, 7
_MOST_PANELS = 210
_LABEL_TRIALS = 12
_MARKED = (0.95, 0.15, 0.1)
# Rows: to the right, up, and to the eye.
_EYE = unit(np.array([0.55, -0.85, 0.6]))
_RIGHT = unit(np.cross([0, 0, 1], _EYE))
_FRONT = np.array([_RIGHT, np.cross(_EYE, _RIGHT), _EYE])
_BACK = _FRONT * [[-1], [1], [-1]]


def draw_faces(mesh: CheckedMesh, colours: list[ColorType]) -> Figure:
    """In 3D, two opposite views, and then each face alone in the see-through part."""
    if mesh.dimension == 2:
        return _draw_edges(mesh, colours)
    faces, own = boundaries_of(mesh), _single_faces(mesh)
    corners = [mesh.points[facets] for _, _, facets in faces]
    rims = np.concatenate([mesh.points[exposed_facets(facets, 2)] for _, _, facets in faces])
    owners = np.repeat(np.arange(len(faces)), [len(face) for face in corners])
    whole, fills = np.concatenate(corners), to_rgba_array(colours)[owners]
    figure, hidden = Figure(), set(range(len(faces)))
    views = [figure.add_axes((k / 2, 0, 0.5, 1)) for k in (0, 1)]
    for axes, view in zip(views, (_FRONT, _BACK), strict=True):
        seen = whole @ view.T
        single = np.isin(owners, own)
        _paint(axes, seen[single], fills[single])
        _frame(axes, seen)
        _draw_axes(axes, view)
        marks = rims.mean(axis=1) @ view.T
        for k in own:
            if (spot := _visible_spot(corners[k] @ view.T, seen, marks)) is not None:
                _label(axes, spot, str(faces[k][0]), colours[k])
                hidden.discard(k)
    panels = sorted(hidden if len(faces) > _MOST_PANELS else range(len(faces)))

    rows = math.ceil(min(len(panels), _MOST_PANELS) / _COLUMNS)
    height = _VIEW_HEIGHT + rows * _PANEL_HEIGHT
    figure.set_size_inches(_WIDTH, height)
    for k, axes in enumerate(views):
        axes.set_position((k / 2, 1 - _VIEW_HEIGHT / height, 0.5, _VIEW_HEIGHT / height))
    if len(panels) > _MOST_PANELS:
        figure.suptitle(f"Only {_MOST_PANELS} of the {len(panels)} hidden faces are drawn below")
    seen, step = whole @ _FRONT.T, _PANEL_HEIGHT / height
    for place, k in enumerate(panels[:_MOST_PANELS]):
        row, column = divmod(place, _COLUMNS)
        box = (column / _COLUMNS, (rows - 1 - row) * step, 1 / _COLUMNS, 0.78 * step)
        axes = figure.add_axes(box)
        _draw_alone(axes, seen, owners == k, rims @ _FRONT.T)
        title = textwrap.fill(group_label(*faces[k][:2]), 22, max_lines=2, placeholder="…")
        axes.set_title(title, fontsize=9, pad=1, parse_math=False)
    return figure


def _draw_alone(axes: Axes, seen: Floats, own: Bools, rims: Floats) -> None:
    flat = seen[..., :2].reshape(-1, 2)
    shadow = Triangulation(flat[:, 0], flat[:, 1], np.arange(len(flat)).reshape(-1, 3))
    # Shaded triangles are drawn many times faster than polygons are.
    shades = np.full(len(flat), 0.94)
    axes.tripcolor(shadow, shades, shading="gouraud", cmap="gray", vmin=0, vmax=1, rasterized=True)
    _paint(axes, seen[own], np.tile(_MARKED, (own.sum(), 1)))
    axes.add_collection(LineCollection(list(rims[..., :2]), colors="0.5", lw=0.3, zorder=1))
    if np.ptp(seen[own, :, :2], axis=(0, 1)).max() < 0.08 * np.ptp(flat, axis=0).max():
        axes.plot(*seen[own].mean(axis=(0, 1))[:2], "o", ms=14, mfc="none", mec=_MARKED)
    _frame(axes, seen)


def _single_faces(mesh: CheckedMesh) -> list[int]:
    """The places of the boundaries that do not just give a name to earlier ones."""
    groups = [facets for _, _, facets in boundaries_of(mesh)]
    owners = np.repeat(np.arange(len(groups)), [len(facets) for facets in groups])
    return np.unique(owners[first_copies(np.concatenate(groups))[0]]).tolist()


def _paint(axes: Axes, corners: Floats, fills: Floats) -> None:
    """Shaded, and the farthest first."""
    order = np.argsort(corners[..., 2].mean(axis=1))
    light = 0.6 + 0.4 * np.abs(unit(area_normals(corners)) @ [-0.3, 0.5, 0.81])
    shaded = (fills[:, :3] * light[:, None])[order]
    triangles = list(corners[order, :, :2])
    axes.add_collection(
        PolyCollection(triangles, facecolors=shaded, edgecolors=shaded, lw=0.3, zorder=2)
    )


def _frame(axes: Axes, corners: Floats) -> None:
    axes.update_datalim(corners[..., :2].reshape(-1, 2))
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    axes.set_axis_off()


def _draw_axes(axes: Axes, view: Floats) -> None:
    for name, direction in zip("xyz", view[:2].T, strict=True):
        arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}
        tip = (30 * direction[0], 30 * direction[1])
        axes.annotate(name, (0.08, 0.09), tip, "axes fraction", "offset points", arrow, ha="center")


def _visible_spot(face: Floats, whole: Floats, rims: Floats) -> Floats | None:
    """The centre of a triangle that nothing covers, as far from the rims as is found."""
    centres = face.mean(axis=1)
    order = np.argsort(-search_tree(rims[:, :2]).query(centres[:, :2])[0])
    low, high = whole.min(axis=1), whole.max(axis=1)
    margin = 1e-6 * (high.max() - low.min())
    for spot in centres[order[:: math.ceil(len(order) / _LABEL_TRIALS)]]:
        spokes = whole[((low[:, :2] <= spot[:2]) & (high[:, :2] >= spot[:2])).all(axis=1)] - spot
        weights = np.cross(np.roll(spokes, -1, axis=1), np.roll(spokes, -2, axis=1))[..., 2]
        over = (weights * weights.sum(axis=1, keepdims=True) > 0).all(axis=1)
        heights = (weights * spokes[..., 2])[over].sum(axis=1) / weights[over].sum(axis=1)
        if not (heights > margin).any():
            return spot
    return None


def _label(axes: Axes, spot: Floats, text: str, colour: ColorType) -> None:
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": colour, "alpha": 0.9}
    axes.text(spot[0], spot[1], text, ha="center", va="center", size=9, bbox=box, parse_math=False)


def _draw_edges(mesh: CheckedMesh, colours: list[ColorType]) -> Figure:
    width, height = np.ptp(mesh.points, axis=0)
    figure = Figure(figsize=(_WIDTH, np.clip(1 + 11 * height / width, 3, 10)), layout="constrained")
    axes = figure.add_subplot(xlabel="x", ylabel="y", aspect="equal")
    names = {tag: name for name, tag in mesh.names.cells.items()}
    for k, (region, cells) in enumerate(mesh.cell_groups.items()):
        corners, fill = mesh.points[mesh.cells[cells]], colormaps["Pastel1"]((k + 1) % 8)
        axes.add_collection(PolyCollection(list(corners), facecolors=fill, edgecolors="w", lw=0.2))
        if len(mesh.cell_groups) > 1:
            _label(axes, _middle(corners), f"region {group_label(region, names.get(region))}", fill)
    edges, own = boundaries_of(mesh), _single_faces(mesh)
    shared = [edge for k, edge in enumerate(edges) if k not in own]
    for k in own:
        (tag, name, facets), colour = edges[k], colours[k]
        others = [repr(other) for _, other, rows in shared if find_rows(facets[:1], rows)[0] >= 0]
        corners = mesh.points[facets]
        axes.add_collection(LineCollection(list(corners), colors=[colour], lw=2.5))
        _label(axes, _middle(corners), " ".join([group_label(tag, name), *others]), colour)
    axes.autoscale_view()
    return figure


def _middle(corners: Floats) -> Floats:
    """The centre of the simplex that is nearest the centre of all."""
    centres = corners.mean(axis=1)
    return centres[norm(centres - centres.mean(axis=0)).argmin()]
