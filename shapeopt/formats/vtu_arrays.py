"""The arrays in VTK's XML files: text, base64 or raw; inline or appended; packed or not."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from shapeopt.errors import ShapeoptError
from shapeopt.formats.numbers import text_numbers
from shapeopt.formats.source import EXPORT_AGAIN, require_size, xml_root

_APPENDED = re.compile(rb"<AppendedData[^>]*encoding\s*=\s*.raw.[^>]*>\s*_")
_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class VtkFile:
    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
        self._raw: memoryview | None = None
        if raw := _APPENDED.search(content):
            self._raw = memoryview(content)[raw.end() :]  # It is not XML.
            content = content[: raw.start()] + b"</VTKFile>"
        self.root = xml_root(content, source)
        self._big_endian = self.root.get("byte_order") == "BigEndian"
        self._word = self._type(self.root.get("header_type", "UInt32"))
        self._packing = self.root.get("compressor")

    def array(self, element: Element, size: int) -> np.ndarray:
        """The values of a DataArray, of which there must be `size`."""
        place = f"{self.source}, array {element.get('Name', '')!r}"
        dtype, layout = self._type(element.attrib["type"]), element.get("format", "ascii")
        text = (element.text or "") + "".join(child.tail or "" for child in element)
        if layout == "ascii":
            values = text_numbers(text.encode(), place)
        else:
            data = self._appended(element) if layout == "appended" else _from_base64(text)
            values = np.frombuffer(self._payload(data, size * dtype.itemsize, place), dtype)
        if len(values) != size:
            raise ShapeoptError(f"{place} has {len(values)} values, not {size}. {EXPORT_AGAIN}")
        return values

    def _type(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self._big_endian else "<")

    def _appended(self, element: Element) -> memoryview:
        start = int(element.attrib["offset"])
        if self._raw is not None:
            return self._raw[start:]
        offsets = (int(other.get("offset", 0)) for other in self.root.iter("DataArray"))
        stop = min((offset for offset in offsets if offset > start), default=None)
        return _from_base64(self.root.findtext("AppendedData", "").partition("_")[2][start:stop])

    def _payload(self, data: memoryview, size: int, place: str) -> bytes | memoryview:
        step = self._word.itemsize
        first = int(np.frombuffer(data, self._word, 1)[0])
        if not self._packing:
            return data[step : step + first]
        if self._packing not in _UNPACKERS:
            raise ShapeoptError(
                f"{self.source} is packed with {self._packing}, which is not supported. Save it "
                "with zlib, or unpacked."
            )
        require_size(size, place)
        # The count of blocks, two sizes before packing, and then each block's size after it.
        lengths = np.frombuffer(data, self._word, 3 + first)[3:].tolist()
        start, unpacked = (3 + first) * step, bytearray()
        for length in lengths:
            if len(unpacked) <= size:
                block = data[start : start + length]
                unpacked += _UNPACKERS[self._packing]().decompress(block, size + 1 - len(unpacked))
            start += length
        return memoryview(unpacked)


def _from_base64(text: str) -> memoryview:
    """The header and the data may be encoded apart, each with its own padding."""
    pieces = re.findall(r"[^=]+=*", "".join(text.split()))
    return memoryview(b"".join(base64.b64decode(piece, validate=True) for piece in pieces))
