"""The largest value of an expression."""

from math import comb

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, Restricted
from ufl.domain import extract_domains

from shapeopt.arrays import Bools
from shapeopt.errors import ShapeoptError, require_count
from shapeopt.internals.forms import get_assembler
from shapeopt.internals.lattices import lattice_rule
from shapeopt.mesh.topology import Space
from shapeopt.parallel import anywhere, largest, smallest, total
from shapeopt.problem.forms import Derivatives, differentiable, expanded
from shapeopt.problem.measures import require_known_subdomains
from shapeopt.problem.ranked import TIE, Anchor, Ranked, refuse_taping

# Points between the elements' nodes are added only if a cell then has no more than this many.
_MOST_POINTS = 25
# The scale is the values' size, unless they vary by much less, as temperatures in kelvin do.
_SPREADS, _LEAST_SCALE = 5, 0.01
# UFL differentiates a power through its logarithm, which zero does not have.
_TINY = 1e-30


class Peak(Ranked):
    """The largest value of a scalar expression, as a cost or in a constraint.

    It is the largest at evenly spaced points in each cell or facet, which include the vertices and
    the elements' nodes. The optimiser follows a p-norm that is rescaled to the true value at each
    design (Le, Norato, Bruns, Ha and Tortorelli), and raises p by itself. What is reported and
    bounded is always the true value.

    Args:
        expression: Such as `body.von_mises`. For the least value, use `-Peak(-expression)`.
        measure: Where to look: `dx`, `ds` or `dS`, with or without tags. A `degree` in it is the
            number of intervals between the points on each edge.
        name: What the history calls it.

    Attributes:
        form: An integral that has the same derivatives.
    """

    kind = "peak"

    def __init__(
        self, expression: Expr, measure: ufl.Measure = fd.dx, name: str | None = None
    ) -> None:
        self.mesh, self.name = _mesh_of(expression, measure), name
        kind, mesh = measure.integral_type(), self.mesh
        dimension = mesh.topological_dimension - (kind != "cell")
        degree = measure.metadata().get("quadrature_degree", _intervals(expression, dimension))
        require_count("The degree of Peak's measure", degree, least=1)
        rule = lattice_rule(mesh.ufl_cell(), dimension, degree)
        measure = ufl.Measure(kind, mesh, measure.subdomain_id(), {"quadrature_rule": rule})
        self._space = _nodes_at_points(mesh, dimension, degree)
        test, sides = fd.TestFunction(self._space), [expression]
        if kind == "interior_facet":
            test = test("+")
            if not extract_type(expression, Restricted):
                sides = [expression("+"), expression("-")]
        require_known_subdomains(test * measure)
        # A test function is 1 at its own point and 0 at the others, so integrals give the values.
        self._assemblers = [get_assembler(differentiable(f * test * measure)) for f in (1, *sides)]
        self._floor, self._height, self._power, self._factor = (fd.Constant(1.0) for _ in range(4))
        heights = (fd.max_value((f - self._floor) / self._height, _TINY) for f in sides)
        self.form = differentiable(self._factor * sum(h**self._power for h in heights) * measure)
        self._derivatives = Derivatives(self.form)

    def value(self) -> float:
        refuse_taping("A Peak")
        with stop_annotating():
            weights, *sides = (assembler.assemble().dat.data_ro for assembler in self._assemblers)
        self._nodes = np.flatnonzero(weights > 0)
        self._weights = weights[self._nodes]
        self._samples = np.array([side[self._nodes] / self._weights for side in sides])
        comm = self.mesh.comm
        self._peak, self._least = largest(comm, self._samples), smallest(comm, self._samples)
        if anywhere(comm, not np.isfinite(self._samples).all()):
            self._peak = np.nan
        return self._peak

    @property
    def _size(self) -> float:
        return max(abs(self._peak), abs(self._least)) or 1.0

    def anchor_here(self, share: float) -> Anchor:
        scale = min(self._size, _SPREADS * (self._peak - self._least) + _LEAST_SCALE * self._size)
        anchor = Anchor(share, scale, self._peak - scale)
        return anchor._replace(gain=scale / self._norm(anchor)[0])

    def _norm(self, anchor: Anchor) -> tuple[float, float, float, float]:
        """The p-norm of the height above the shift, where p = 1 / share; the peak's height; and
        for h = height / that, the integral of hᵖ and the mean of h under the weight hᵖ⁻¹."""
        top = max(self._peak - anchor.shift, TIE * anchor.scale)
        heights = np.maximum((self._samples - anchor.shift) / top, _TINY)
        slopes = self._weights * heights ** (1 / anchor.share - 1)
        sums = total(self.mesh.comm, np.array([(slopes * heights).sum(), slopes.sum()]))
        integral, weight = self.mesh.comm.bcast(sums.tolist())
        return top * integral**anchor.share, top, integral, integral / (weight or 1.0)

    def stand_in(self, anchor: Anchor) -> float:
        return anchor.shift + anchor.gain * self._norm(anchor)[0]

    def blur(self, anchor: Anchor) -> float:
        _, top, _, mean = self._norm(anchor)
        return top * (1 - mean)

    def derivative(self, variable: fd.Function) -> fd.Cofunction | None:
        anchor = self.anchor or self.anchor_here(TIE)
        norm, top, integral, _ = self._norm(anchor)
        self._floor.assign(anchor.shift)
        self._height.assign(top)
        self._power.assign(1 / anchor.share)
        self._factor.assign(anchor.gain * norm * anchor.share / (integral or 1.0))
        return self._derivatives.by(variable)

    def cells(self) -> Bools:
        """Which of the owned cells had the peak when `value` was last called."""
        marks = fd.Function(self._space)
        marks.dat.data[self._nodes] = (self._samples >= self._peak - TIE * self._size).any(axis=0)
        return marks.dat.data_ro_with_halos[self._space.cell_node_map().values].any(axis=1)


def _mesh_of(expression: Expr, measure: ufl.Measure) -> fd.MeshGeometry:
    if not isinstance(expression, Expr):
        raise ShapeoptError(
            f"Peak needs a UFL expression, and got a {type(expression).__name__}. Give the measure "
            "separately, as in Peak(u**2, ds)."
        )
    if expression.ufl_shape or extract_type(expression, ufl.Argument):
        raise ShapeoptError(
            "Peak needs a scalar without test or trial functions. Pass one component of the "
            "solution, or a norm such as sqrt(inner(u, u))."
        )
    kinds = ("cell", "exterior_facet", "interior_facet")
    if not isinstance(measure, ufl.Measure) or measure.integral_type() not in kinds:
        raise ShapeoptError(
            f"Peak's measure is {measure!r}. Give one of dx, ds and dS, as in "
            'ds(tag(mesh, "hole")), with a tuple of tags for several parts.'
        )
    meshes = {*extract_domains(expression), measure.ufl_domain()} - {None}
    if len(meshes) != 1:
        raise ShapeoptError(
            f"Peak's expression and measure are on {len(meshes)} meshes. Write them in terms of "
            "the functions or the SpatialCoordinate of one."
        )
    return meshes.pop()


def _intervals(expression: Expr, dimension: int) -> int:
    """The vertices do for a linear expression. Others get their nodes, and the midpoints too."""
    if estimate_total_polynomial_degree(expanded(expression)) <= 1:
        return 1
    elements = [function.ufl_element() for function in extract_coefficients(expression)]
    degree = max([2, *(element.embedded_superdegree for element in elements)])
    return 2 * degree if comb(2 * degree + dimension, dimension) <= _MOST_POINTS else degree


def _nodes_at_points(mesh: fd.MeshGeometry, dimension: int, degree: int) -> Space:
    """A space with one node for each point of each cell, or of each facet."""
    if dimension == mesh.topological_dimension:
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        return fd.FunctionSpace(mesh, family, degree, variant="equispaced")
    if dimension == 0:
        return fd.FunctionSpace(mesh, "CG", 1)
    return fd.FunctionSpace(mesh, "HDiv Trace", degree, variant="equispaced")
