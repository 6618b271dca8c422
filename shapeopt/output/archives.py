"""Writing NumPy archives that load without pickle."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Like `np.savez`, which before NumPy 2.2 takes `allow_pickle` for one more array."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)
