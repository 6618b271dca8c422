"""Arrays as short text for the page."""

import base64
from typing import Any

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.output.report.patches import Patch

# The largest 16-bit number stands for a value that is not finite.
_MISSING = 2**16 - 1


def listed(values: Floats) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]


class Packer:
    """Keeps each distinct array once, in `blobs`, so that steps share what did not change."""

    def __init__(self) -> None:
        self.blobs: dict[str, int] = {}

    def patch(self, patch: Patch, *, precise: bool = False) -> dict[str, Any]:
        """`precise` spends 32 bits on a coordinate, as a mesh with a far field needs."""
        assert len(patch.points) <= _MISSING
        return {
            "axes": [self._numbers(axis, precise) for axis in patch.points.T],
            "cells": self._blob(patch.cells, "<u2"),
            "corners": patch.cells.shape[1],
            "values": [[name, self._numbers(v, False)] for name, v in patch.values.items()],
            "exact": patch.exact,
        }

    def _numbers(self, values: Floats, precise: bool) -> dict[str, Any]:
        finite = np.isfinite(values)
        low, high = (values[finite].min(), values[finite].max()) if finite.any() else (0.0, 0.0)
        top = 2**32 - 2 if precise else _MISSING - 1
        levels = np.where(finite, np.rint((values - low) / (high - low or 1) * top), top + 1)
        blob = self._blob(levels, "<u4" if precise else "<u2")
        return {"low": float(low), "high": float(high), "top": top, "blob": blob}

    def _blob(self, array: Any, kind: str) -> int:
        text = base64.b64encode(array.astype(kind).tobytes()).decode()
        return self.blobs.setdefault(text, len(self.blobs))
