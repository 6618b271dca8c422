"""Bounds-checked reading of the numbers in one section of a file, text or binary."""

import re
from abc import ABC, abstractmethod
from typing import Literal, NoReturn

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.numbers import text_numbers
from shapeopt.formats.source import EXPORT_AGAIN, whole_numbers

Width = Literal["int", "size"]


class Section(ABC):
    """A cursor over the numbers of a section. Nothing is allocated on a header's word alone."""

    def __init__(self, place: str) -> None:
        self.place = place
        self.position = 0

    def fail(self, cause: str, remedy: str = EXPORT_AGAIN) -> NoReturn:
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
    def labelled_rows(self, count: int, columns: int) -> Floats:
        """Records of `columns` floats followed by a label, which is dropped."""

    @abstractmethod
    def leading_count(self) -> int:
        """The count that opens a section of Gmsh 2, which is text even in a binary file."""

    @abstractmethod
    def remaining_integers(self) -> Ints: ...

    @abstractmethod
    def finish(self) -> None:
        """Check that the whole section has been read."""


class TextSection(Section):
    def __init__(self, body: bytes, place: str, first_line: int) -> None:
        super().__init__(place)
        self.values = text_numbers(body, place, first_line)

    def floats(self, count: int) -> Floats:
        return self.values[self._advance(count, len(self.values)) : self.position]

    def integers(self, count: int, width: Width = "int") -> Ints:
        return whole_numbers(self.floats(count), self.place)

    def numbered_rows(self, count: int, columns: int) -> tuple[Ints, Floats]:
        rows = self.floats(count * (columns + 1)).reshape(count, columns + 1)
        return whole_numbers(rows[:, 0], self.place), rows[:, 1:]

    def labelled_rows(self, count: int, columns: int) -> Floats:
        return self.floats(count * (columns + 1)).reshape(count, columns + 1)[:, :-1]

    def leading_count(self) -> int:
        return self.count()

    def remaining_integers(self) -> Ints:
        return self.integers(len(self.values) - self.position)

    def finish(self) -> None:
        if self.position < len(self.values):
            self.fail("the section holds more than its counts announce")


class BinarySection(Section):
    def __init__(
        self, body: bytes, place: str, byte_order: str, size_bytes: int, float_bytes: int = 8
    ) -> None:
        super().__init__(place)
        self.body = body
        self.types = {
            "int": np.dtype(f"{byte_order}i4"),
            "size": np.dtype(f"{byte_order}i{size_bytes}"),
            "float": np.dtype(f"{byte_order}f{float_bytes}"),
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

    def labelled_rows(self, count: int, columns: int) -> Floats:
        record = np.dtype([("row", self.types["float"], (columns,)), ("label", self.types["size"])])
        return self._take(count, record)["row"].astype(float)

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
