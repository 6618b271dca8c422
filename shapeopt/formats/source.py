"""Getting at a file's bytes, text and arrays, within the size limit."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.errors import ShapeoptError

if TYPE_CHECKING:
    import h5py

PathLike = str | os.PathLike[str]

SIZE_LIMIT = 2**31
EXPORT_AGAIN = "Export or copy the file again."

# Deflate packs at most 1032 bytes into one, and some filters are stacked on it.
_GREATEST_PACKING = 4096
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED = {rb"(?:[\t-~]\0){4}": "utf-16-le", rb"(?:\0[\t-~]){4}": "utf-16-be"}


def existing_file(path: PathLike, other_remedy: str = "") -> Path:
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        raise ShapeoptError(
            f"There is no file {str(path)!r} (the working folder is {Path.cwd()}). Check the "
            f"path{other_remedy}."
        )
    return Path(path)


def file_bytes(path: Path) -> bytes:
    try:
        require_size(path.stat().st_size, str(path))
        return path.read_bytes()
    except OSError as error:
        raise ShapeoptError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def require_size(size: int, what: str) -> None:
    if size > SIZE_LIMIT:
        raise ShapeoptError(
            f"{what} takes {size / 2**30:.3g} GiB, and the limit is {SIZE_LIMIT / 2**30:g} GiB. If "
            "that size is right, start from a coarser mesh and let shapeopt refine it."
        )


def decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")  # What older Windows programs write.


def plain_text(content: bytes) -> bytes:
    """UTF-8 without a byte-order mark, with "\\n" as the line end."""
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    encodings += [name for start, name in _UNMARKED.items() if re.match(start, content)]
    if encodings:
        content = content.decode(encodings[0], errors="replace").encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    if not content.isascii():
        content = decoded(content).encode()
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")  # The end-of-file mark of DOS.


def padded_name(characters: np.ndarray) -> str:
    """The text in a fixed-width array of characters."""
    return decoded(characters.tobytes().split(b"\0")[0]).strip()


def xml_root(content: bytes, source: str) -> ElementTree.Element:
    text = re.sub(rb"\A\s*<\?xml[^>]*>", b"", plain_text(content))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ShapeoptError(f"{source} is cut short or damaged: {error}. {EXPORT_AGAIN}") from error


@contextmanager
def damage_reported(place: str) -> Iterator[None]:
    """Libraries report a damaged container, or a part that it lacks, with any kind of exception."""
    try:
        yield
    except ShapeoptError:
        raise
    except Exception as error:
        raise ShapeoptError(
            f"{place} is cut short or damaged ({type(error).__name__}: {str(error)[:200]}). "
            f"{EXPORT_AGAIN}"
        ) from error


def hdf5_array(dataset: "h5py.Dataset", source: str) -> np.ndarray:
    place = f"{source}: the array {dataset.name}"
    if dataset.nbytes > _GREATEST_PACKING * dataset.id.get_storage_size():
        raise ShapeoptError(f"{place} announces more than the file holds. {EXPORT_AGAIN}")
    require_size(dataset.nbytes, place)
    return dataset[()]


def whole_numbers(values: np.ndarray, place: str) -> Ints:
    if values.dtype.kind == "f":
        whole = (np.abs(values) < 2.0**53) & (values == np.floor(values))
        if not whole.all():
            raise ShapeoptError(
                f"{place}: {values[~whole][0]} stands where a whole number belongs. {EXPORT_AGAIN}"
            )
    return values.astype(np.int64)
