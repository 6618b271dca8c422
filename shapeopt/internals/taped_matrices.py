"""Matrices that a taped program keeps, which would stay those of the shape they were made on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock, SolveLinearSystemBlock
from pyadjoint import annotate_tape

from shapeopt.errors import ShapeoptError


def refuse_matrix(*_: object, **__: object) -> NoReturn:
    raise ShapeoptError(
        "A Taped program uses an assembled matrix, as in solve(A, u, b) or a LinearSolver, which "
        "pyadjoint cannot differentiate. Write solve(a == L, u, bcs), or keep a "
        "LinearVariationalSolver, with constant_jacobian=True to reuse its matrix."
    )


def has_matrix(form: object) -> bool:
    operands = form.ufl_operands if isinstance(form, ufl.Action | ufl.Adjoint | ufl.FormSum) else ()
    return isinstance(form, ufl.Matrix) or any(map(has_matrix, operands))


@contextmanager
def fresh_matrices() -> Iterator[None]:
    """Within the block, each solver assembles anew at its first use, and matrices are refused."""
    seen: set[fd.NonlinearVariationalSolver] = set()
    solve, solve_assembled = fd.NonlinearVariationalSolver.solve, fd.LinearSolver.solve
    record_assembly = AssembleBlock.__init__

    def solve_afresh(solver: fd.NonlinearVariationalSolver, **options: object) -> None:
        stale = solver not in seen and solver._problem._constant_jacobian
        if stale:
            seen.add(solver)
            solver._ctx._jacobian_assembled = False
        if annotate_tape():
            # The solve's blocks share this dict, and find the solver there to repeat the solve.
            solver._ad_solvers["original"] = solver
        solve(solver, **options)
        if stale:
            solver._ad_solvers["update_adjoint"] = True

    def solve_unless_taped(solver: fd.LinearSolver, x: fd.Function, b: fd.Cofunction) -> None:
        (refuse_matrix if annotate_tape() else solve_assembled)(solver, x, b)

    def record_unless_matrix(block: AssembleBlock, form: ufl.BaseForm, **options: object) -> None:
        (refuse_matrix if has_matrix(form) else record_assembly)(block, form, **options)

    with ExitStack() as restore:
        for owner, name, method in (
            (fd.NonlinearVariationalSolver, "solve", solve_afresh),
            (fd.LinearSolver, "solve", solve_unless_taped),
            (SolveLinearSystemBlock, "__init__", refuse_matrix),
            (AssembleBlock, "__init__", record_unless_matrix),
        ):
            restore.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, method)
        yield
