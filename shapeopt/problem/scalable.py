"""Which scalable preconditioner suits a state's function space, if any."""

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.petsc import PETSc

from shapeopt.mesh.sampling import node_positions
from shapeopt.mesh.topology import Space, is_periodic
from shapeopt.problem.pressure_operators import FrozenCoefficients
from shapeopt.solvers.iterative import ApproximateInverse
from shapeopt.solvers.matrices import local_rows
from shapeopt.solvers.multigrid import Multigrid
from shapeopt.solvers.saddle_point import SaddlePoint

# The number of unknowns from which multigrid beats a factorisation, by dimension.
MULTIGRID_FROM = {1: np.inf, 2: 400_000, 3: 20_000}
_CONTINUOUS, _DISCONTINUOUS = ("Lagrange", "Q"), ("Discontinuous Lagrange", "DQ")


def scalable_inverse(jacobian: ufl.Form, bcs: list[fd.DirichletBC]) -> ApproximateInverse | None:
    """Multigrid for one continuous field, and a block preconditioner for a flow's two fields."""
    space = jacobian.arguments()[0].function_space()
    if space.dim() < MULTIGRID_FROM[space.mesh().unique().topological_dimension]:
        return None
    families = [part.ufl_element().family() for part in space]
    if len(space) == 1:
        return _multigrid(_open_sides(space, bcs), 0) if families[0] in _CONTINUOUS else None
    shapes = [part.value_shape for part in space]
    vector = (space.mesh().unique().geometric_dimension,)
    if sorted(shapes) != [(), vector]:
        return None
    velocity, pressure = shapes.index(vector), shapes.index(())
    if (
        families[velocity] not in _CONTINUOUS
        or families[pressure] not in _CONTINUOUS + _DISCONTINUOUS
    ):
        return None
    open_sides = fd.Function(space.sub(velocity).collapse())
    open_sides.dat.data_wo[:] = _open_sides(space, bcs).dat[velocity].data_ro
    fields = space.dof_dset.field_ises
    operators = FrozenCoefficients(jacobian, velocity, open_sides).operators
    # The pressure's estimate sets the number of steps, so the velocity's cycle can be lighter.
    return SaddlePoint(_multigrid(open_sides, 1), (fields[velocity], fields[pressure]), operators)


def _open_sides(space: Space, bcs: list[fd.DirichletBC]) -> fd.Function:
    """0 where the value is prescribed, and 1 elsewhere."""
    function = fd.Function(space)
    for part in function.dat:
        part.data_wo[...] = 1
    for bc in bcs:
        bc.zero(function)
    return function


def _multigrid(open_sides: fd.Function, lighter: int) -> Multigrid:
    """It smooths once for each degree, less the steps by which it is to be `lighter`."""
    space = open_sides.function_space()
    mesh, degree = space.mesh(), space.ufl_element().degree()

    def coordinates() -> PETSc.Vec:
        points = mesh.coordinates
        if is_periodic(mesh):
            points = node_positions(fd.FunctionSpace(mesh, "CG", 1))
        with points.dat.vec_ro as vector:
            return vector.copy()

    moves = space.value_shape == (mesh.geometric_dimension,)
    prolongation = _prolongation(open_sides) if degree > 1 else None
    return Multigrid(
        mesh.topological_dimension, degree - lighter, prolongation, coordinates if moves else None
    )


def _prolongation(open_sides: fd.Function) -> PETSc.Mat:
    """The embedding of degree 1, among the functions that vanish where values are prescribed."""
    space = open_sides.function_space()
    mesh, element, size = space.mesh(), space.ufl_element(), space.block_size
    scalar = element.sub_elements[0] if element.sub_elements else element
    linear, ours = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, scalar)
    rows = local_rows(fd.assemble(fd.interpolate(fd.TrialFunction(linear), ours)).petscmat)
    rows.data[np.abs(rows.data) < 1e-12] = 0
    rows.eliminate_zeros()
    rows = sp.kron(rows, sp.eye_array(size), format="csr")
    sizes = [(size * part.node_set.size, None) for part in (ours, linear)]
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ(sizes, size, csr=arrays, comm=mesh.comm)
    kept, fine = matrix.createVecs()
    fine.array[:] = 1 - open_sides.dat.data_ro.ravel()
    matrix.multTranspose(fine, kept)
    kept.array[:] = kept.array_r == 0
    matrix.diagonalScale(R=kept)
    return matrix
