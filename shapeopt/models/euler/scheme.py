"""The cell terms: Galerkin, streamline stabilisation and a shock viscosity."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from shapeopt.models.euler.gas import Gas

# The shock viscosity's limit, the rise at which it is half on, and the rounding of its switch.
_SHOCK, _ONSET, _ROUNDING = 0.25, 0.07, 0.01


def cell_metric(mesh: fd.MeshGeometry) -> Expr:
    """G, which is 2 I / h² on a regular cell with edges of length h."""
    inverse, dimension = ufl.JacobianInverse(mesh), mesh.geometric_dimension
    simplex = mesh.ufl_cell().is_simplex
    reference = np.eye(dimension) + (1 if simplex else np.eye(dimension))
    return inverse.T * ufl.as_matrix(reference.tolist()) * inverse


def cell_size(mesh: fd.MeshGeometry) -> Expr:
    return ufl.sqrt(2 * mesh.geometric_dimension / ufl.tr(cell_metric(mesh)))


def cell_terms(
    gas: Gas, test: Expr, mesh: fd.MeshGeometry, dissipation: Expr, blur: Expr
) -> ufl.Form:
    """∫ (−Fᵢ + τ Aᵢ ∇·F + ε ∂ᵢ(ρ, ρu, ρH))·∂ᵢW, with τ = [2 (u·Gu + c² tr G)]^(−1/2)."""
    dimension, metric, size = mesh.geometric_dimension, cell_metric(mesh), cell_size(mesh)
    axes, velocity = range(dimension), gas.velocity
    slopes = [ufl.grad(gas.conserved)[:, i] for i in axes]
    tests = [ufl.grad(test)[:, i] for i in axes]
    _, pressure_slopes, carried_slopes = zip(*map(gas.changes, slopes), strict=True)
    divergence = sum(gas.flux_change(slopes[i], i) for i in axes)
    rate = ufl.dot(velocity, metric * velocity) + gas.sound_squared * ufl.tr(metric)
    lag = divergence / ufl.sqrt(2 * rate)
    speed = ufl.sqrt(2 * gas.kinetic + gas.sound_squared)
    rise = size * ufl.dot(velocity, ufl.as_vector(pressure_slopes)) / (speed * gas.pressure)
    viscosity = size * speed * (dissipation * _shock_switch(rise) + blur)

    galerkin = sum(ufl.dot(gas.flux(ufl.unit_vector(i, dimension)), tests[i]) for i in axes)
    added = sum(
        ufl.dot(gas.flux_change(lag, i) + viscosity * carried_slopes[i], tests[i]) for i in axes
    )
    # On a simplex the slopes are constant, and one point is enough.
    degree = 0 if mesh.ufl_cell().is_simplex else 2
    return added * fd.dx(degree=degree) - galerkin * fd.dx(degree=2)


def _shock_switch(rise: Expr) -> Expr:
    """From the relative rise in pressure along a cell. It is O(h²) where the flow is smooth."""
    shock = rise**2 * (1 + rise / ufl.sqrt(rise**2 + _ROUNDING**2)) / 2
    return _SHOCK * shock / (shock + _ONSET**2)
