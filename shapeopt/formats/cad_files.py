"""Telling CAD files from others, and whole ones from those that are cut short."""

import re
from pathlib import Path

from shapeopt.errors import ShapeoptError
from shapeopt.formats.source import EXPORT_AGAIN, file_bytes, plain_text
from shapeopt.formats.stl import is_binary_stl

SUFFIXES = {
    ".step": "STEP",
    ".stp": "STEP",
    ".iges": "IGES",
    ".igs": "IGES",
    ".brep": "BREP",
    ".brp": "BREP",
    ".stl": "STL",
}
_MARKS = {
    "STEP": rb"\A\s*ISO-10303",
    "IGES": rb"\A.{72}S[ 0]{6}1\s*\n",
    "BREP": rb"\A\s*(DBRep_DrawableShape\s+)?CASCADE Topology",
    "STL": rb"(?i)\A\s*solid\b(?![ \t]*[=(\[])",
}
_HEAD_BYTES = 4096


def marked_format(head: bytes, length: int) -> str | None:
    """The CAD format of a file of this length that starts with `head`."""
    if is_binary_stl(head, length):
        return "STL"
    text = plain_text(head[:_HEAD_BYTES])
    return next((name for name, mark in _MARKS.items() if re.match(mark, text)), None)


def cad_format(path: Path) -> str | None:
    """By the content, or else by the suffix, so that a damaged part is never run as a recipe."""
    try:
        with path.open("rb") as file:
            marked = marked_format(file.read(_HEAD_BYTES), path.stat().st_size)
    except OSError as error:
        raise ShapeoptError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return marked or SUFFIXES.get(path.suffix.lower())


def whole_text(path: Path, name: str) -> bytes:
    """A STEP, IGES or BREP file. OpenCASCADE would read half of one without a word, or hang."""
    text = plain_text(file_bytes(path))
    if not text.strip():
        raise ShapeoptError(f"{path} is empty. {EXPORT_AGAIN}")
    if not re.match(_MARKS[name], text):
        raise ShapeoptError(
            f"{path} does not start as {name} files do. Unpack it if it is compressed, or export "
            f"the part again as plain {name}."
        )
    if not {"STEP": _whole_step, "IGES": _whole_iges, "BREP": _whole_brep}[name](text):
        raise ShapeoptError(f"{path} is cut short, or lacks some of its lines. {EXPORT_AGAIN}")
    return text


def _whole_step(text: bytes) -> bool:
    return b"END-ISO-10303-21" in text


def _whole_iges(text: bytes) -> bool:
    """The last line counts the lines of each section."""
    lines = text.rstrip().split(b"\n")
    counts = re.match(rb"S *(\d+)G *(\d+)D *(\d+)P *(\d+)", lines[-1])
    sections = b"".join(line[72:73] for line in lines)
    found = [sections.count(letter) for letter in b"DP"]
    return counts is not None and found == [int(counts[3]), int(counts[4])]


def _whole_brep(text: bytes) -> bool:
    """The shapes are counted, and a reference to the outermost one follows them."""
    count = re.search(rb"(?m)^TShapes (\d+)", text)
    shapes = re.findall(rb"(?m)^(?:Ve|Ed|Wi|Fa|Sh|So|CS|Co) *$", text)
    ends = re.search(rb"\*\s+[-+ie]\d+ \d+[\s\d]*\Z", text[-200:])
    return count is not None and len(shapes) == int(count[1]) and ends is not None


def declared_unit(text: bytes, name: str) -> str | None:
    """The unit of length of a STEP or IGES file, if it is known not to be the millimetre."""
    if name == "IGES":
        header = b"".join(line[:72] for line in text.split(b"\n") if line[72:73] == b"G")
        found = re.findall(rb"[,\s]\d+\s*,\s*[1-4]H(INCH|IN|FT|MIL|MI|KM|MM|CM|UM|M)\s*,", header)
        units = [unit.decode().lower() for unit in found]
    else:
        converted = re.findall(rb"CONVERSION_BASED_UNIT\s*\(\s*'(\w+)'[^;]*LENGTH_UNIT", text)
        metric = re.findall(rb"SI_UNIT\s*\(\s*(?:\$|\.(\w+)\.)\s*,\s*\.METRE\.", text)
        units = [unit.decode().lower() for unit in converted or [p + b"metre" for p in metric]]
    # Files in millimetres often define the metre too, for densities.
    return units[0] if units and not {"mm", "millimetre", "millimeter"} & set(units) else None
