"""Allocating the matrix of a mixed space sooner than PyOP2 does."""

import warnings
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import firedrake as fd
import numpy as np
from firedrake.assemble import FormAssembler
from pyop2 import op2, sparsity

from shapeopt.arrays import Ints

# For each owned row, the entries in this rank's columns and those in the others'.
Counts = tuple[Ints, ...]


def allocate(assembler: FormAssembler) -> fd.MatrixBase:
    """The assembler's matrix, with its rows' lengths counted block by block.

    PyOP2 counts a mixed matrix's entries in a hash table, which for Stokes flow takes as long as
    a factorisation. In a single block it counts pairs of nodes, of which there are far fewer.
    """
    count = getattr(sparsity, "build_sparsity", None)
    if count is None:
        return assembler.allocate()
    sparsity.build_sparsity = partial(_count_by_blocks, count)
    try:
        return assembler.allocate()
    finally:
        sparsity.build_sparsity = count


def _count_by_blocks(count: Callable[[op2.Sparsity], Counts], pattern: op2.Sparsity) -> Counts:
    if pattern.shape == (1, 1):
        return count(pattern)
    rows, columns = map(range, pattern.shape)
    try:
        blocks = [[np.array(count(_block(pattern, i, j))) for j in columns] for i in rows]
    except (AttributeError, TypeError) as error:
        warnings.warn(f"Mixed matrices are slower with this PyOP2: {error}", stacklevel=1)
        return count(pattern)
    return tuple(np.hstack([sum(row) for row in blocks]))


def _block(pattern: op2.Sparsity, i: int, j: int) -> SimpleNamespace:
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
