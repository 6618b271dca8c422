"""Names for the array types in signatures, and batches of rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_BATCH = 8192


def batches(count: int) -> list[slice]:
    """Slices short enough that a formula's temporary arrays stay in the processor's cache."""
    return [slice(start, start + _BATCH) for start in range(0, count, _BATCH)]
