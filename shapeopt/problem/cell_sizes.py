"""Cell sizes in terms of the Jacobian. Shape derivatives would take them to be constants."""

from functools import reduce
from itertools import combinations
from math import factorial

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import (
    CellDiameter,
    CellVolume,
    Circumradius,
    Expr,
    FacetArea,
    FacetJacobianDeterminant,
    MaxCellEdgeLength,
    MinCellEdgeLength,
)
from ufl.domain import extract_unique_domain

_SIZES = (CellDiameter, CellVolume, Circumradius, FacetArea, MaxCellEdgeLength, MinCellEdgeLength)


def with_differentiable_sizes(form: ufl.Form) -> ufl.Form:
    integrals = []
    for integral in form.integrals():
        sizes = extract_type(integral.integrand(), _SIZES)
        if integral.integral_type() != "exterior_facet":
            # Its formula needs a side, which the form may or may not have given it.
            sizes = {size for size in sizes if not isinstance(size, FacetArea)}
        formulas = {
            size: _formula(size)
            for size in sizes
            if extract_unique_domain(size).ufl_cell().is_simplex
        }
        if formulas:
            integral = integral.reconstruct(ufl.replace(integral.integrand(), formulas))
        integrals.append(integral)
    return ufl.Form(integrals)


def _formula(size: Expr) -> Expr:
    mesh = extract_unique_domain(size)
    dimension, jacobian = mesh.topological_dimension, ufl.Jacobian(mesh)
    if isinstance(size, CellVolume):
        return abs(ufl.JacobianDeterminant(mesh)) / factorial(dimension)
    if isinstance(size, FacetArea):
        return (
            size
            if dimension == 1
            else abs(FacetJacobianDeterminant(mesh)) / factorial(dimension - 1)
        )
    if isinstance(size, Circumradius):
        # The centre c, seen from vertex 0, has 2 c·e = |e|² for each edge e from that vertex.
        squares = ufl.diag_vector(jacobian.T * jacobian)
        centre = ufl.JacobianInverse(mesh).T * squares / 2
        return ufl.sqrt(ufl.dot(centre, centre))
    corners = np.vstack([np.zeros(dimension), np.eye(dimension)])
    edges = [jacobian * ufl.as_vector(b - a) for a, b in combinations(corners, 2)]
    pick = ufl.min_value if isinstance(size, MinCellEdgeLength) else ufl.max_value
    return ufl.sqrt(reduce(pick, [ufl.dot(edge, edge) for edge in edges]))
