"""Values of functions at points that belong to another mesh."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from shapeopt.arrays import Floats, Ints
from shapeopt.mesh.topology import Space


def node_positions(space: Space) -> fd.Function:
    """A function of the positions of a nodal space's nodes."""
    element = space.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    positions = fd.Function(fd.VectorFunctionSpace(space.mesh(), scalar))
    return positions.interpolate(fd.SpatialCoordinate(space.mesh()))


def is_nodal(space: Space) -> bool:
    return space.ufl_element().family() in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")


def sample(expressions: list[Expr], mesh: fd.MeshGeometry, points: Floats) -> list[Floats]:
    """Expressions on `mesh` at this rank's own points. Points that miss the mesh get NaN.

    A point that is less than about half a cell outside is extrapolated to.
    """
    cloud = fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore", redundant=False)
    results = []
    for expression in expressions:
        shape = expression.ufl_shape
        located, ordered = (
            fd.Function(
                fd.TensorFunctionSpace(m, "DG", 0, shape) if shape else fd.FunctionSpace(m, "DG", 0)
            )
            for m in (cloud, cloud.input_ordering)
        )
        ordered.dat.data_wo[...] = np.nan
        ordered.interpolate(located.interpolate(expression))
        results.append(ordered.dat.data_ro.reshape(len(points), *shape).copy())
    return results


def touched_nodes(space: Space, measure: ufl.Measure) -> Ints:
    """The owned nodes whose basis functions do not vanish where `measure` integrates."""
    scalar = fd.FunctionSpace(space.mesh(), node_positions(space).ufl_element().sub_elements[0])
    u, v = fd.TrialFunction(scalar), fd.TestFunction(scalar)
    product = fd.avg(u * v) if measure.integral_type() == "interior_facet" else u * v
    masses = fd.assemble(product * measure, diagonal=True).dat.data_ro
    return np.flatnonzero(masses > 1e-20 * space.comm.allreduce(masses.sum()))


def carry_over(source: fd.Function, target: fd.Function) -> None:
    """Interpolate a function on one mesh into the like function on another of the same shape."""
    for old, new in zip(source.subfunctions, target.subfunctions, strict=True):
        if old.ufl_element().family() == "Real":
            new.dat.data[...] = old.dat.data_ro
        elif old.function_space().mesh() is new.function_space().mesh():
            new.assign(old)
        else:
            new.interpolate(old, allow_missing_dofs=True)
