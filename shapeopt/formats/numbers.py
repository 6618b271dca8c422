"""The numbers in a stretch of text, with errors that give the line."""

import re
from typing import NoReturn

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.source import EXPORT_AGAIN, decoded

_CHUNK_BYTES = 1 << 18
_SPACE = re.compile(rb"\s")
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")


def text_numbers(body: bytes, place: str, first_line: int | None = None) -> Floats:
    chunks = [np.empty(0)]
    start = 0
    # In chunks, because a list of all the words takes several times the file's size.
    while start < len(body):
        space = _SPACE.search(body, start + _CHUNK_BYTES)
        stop = space.end() if space else len(body)
        try:
            words = body[start:stop].translate(_FORTRAN_EXPONENT).split()
            chunks.append(np.array(words, dtype=float))
        except ValueError:
            line, word = _first_stray_word(body[start:stop])
            line += body.count(b"\n", 0, start)
            where = "" if first_line is None else f" on line {first_line + line}"
            raise ShapeoptError(
                f"{place}: {word[:30]!r}{where} is not a number. {EXPORT_AGAIN}"
            ) from None
        start = stop
    return np.concatenate(chunks)


def _first_stray_word(text: bytes) -> tuple[int, str]:
    for number, line in enumerate(text.split(b"\n")):
        for word in line.split():
            try:
                float(word.translate(_FORTRAN_EXPONENT))
            except ValueError:
                return number, decoded(word)
    return 0, decoded(text)


class Lines:
    """Lines of numbers, of any lengths. Empty lines do not count."""

    def __init__(self, body: bytes, source: str, first_line: int) -> None:
        self.source = source
        self.values = text_numbers(body, source, first_line)
        characters = np.frombuffer(b"\n" + body + b"\n", np.uint8)
        blank = characters <= ord(" ")
        word_starts = np.flatnonzero(blank[:-1] & ~blank[1:])
        starts = np.searchsorted(word_starts, np.flatnonzero(characters == ord("\n")))
        filled = np.flatnonzero(np.diff(starts))
        self.starts, self.widths = starts[filled], np.diff(starts)[filled]
        self._line_numbers = first_line + filled

    def __len__(self) -> int:
        return len(self.starts)

    def fail(self, row: int, cause: str, remedy: str = EXPORT_AGAIN) -> NoReturn:
        raise ShapeoptError(f"{self.source}, line {self._line_numbers[row]}: {cause}. {remedy}")

    def require_widths(self, rows: Ints, least: int, most: int) -> None:
        wrong: Bools = (self.widths[rows] < least) | (self.widths[rows] > most)
        if wrong.any():
            row, wanted = rows[wrong.argmax()], f"{least} to {most}" if least < most else least
            self.fail(row, f"it has {self.widths[row]} numbers instead of {wanted}")

    def floats(self, rows: Ints, first: int, count: int) -> Floats:
        """`count` columns of the rows, whose widths must have been checked."""
        return self.values[self.starts[rows, None] + np.arange(first, first + count)]

    def integers(self, rows: Ints, first: int, count: int) -> Ints:
        values = self.floats(rows, first, count)
        self._require_whole(values, rows[:, None])
        return values.astype(np.int64)

    def all_integers(self) -> Ints:
        self._require_whole(self.values, np.repeat(np.arange(len(self)), self.widths))
        return self.values.astype(np.int64)

    def _require_whole(self, values: Floats, rows: Ints) -> None:
        broken = ~((np.abs(values) < 2.0**53) & (values == np.floor(values)))
        if broken.any():
            row = np.broadcast_to(rows, values.shape)[broken][0]
            self.fail(row, f"{values[broken][0]} stands where a whole number belongs")
