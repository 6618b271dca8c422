"""Each family of elements has its true shape derivative, or is refused by name."""

import numpy as np
import pytest
from firedrake import *

import shapeopt as so

MESHES = {
    "triangle": lambda: UnitSquareMesh(2, 2),
    "quadrilateral": lambda: UnitSquareMesh(2, 2, quadrilateral=True),
    "tetrahedron": lambda: UnitCubeMesh(2, 2, 2),
}
SUPPORTED = {
    "triangle": "CG:2 DG:1 CR:1 Bernstein:2 KMV:2 RT:1 BDM:1 N1curl:1 N2curl:1 Regge:0 HHJ:0 GLS:1",
    "quadrilateral": "Q:2 DQ:1 DQ_L2:1 S:2 DPC:1 RTCF:1 RTCE:1",
    "tetrahedron": "CG:2 CR:1 RT:1 BDM:1 N1curl:1 N2curl:1 Regge:0 HHJ:0",
}
REFUSED = {
    "triangle": "Hermite:3 Argyris:5 Bell:5 Morley:2 HCT:3 PS6:2 MTW:1 AWc:3 AWnc:2 JM:1 HZ:3 "
    "BR:1 GN:1 CH:1 AS:2",
    "tetrahedron": "Hermite:3 Morley:2 MTW:1 JM:1 BR:1 GN:1",
}


def each(families):
    words = [(cell, *word.split(":")) for cell, line in families.items() for word in line.split()]
    return [(cell, family.replace("_", " "), int(degree)) for cell, family, degree in words]


def projection(family, degree, held=True):
    """A field that is projected into the space, with other values on the boundary."""

    def build(mesh):
        V, x = FunctionSpace(mesh, family, degree), SpatialCoordinate(mesh)
        u, v, shape = Function(V), TestFunction(V), V.value_shape
        pattern = Constant(1 + np.indices(shape).sum(axis=0) ** 2) if shape else 1
        conditions = [DirichletBC(V, (1 + x[0] * x[1]) * pattern, "on_boundary")] if held else []
        state = so.State(inner(u - x[1] * pattern, v) * dx(degree=4), u, conditions)
        return so.Problem(state, inner(u, u) * dx(degree=4), free=4)

    return build


@pytest.mark.parametrize(("cell", "family", "degree"), each(SUPPORTED))
def test_taylor_order_is_2(cell, family, degree):
    build = projection(family, degree, held=family not in ("DG", "DQ", "DQ L2", "DPC"))
    assert so.check_gradient(build, MESHES[cell]()) > 1.9


@pytest.mark.parametrize(("cell", "family", "degree"), each(REFUSED))
def test_refused_by_name(cell, family, degree):
    from shapeopt.problem.forms import differentiate

    mesh = MESHES[cell]()
    u = Function(FunctionSpace(mesh, family, degree))
    with pytest.raises(so.ShapeoptError, match=f"The {u.ufl_element().family()} element has no"):
        differentiate(inner(u, u) * dx, mesh.coordinates)


def bump(points):
    return np.column_stack([0 * points[:, 0], 4 * points[:, 0] * (1 - points[:, 0])])


@pytest.mark.two_ranks
@pytest.mark.parametrize("taped", [False, True])
@pytest.mark.parametrize(("family", "operator"), [("RT", div), ("N1curl", curl)])
def test_constant_field_stays_constant_on_a_moving_boundary(family, operator, taped):
    def build(mesh):
        V = FunctionSpace(mesh, family, 1)
        u, v, g = Function(V), TestFunction(V), Constant((1, 0.5))
        residual = (inner(operator(u), operator(v)) + inner(u - g, v)) * dx
        state = so.State(residual, u, DirichletBC(V, g, "on_boundary"))
        if taped:
            return so.Problem(None, so.Taped(lambda: assemble(state.solve() ** 2 * dx)), free=4)
        return so.Problem(state, inner(u, u) * dx, free=4)

    for mode in ("forward", "reverse"):
        slope = so.directional_derivative(build, UnitSquareMesh(8, 8), bump, mode=mode)
        assert slope == pytest.approx(1.25 * 0.65625, rel=1e-8)


def test_flux_of_a_mixed_state_as_data_of_the_next():
    def build(mesh):
        W, x = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
        w, (t, q) = Function(W), TestFunctions(W)
        s, p = split(w)
        residual = (inner(s, t) + p * div(t) + (div(s) + 1) * q) * dx
        darcy = so.State(residual, w, DirichletBC(W.sub(0), as_vector([x[1], 1]), 4))
        V = VectorFunctionSpace(mesh, "CR", 1)
        u, v = Function(V), TestFunction(V)
        second = so.State(inner(grad(u), grad(v)) * dx, u, DirichletBC(V, s, "on_boundary"))
        return so.Problem([darcy, second], u**2 * dx, free=4)

    assert so.check_gradient(build, UnitSquareMesh(3, 3)) > 1.9
