"""Quadrature rules at the nodes of equispaced elements."""

import numpy as np
from FIAT.reference_element import make_lattice
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from ufl import Cell


def lattice_rule(cell: Cell, dimension: int, degree: int) -> QuadratureRule:
    """Equal weights at evenly spaced points, with the vertices, of a cell or of its facet."""
    whole = as_fiat_cell(cell)
    part = whole.construct_subelement(dimension)
    if dimension == 0:
        points = np.zeros((1, 0))
    elif len(part.get_vertices()) == dimension + 1:
        points = np.array(make_lattice(part.get_vertices(), degree))
    else:
        points = np.array(list(np.ndindex((degree + 1,) * dimension))) / degree
    weights = np.full(len(points), part.volume() / len(points))
    rule = QuadratureRule(PointSet(points), weights, part)
    # UFL tells forms apart by this, and warns if it is missing.
    rule.ufl_signature = repr(rule)
    return rule
