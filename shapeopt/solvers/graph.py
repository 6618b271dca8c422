"""Sparse graphs and matrices whose rows are spread over the ranks of a communicator."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from numpy.typing import NDArray

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.parallel import Exchange, offsets


class RowMatrix:
    """This rank's rows of a sparse matrix, with columns in the global numbering."""

    def __init__(self, exchange: Exchange, size: int, rows: Ints, values: Floats) -> None:
        columns, count = exchange.columns
        self._exchange = exchange
        self._local = sp.csr_array((values, (rows, columns)), shape=(size, count))
        self._transposed = self._local.T

    def times(self, values: Floats) -> Floats:
        return _product(self._local, self._exchange.fetch_distinct(values))

    def transpose_times(self, values: Floats) -> Floats:
        return self._exchange.add_distinct(_product(self._transposed, values))


def _product(matrix: Any, values: Floats) -> Floats:
    columns = values.reshape(len(values), math.prod(values.shape[1:]))
    return (matrix @ columns).reshape(matrix.shape[0], *values.shape[1:])


class Graph:
    """An undirected graph in which every node is its own neighbour."""

    def __init__(self, comm: MPI.Comm, size: int, edges: Ints) -> None:
        """`edges` are pairs of global indices, given on any rank, in either direction."""
        self.comm, self.size = comm, size
        starts = offsets(comm, size)
        self.total = int(starts[-1])
        self.indices = starts[comm.rank] + np.arange(size)
        ends = np.concatenate([edges, edges[:, ::-1], np.repeat(self.indices, 2).reshape(-1, 2)])
        codes = np.unique(ends[:, 0].astype(np.int64) * self.total + ends[:, 1])
        if comm.size > 1:
            by_owner = np.split(codes, np.searchsorted(codes, starts[1:-1] * self.total))
            codes = np.unique(np.concatenate(comm.alltoall(by_owner)))
        self.rows = codes // self.total - starts[comm.rank]
        self.columns = codes % self.total
        self.loops = self.indices[self.rows] == self.columns
        self._exchange = Exchange(comm, size, self.columns)
        self._row_starts = np.searchsorted(self.rows, np.arange(size))

    def across(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each edge, the value at its far end."""
        return self._exchange.fetch(values)

    def largest(self, values: Ints, usable: Bools) -> Ints:
        """For each node, the largest of the values on its usable edges, or -1."""
        return np.maximum.reduceat(np.where(usable, values, -1), self._row_starts)

    def sum(self, values: Floats | Bools) -> Floats:
        return np.bincount(self.rows, values, self.size).astype(float)

    def matrix(self, values: Floats) -> RowMatrix:
        return RowMatrix(self._exchange, self.size, self.rows, values)
