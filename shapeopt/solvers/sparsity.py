"""Allocating the matrix of a mixed space sooner than PyOP2 does."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from pyop2 import sparsity

_count_entries = sparsity.build_sparsity


def allocate(assembler: Any) -> Any:
    """The assembler's matrix, with its rows' lengths counted block by block.

    PyOP2 counts a mixed matrix's entries in a hash table, which for Stokes flow takes as long as
    a factorisation. In a single block it counts pairs of nodes, of which there are far fewer.
    """
    sparsity.build_sparsity = _count_by_blocks
    try:
        return assembler.allocate()
    finally:
        sparsity.build_sparsity = _count_entries


def _count_by_blocks(pattern: Any) -> Any:
    """For each owned row, the entries in this rank's columns and those in the others'."""
    if pattern.shape == (1, 1):
        return _count_entries(pattern)
    rows, columns = map(range, pattern.shape)
    blocks = [[np.array(_count_entries(_block(pattern, i, j))) for j in columns] for i in rows]
    return tuple(np.hstack([sum(row) for row in blocks]))


def _block(pattern: Any, i: int, j: int) -> Any:
    """Not a `Sparsity`, whose cache takes a diagonal block for another between the same spaces."""
    return SimpleNamespace(
        dsets=(pattern.dsets[0][i], pattern.dsets[1][j]),
        rcmaps={(0, 0): pattern.rcmaps[i, j]},
        iteration_regions={(0, 0): pattern.iteration_regions[i, j]},
        comm=pattern.comm,
        nested=False,
        _has_diagonal=i == j and pattern._has_diagonal,
        _block_sparse=False,
    )
