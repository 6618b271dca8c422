"""Reading STL, as text or binary."""

import re
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.numbers import text_numbers
from shapeopt.formats.source import EXPORT_AGAIN, decoded, plain_text

_HEADER = 84
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SOLID = re.compile(rb"(?im)^[ \t]*(end)?[ \t]*solid\b(.*)")
_LOOP = re.compile(rb"(?i)loop" + 3 * rb"\s+vertex(\s+\S+\s+\S+\s+\S+)" + rb"\s+end\s*loop")


class Stl(NamedTuple):
    """The `corners` of each triangle, and the place in `names` of the solid that lists it."""

    corners: Floats
    solids: Ints
    names: list[str]


def is_binary_stl(head: bytes, length: int) -> bool:
    """A binary file may start with "solid" too, so only its length tells."""
    return length == _HEADER + _RECORD.itemsize * int.from_bytes(head[80:_HEADER], "little")


def parse_stl(content: bytes, source: str) -> Stl:
    if is_binary_stl(content, len(content)):
        corners = np.frombuffer(content, _RECORD, offset=_HEADER)["corners"].astype(float)
        stl = Stl(corners, np.zeros(len(corners), np.int64), [""])
    elif b"\0" in (text := plain_text(content)):
        raise ShapeoptError(
            f"{source} is cut short or damaged: its {len(content)} bytes are not the triangles "
            f"that a binary STL file announces. {EXPORT_AGAIN}"
        )
    else:
        stl = _parse_text(text, source)
    if not len(stl.corners):
        raise ShapeoptError(f"{source} is empty: it has no triangles. {EXPORT_AGAIN}")
    if not np.isfinite(stl.corners).all():
        raise ShapeoptError(f"{source} has a vertex that is not finite. {EXPORT_AGAIN}")
    return stl


def _parse_text(text: bytes, source: str) -> Stl:
    marks = list(_SOLID.finditer(text))
    if text.strip() and not marks:
        raise ShapeoptError(f"{source} does not start as STL files do. {EXPORT_AGAIN}")
    if [bool(mark[1]) for mark in marks] != [False, True] * (len(marks) // 2):
        raise ShapeoptError(f"{source} is cut short: a solid has no end. {EXPORT_AGAIN}")
    names: dict[str, int] = {}
    corners: list[Floats] = [np.empty((0, 3, 3))]
    solids: list[int] = []
    for start, end in zip(marks[::2], marks[1::2], strict=True):
        body, name = text[start.end() : end.start()], decoded(start[2]).strip()
        loops = _LOOP.findall(body)
        if 3 * len(loops) != body.lower().count(b"vertex"):
            raise ShapeoptError(
                f"{source} is damaged: a facet does not have three whole vertices. {EXPORT_AGAIN}"
            )
        corners.append(text_numbers(b"".join(map(b"".join, loops)), source).reshape(-1, 3, 3))
        solids += [names.setdefault(name, len(names))] * len(loops)
    return Stl(np.concatenate(corners), np.array(solids, np.int64), list(names))
