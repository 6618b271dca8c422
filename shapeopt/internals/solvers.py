"""The insides of Firedrake's solvers and of its matrices."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
from firedrake import dmhooks
from firedrake.petsc import PETSc

from shapeopt.arrays import Floats


@contextmanager
def inside(solver: fd.NonlinearVariationalSolver) -> Iterator[PETSc.SNES]:
    """Its SNES, with the options and callbacks in place that its `solve` would set."""
    hooks = dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx)
    with solver.inserted_options(), hooks:
        yield solver.snes


def real_entry(block: PETSc.Mat) -> Floats:
    """The one entry of a block between two `Real` spaces."""
    return block.getPythonContext().global_.data_ro.reshape(1, 1)


def real_row(block: PETSc.Mat) -> Floats:
    """This rank's entries of a `Real` test function's row.

    PyOP2's transposed product of such a row is wrong on all ranks but the first.
    """
    return block.getPythonContext().dat.data_ro.ravel()
