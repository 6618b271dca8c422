"""Writing a 2D outline as DXF lines and splines."""

import re
from pathlib import Path

from shapeopt.atomic import replacing
from shapeopt.environment import needed_for
from shapeopt.geometry.outline import Side

with needed_for("Writing DXF"):
    from ezdxf import units
    from ezdxf.filemanagement import new

_UNITS = {"mm": units.MM, "cm": units.CM, "m": units.M, "in": units.IN}
_NOT_IN_LAYER_NAMES = re.compile(r"""[<>/\\":;?*|=,`^\x00-\x1f]""")


def write_dxf(sides: list[Side], names: list[str], unit: str, note: str, path: Path) -> None:
    """Each side is on a layer with the name of its patch."""
    # This is the first version whose text is UTF-8.
    drawing = new("R2007", units=_UNITS[unit])
    drawing.header.custom_vars.append("Deviation", note)
    space = drawing.modelspace()
    for side in sides:
        layer = _NOT_IN_LAYER_NAMES.sub("_", names[side.patch])[:255] or "0"
        if layer not in drawing.layers:
            drawing.layers.add(layer)
        controls, attributes = [(x, y, 0) for x, y in side.curve.c.tolist()], {"layer": layer}
        if side.straight:
            space.add_line(controls[0], controls[1], attributes)
        else:
            space.add_open_spline(controls, 3, side.curve.t.tolist(), attributes)
    with replacing(path) as scratch:
        drawing.saveas(scratch)
