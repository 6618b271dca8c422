"""Airfoil coordinates in the Selig and Lednicer layouts.

Selig order runs from the trailing edge over the upper side to the leading edge, and back along the
lower side. Lednicer gives the two sides' point counts, and then each side from the leading edge.
"""

import re
from collections.abc import Iterator

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.formats.source import plain_text
from shapeopt.formats.text_output import table

# As fractions of the chord: how far an end may be from the edge that it belongs to, and where the
# corners of a trailing edge are looked for.
_AT_EDGE, _REAR = 0.02, 0.1
_CORNER = np.radians(50)
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf)", re.I | re.A)
_DECIMAL_COMMAS = re.compile(r"[^,.\s;]+(,[^,.\s;]+)?([\s;]+[^,.\s;]+(,[^,.\s;]+)?)+;?")
_BETWEEN_ELEMENTS = 999.0


def parse_airfoil(content: bytes, source: str, *, mirror: bool = False) -> Floats:
    points, lines = _coordinates(plain_text(content).decode(), source)
    if (points == _BETWEEN_ELEMENTS).all(axis=1).any():
        raise ShapeoptError(f"{source} has several airfoil elements. Give each a file of its own.")
    counts, rest = points[0], points[1:]
    nose_first = _chord_fractions(rest)[0] < _AT_EDGE
    if nose_first and counts.min() >= 2 and (counts == counts.round()).all():
        if counts.sum() != len(rest):
            raise ShapeoptError(
                f"{source}, line {lines[0]}: it announces {counts[0]:g} + {counts[1]:g} points; "
                f"{len(rest)} follow. Correct the counts, or copy the file again."
            )
        points = _joined(rest, int(counts[0]))
    elif _chord_fractions(points)[0] < _AT_EDGE:
        steps = np.diff(_chord_fractions(points))
        if steps.min() < _AT_EDGE - 1 and _chord_fractions(points)[-1] > 1 - _AT_EDGE:
            points = _joined(points, int(steps.argmin()) + 1)  # Lednicer without its counts.
    return _in_selig_order(_mirrored(points, source) if mirror else points, source)


def _numbers(line: str) -> list[float | None]:
    """The words of a line, with None for each that is not a number."""
    line = re.split(r"[#!%]", line.replace("\N{MINUS SIGN}", "-"))[0]
    line = re.sub(r'[()"]', "", line).strip()
    if _DECIMAL_COMMAS.fullmatch(line):
        line = line.replace(",", ".")
    words = [word for word in re.split(r"[\s,;]+", line) if word]
    return [float(w.lower().replace("d", "e")) if _NUMBER.fullmatch(w) else None for w in words]


def _coordinates(text: str, source: str) -> tuple[Floats, list[int]]:
    """The points and their line numbers. Titles before them and prose after them are skipped."""
    texts = text.split("\n")
    rows = {n: words for n, line in enumerate(texts, 1) if (words := _numbers(line))}
    lines = [n for n, words in rows.items() if len(words) in (2, 3) and None not in words]
    if len(lines) < 3:
        raise ShapeoptError(
            f"{source} holds no airfoil coordinates. Give a title, and then x and y on each line."
        )
    order = list(rows)
    first, last = order.index(lines[0]), order.index(lines[-1])
    strays = sorted(set(order[first:last]) - set(lines))
    # A neighbour of the points that is partly one is a damaged point, unless it is the title.
    neighbours = order[max(first - 1, 1) : first] + order[last + 1 : last + 2]
    strays += [n for n in neighbours if len(rows[n]) <= 2 and set(rows[n]) != {None}]
    strays += [n for n in lines if not np.isfinite(np.array(rows[n], float)).all()]
    thirds = [n for n in lines if len(rows[n]) == 3]
    strays += [n for n in thirds if rows[n][2] != 0]
    if strays:
        raise ShapeoptError(
            f"{source}, line {min(strays)}: {texts[min(strays) - 1].strip()[:60]!r} is not a "
            "point. Give two finite numbers, x and y, or remove the line."
        )
    return np.array([rows[n][:2] for n in lines], float), lines


def _chord_fractions(points: Floats) -> Floats:
    x = points[:, 0]
    return (x - x.min()) / (np.ptp(x) or 1)


def _joined(sides: Floats, first_count: int) -> Floats:
    return np.concatenate([sides[:first_count][::-1], sides[first_count:]])


def _mirrored(side: Floats, source: str) -> Floats:
    side = side if side[0, 0] < side[-1, 0] else side[::-1]
    if (np.diff(side[:, 0]) < 0).any() or side[:, 1].min() < 0 < side[:, 1].max():
        raise ShapeoptError(f"{source} is not one side of a symmetric airfoil. Leave out mirror.")
    return np.concatenate([side[::-1], side * [1, -1]]) + 0.0


def _without_repeats(points: Floats) -> Floats:
    return points[np.append(True, np.diff(points, axis=0).any(axis=1))]


def _anticlockwise(points: Floats, source: str) -> Floats:
    x, y = (points - points[0]).T
    area = (x * np.roll(y, -1) - np.roll(x, -1) * y).sum() / 2
    if not abs(area) > 1e-12 * np.ptp(x) ** 2:
        raise ShapeoptError(f"{source} encloses no area. Give both sides of a thick airfoil.")
    return points if area > 0 else points[::-1].copy()


def _in_selig_order(points: Floats, source: str) -> Floats:
    points = _without_repeats(points)
    fractions = _chord_fractions(points)
    ends = fractions[[0, -1]]
    if ends.max() < _AT_EDGE:
        return selig_order_of_loop(points, source)
    if ends.min() < 1 - _AT_EDGE:
        raise ShapeoptError(
            f"{source} does not start and end at the trailing edge, but at x = {points[0, 0]:g} "
            f"and {points[-1, 0]:g}: it is cut short, or holds one side only. Give the whole "
            "outline, or read one side of a symmetric airfoil with mirror=True."
        )
    if np.count_nonzero(np.diff(fractions > 0.5)) > 2:
        raise ShapeoptError(f"{source} runs along the chord more than twice. Give one outline.")
    # Some files go on over the base of a blunt trailing edge, which belongs to neither side.
    cut = selig_order_of_loop(points, source)
    return cut if (cut[0] != cut[-1]).any() else _anticlockwise(points, source)


def selig_order_of_loop(loop: Floats, source: str) -> Floats:
    """Cut a closed outline open at its trailing edge, and leave out the base of a blunt one."""
    loop = _without_repeats(np.concatenate([loop, loop[:1]]))[:-1]
    loop = _anticlockwise(loop, source)
    loop = np.roll(loop, -loop[:, 0].argmin(), axis=0)
    positions = loop[:, 0] + 1j * loop[:, 1]
    sides = np.roll(positions, -1) - positions
    turns = np.angle(sides / np.roll(sides, 1))
    corners = np.flatnonzero((turns > _CORNER) & (_chord_fractions(loop) > 1 - _REAR))
    lower = upper = corners[0] if len(corners) == 1 else loop[:, 0].argmax()
    if len(corners) == 2 and np.abs(turns[corners[0] + 1 : corners[1]]).sum() < 1e-3:
        lower, upper = corners
    return np.concatenate([loop[upper:], loop[: lower + 1]])


def airfoil_lines(given: object, target: str, layout: str, title: str) -> Iterator[str]:
    """`given` is an array of points round the airfoil, from either edge and either way."""
    if layout not in ("selig", "lednicer"):
        raise ShapeoptError(f'layout is {layout!r}. Give "selig" or "lednicer".')
    words = _numbers(title) if isinstance(title, str) and title.isprintable() else None
    if words is None or (len(words) > 1 and None not in words):
        raise ShapeoptError(f"title is {title!r}. Give one line of text that has a word in it.")
    try:
        points = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ShapeoptError(f"Cannot write {target}: {error}. Give an array of points.") from error
    if points.shape[1:] != (2,) or len(points) < 3 or not np.isfinite(points).all():
        raise ShapeoptError(
            f"Cannot write {target}: the points have the shape {points.shape}, or are not finite. "
            "Give at least three rows of x and y."
        )
    points = _in_selig_order(points, f"The airfoil for {target}")
    yield title
    if layout == "selig":
        yield from table(points)
        return
    nose = points[:, 0].argmin()
    sides = points[nose::-1], points[nose:]
    yield f"{len(sides[0])}. {len(sides[1])}."
    for side in sides:
        yield ""
        yield from table(side)
