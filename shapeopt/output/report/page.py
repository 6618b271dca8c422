"""Putting a run's data, the style and the scripts into one file."""

import json
import os
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

import numpy as np

from shapeopt.atomic import write_text
from shapeopt.errors import ShapeoptError
from shapeopt.output.report import reading
from shapeopt.output.report.evolution import evolution, spread
from shapeopt.output.report.fields import field_views
from shapeopt.output.report.packing import Packer, listed

_NAME = "report.html"
_SCRIPTS = ("basics.js", "chart.js", "raster.js", "viewer.js", "panels.js", "page.js")
_MOST_ROWS = 1000


def write_report(folder: Path) -> Path:
    """Write `report.html` in a run's folder, and return its path.

    If the runs are in the subfolders instead, each gets its report, and this one links to them.
    """
    folder = Path(folder)
    if not os.path.isdir(folder):
        raise ShapeoptError(f"There is no folder {folder}. Give the output folder of a run.")
    if os.path.exists(folder / "summary.json"):
        return _write_page(folder, _run_data(folder))
    parts = sorted(path.parent for path in folder.glob("*/summary.json"))
    if not parts:
        raise ShapeoptError(
            f"{folder} holds no run: neither it nor a subfolder has a summary.json. Give the "
            "output folder of a run that has evaluated its first design."
        )
    runs = []
    for part in parts:
        data = _run_data(part)
        _write_page(part, data)
        link = f"./{quote(os.fsencode(part.name))}/{_NAME}"
        runs.append({"name": part.name, "link": link} | {k: data[k] for k in ("summary", "last")})
    return _write_page(folder, {"runs": runs})


def _run_data(folder: Path) -> dict[str, Any]:
    summary, history = reading.read_summary(folder), reading.read_history(folder)
    steps, packer = len(history.events), Packer()
    outlines = reading.outline_paths(folder, steps)
    designs = evolution(outlines, packer)

    step, parts = reading.last_field_paths(folder, steps, ended=summary["reason"] is not None)
    outline = reading.read_outline(outlines[step]) if step in outlines else None
    views = field_views(reading.read_meshes(parts, summary["ranks"]), outline, packer)

    # A long history is thinned out, but keeps each row that something else refers to.
    framed = [frame["step"] for frame in designs["frames"]] if designs else []
    marked = [row for row, event in enumerate(history.events) if event]
    rows = np.unique([*spread(steps, _MOST_ROWS), *framed, *marked, step])
    columns = {name: listed(column[rows]) for name, column in history.columns.items()}
    return {
        "summary": summary,
        "last": {name: column[-1] for name, column in columns.items()},
        "steps": rows.tolist(),
        "columns": columns,
        "events": [history.events[row] for row in rows],
        "evolution": designs,
        "fields": {"step": step, "views": views},
        "blobs": list(packer.blobs),
    }


def _write_page(folder: Path, data: dict[str, Any]) -> Path:
    def asset(name: str) -> str:
        return (files(__package__) / "assets" / name).read_text(encoding="utf-8")

    text = json.dumps({"name": folder.resolve().name} | data, separators=(",", ":"))
    page = Template(asset("page.html")).substitute(
        style=asset("page.css"),
        script="\n".join(map(asset, _SCRIPTS)),
        # Without a "<", no name can end the element that holds the data.
        data=text.replace("<", "\\u003c"),
    )
    write_text(folder / _NAME, page)
    return folder / _NAME
