"""A picture of a mesh file's tags."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from shapeopt.arrays import Floats, Ints
from shapeopt.atomic import replacing
from shapeopt.errors import ShapeoptError
from shapeopt.formats.checked_mesh import CheckedMesh
from shapeopt.formats.description import boundaries_of, group_label
from shapeopt.formats.face_drawing import draw_faces
from shapeopt.formats.shapes import GAP
from shapeopt.geometry.index_rows import find_rows

_STRONG = [*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20b"](range(0, 20, 2))]
_PALE = colormaps["Pastel1"](range(8))
_MOST_CELLS_DRAWN = 100_000
# A boundary that is this much smaller than the mesh gets a close-up.
_SMALL = 0.2


def draw_tags(mesh: CheckedMesh, path: Path, *, numbered: bool = False) -> None:
    """A CAD part has more faces than there are colours, so its picture is `numbered`."""
    if path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ShapeoptError(f"Cannot draw to {path}. Use the suffix .png, .svg or .pdf.")
    boundaries = boundaries_of(mesh)
    colours: list[ColorType] = [
        (0.3, 0.3, 0.3, 1) if tag is None else _STRONG[k % len(_STRONG)]
        for k, (tag, _, _) in enumerate(boundaries)
    ]
    figure = (draw_faces if numbered else _with_legend)(mesh, colours)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _with_legend(mesh: CheckedMesh, colours: list[ColorType]) -> Figure:
    boundaries = boundaries_of(mesh)
    shapes = [_corners(mesh, facets) for facets in _uncovered([b[2] for b in boundaries])]
    sizes = [
        np.ptp(shape, axis=(0, 1)).max() / np.ptp(mesh.points, axis=0).max() for shape in shapes
    ]
    small = [k for k, size in enumerate(sizes) if size < _SMALL]
    views = [list(range(len(shapes))), *([small] if 0 < len(small) < len(shapes) else [])]

    figure = Figure(figsize=(3 + 6 * len(views), 6), layout="constrained")
    for place, shown in enumerate(views, 1):
        corners = np.concatenate([shapes[k] for k in shown]).reshape(-1, mesh.dimension)
        margin = 0.05 * np.ptp(corners, axis=0).max()
        box = np.column_stack([corners.min(axis=0) - margin, corners.max(axis=0) + margin])
        axes = figure.add_subplot(1, len(views), place, projection=_projection(mesh))
        if mesh.dimension == 2:
            _draw_plane(axes, mesh, shapes, colours)
        else:
            _draw_space(axes, [shapes[k] for k in shown], [colours[k] for k in shown], box)
        for axis, limits in zip("xyz", box, strict=False):
            axes.set(**{f"{axis}lim": limits, f"{axis}label": axis})

    handles: list[Artist] = [
        Line2D([], [], color=colour, lw=3, label=group_label(tag, name))
        for (tag, name, _), colour in zip(boundaries, colours, strict=True)
    ]
    legend = figure.legend(
        handles=handles + _region_handles(mesh), loc="outside right upper", frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _uncovered(groups: list[Ints]) -> list[Ints]:
    """A facet shows the smallest of its groups, so that one that sums up others hides none."""
    shown = []
    for facets in groups:
        smaller = np.concatenate([facets[:0], *(g for g in groups if len(g) < len(facets))])
        own = facets[find_rows(facets, smaller) < 0]
        shown.append(own if len(own) else facets[:1])
    return shown


def _projection(mesh: CheckedMesh) -> str | None:
    return "3d" if mesh.dimension == 3 else None


def _corners(mesh: CheckedMesh, table: Ints) -> Floats:
    return mesh.points[np.where(table == GAP, table[:, :1], table)]


def _regions(mesh: CheckedMesh) -> list[tuple[int, ColorType]]:
    """The tag and colour of each region that is drawn. Large ones come first, and lie lowest."""
    tags = sorted(mesh.cell_groups, key=lambda tag: -len(mesh.cell_groups[tag]))
    drawn = mesh.dimension == 2 and len(mesh.cells) <= _MOST_CELLS_DRAWN
    return [(tag, _PALE[k % len(_PALE)]) for k, tag in enumerate(tags) if drawn]


def _region_handles(mesh: CheckedMesh) -> list[Patch]:
    names = {tag: name for name, tag in mesh.names.cells.items()}
    return [
        Patch(color=colour, label=f"region {group_label(tag, names.get(tag))}")
        for tag, colour in _regions(mesh)
    ]


def _draw_plane(
    axes: Axes, mesh: CheckedMesh, shapes: list[Floats], colours: list[ColorType]
) -> None:
    if len(mesh.cells) <= _MOST_CELLS_DRAWN:
        fills = np.ones((len(mesh.cells), 4))
        for tag, colour in _regions(mesh):
            fills[mesh.cell_groups[tag]] = colour
        cells: Any = _corners(mesh, mesh.cells)
        axes.add_collection(PolyCollection(cells, facecolors=fills, edgecolors="0.6", lw=0.2))
    for shape, colour in zip(shapes, colours, strict=True):
        axes.add_collection(LineCollection(list(shape), colors=[colour], lw=2.5))
    axes.set_aspect("equal")


def _draw_space(axes: Axes3D, shapes: list[Floats], colours: list[ColorType], box: Floats) -> None:
    """See-through, and as one collection, so that the facets are sorted by depth together."""
    fills = np.repeat(colours, [len(shape) for shape in shapes], axis=0)
    faces = Poly3DCollection(
        np.concatenate(shapes), facecolors=fills * [1, 1, 1, 0.4], edgecolors=fills, lw=0.3
    )
    axes.add_collection(faces, autolim=False)  # add_collection3d lacks `autolim` before 3.10.
    axes.set_box_aspect(np.ptp(box, axis=1), zoom=0.85)
    axes.locator_params(nbins=4)
