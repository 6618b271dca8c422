"""Evaluation of a Lagrange space at points, as a distributed matrix that can be transposed."""

import firedrake as fd
import numpy as np

from shapeopt.arrays import Floats
from shapeopt.mesh.sampling import sample
from shapeopt.mesh.topology import Space
from shapeopt.parallel import Exchange
from shapeopt.solvers.graph import RowMatrix


def evaluation_matrices(spaces: list[Space], points: Floats) -> list[RowMatrix]:
    """For each space on one mesh, the map from its owned nodes' values to this rank's points.

    Points that miss the mesh get zero rows.
    """
    tables = [table for space in spaces for table in _tables(space)]
    samples = iter(sample(tables, spaces[0].mesh(), points))
    matrices = []
    for space in spaces:
        numbers, weights = np.nan_to_num(next(samples)), np.nan_to_num(next(samples))
        exchange = Exchange(space.comm, space.node_set.size, np.rint(numbers).astype(int).ravel())
        rows = np.repeat(np.arange(len(points)), weights.shape[1])
        matrices.append(RowMatrix(exchange, len(points), rows, weights.ravel()))
    return matrices


def _tables(space: Space) -> tuple[fd.Function, fd.Function]:
    """Functions that give the global numbers of a cell's nodes, and its basis functions."""
    mesh, element = space.mesh(), space.ufl_element()
    scalar = fd.FunctionSpace(mesh, element.sub_elements[0] if element.sub_elements else element)
    nodes = scalar.cell_node_map().values
    count = nodes.shape[1]
    numbers = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=count))
    numbers.dat.data[numbers.cell_node_map().values[:, 0]] = scalar.dof_dset.lgmap.indices[nodes]
    broken = fd.BrokenElement(scalar.ufl_element())
    basis = fd.Function(fd.VectorFunctionSpace(mesh, broken, dim=count))
    basis.dat.data[basis.cell_node_map().values] = np.eye(count)
    return numbers, basis
