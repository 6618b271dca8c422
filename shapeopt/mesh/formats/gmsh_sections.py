"""Bounds-checked reading of the numbers in one section of a Gmsh file, text or binary."""

import re
from abc import ABC, abstractmethod
from typing import Literal, NoReturn

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError

Width = Literal["int", "size"]

_CHUNK_BYTES = 1 << 20
_SPACE = re.compile(rb"\s")


class Section(ABC):
    """A cursor over the numbers of a section. Nothing is allocated on a header's word alone."""

    def __init__(self, place: str) -> None:
        self.place = place
        self.position = 0

    def fail(self, cause: str, remedy: str = "Export or copy the mesh again.") -> NoReturn:
        raise ShapeoptError(f"{self.place}: {cause}. {remedy}")

    def count(self) -> int:
        return int(self.integers(1, "size")[0])

    def _advance(self, amount: int, total: int) -> int:
        start = self.position
        if amount < 0:
            self.fail("a count is negative")
        if start + amount > total:
            self.fail("the section holds less than its counts announce")
        self.position += amount
        return start

    @abstractmethod
    def integers(self, count: int, width: Width = "int") -> Ints: ...

    @abstractmethod
    def floats(self, count: int) -> Floats: ...

    @abstractmethod
    def numbered_rows(self, count: int, columns: int) -> tuple[Ints, Floats]:
        """Records of one integer followed by `columns` floats."""

    @abstractmethod
    def leading_count(self) -> int:
        """The count that opens a section of format 2, which is text even in a binary file."""

    @abstractmethod
    def remaining_integers(self) -> Ints: ...

    @abstractmethod
    def finish(self) -> None:
        """Check that the whole section has been read."""


class TextSection(Section):
    def __init__(self, body: bytes, place: str, first_line: int) -> None:
        super().__init__(place)
        chunks = [np.empty(0)]
        start = 0
        # In chunks, because a list of all the words takes several times the file's size.
        while start < len(body):
            space = _SPACE.search(body, start + _CHUNK_BYTES)
            stop = space.end() if space else len(body)
            try:
                chunks.append(np.array(body[start:stop].split(), dtype=float))
            except ValueError:
                self._fail_at_word(body[start:stop], first_line + body.count(b"\n", 0, start))
            start = stop
        self.values = np.concatenate(chunks)

    def _fail_at_word(self, text: bytes, first_line: int) -> NoReturn:
        for number, line in enumerate(text.split(b"\n"), first_line):
            for word in line.split():
                try:
                    float(word)
                except ValueError:
                    self.fail(f"{word[:30].decode('latin-1')!r} on line {number} is not a number")
        self.fail("some of the text is not a number")

    def _whole(self, values: Floats) -> Ints:
        whole = (np.abs(values) < 2.0**53) & (values == np.floor(values))
        if not whole.all():
            self.fail(f"{values[whole.argmin()]} stands where a whole number belongs")
        return values.astype(np.int64)

    def floats(self, count: int) -> Floats:
        return self.values[self._advance(count, len(self.values)) : self.position]

    def integers(self, count: int, width: Width = "int") -> Ints:
        return self._whole(self.floats(count))

    def numbered_rows(self, count: int, columns: int) -> tuple[Ints, Floats]:
        rows = self.floats(count * (columns + 1)).reshape(count, columns + 1)
        return self._whole(rows[:, 0]), rows[:, 1:]

    def leading_count(self) -> int:
        return self.count()

    def remaining_integers(self) -> Ints:
        return self.integers(len(self.values) - self.position)

    def finish(self) -> None:
        if self.position < len(self.values):
            self.fail("the section holds more than its counts announce")


class BinarySection(Section):
    def __init__(self, body: bytes, place: str, byte_order: str, size_bytes: int) -> None:
        super().__init__(place)
        self.body = body
        self.types = {
            "int": np.dtype(f"{byte_order}i4"),
            "size": np.dtype(f"{byte_order}i{size_bytes}"),
            "float": np.dtype(f"{byte_order}f8"),
        }

    def _take(self, count: int, dtype: np.dtype) -> np.ndarray:
        start = self._advance(count * dtype.itemsize, len(self.body))
        return np.frombuffer(self.body, dtype, count, start)

    def floats(self, count: int) -> Floats:
        return self._take(count, self.types["float"]).astype(float)

    def integers(self, count: int, width: Width = "int") -> Ints:
        return self._take(count, self.types[width]).astype(np.int64)

    def numbered_rows(self, count: int, columns: int) -> tuple[Ints, Floats]:
        record = np.dtype([("number", self.types["int"]), ("row", self.types["float"], (columns,))])
        records = self._take(count, record)
        return records["number"].astype(np.int64), records["row"].astype(float)

    def leading_count(self) -> int:
        line = re.match(rb"\s*(\d{1,18})[ \r]*\n", self.body)
        if line is None:
            self.fail("the section does not start with a count")
        self.position = line.end()
        return int(line[1])

    def remaining_integers(self) -> Ints:
        return self.integers((len(self.body) - self.position) // 4)

    def finish(self) -> None:
        if self.body[self.position :].strip():
            self.fail("the section holds more than its counts announce")
