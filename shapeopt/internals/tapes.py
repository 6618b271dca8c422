"""The blocks with which Firedrake records on pyadjoint's tape."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock as AssembleBlock
from firedrake.adjoint_utils.blocks import (
    ConstantAssignBlock,
    FunctionAssignBlock,
    FunctionMergeBlock,
    SubfunctionBlock,
)
from firedrake.adjoint_utils.blocks import DirichletBCBlock as DirichletBCBlock
from firedrake.adjoint_utils.blocks import GenericSolveBlock as GenericSolveBlock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from pyadjoint import Block, OverloadedType, Tape, annotate_tape
from pyadjoint.block_variable import BlockVariable
from ufl.classes import Expr

# How far back a condition's block is looked for.
_RECENT = 1000
# The blocks of what a program does to fields, as against those that link a field to its parts.
_OPERATIONS = (
    GenericSolveBlock,
    AssembleBlock,
    FunctionAssignBlock,
    CofunctionAssignBlock,
    FunctionMergeBlock,
)


def expressions_of(block: Block) -> list[ufl.BaseForm | Expr]:
    """What an assembly, a solve or an assignment evaluates."""
    found = [getattr(block, name, None) for name in ("form", "lhs", "rhs", "expr")]
    return [expression for expression in found if isinstance(expression, ufl.BaseForm | Expr)]


def sets_constant(block: Block) -> bool:
    return isinstance(block, ConstantAssignBlock)


def rewrite_residual(block: GenericSolveBlock, rewrite: Callable[[ufl.Form], ufl.Form]) -> None:
    """The block's derivatives become those of the rewritten form."""
    build = block._create_F_form
    block._create_F_form = lambda: rewrite(build())


def block_of(bc: fd.DirichletBC) -> DirichletBCBlock:
    """The one that a solve has just recorded for it."""
    return bc.block


def recast(block: Block, subclass: type[Block]) -> None:
    """Give a block that Firedrake has made, and holds on to, the derivatives of a subclass."""
    block.__class__ = subclass


def move_to_end(tape: Tape, block: Block) -> None:
    blocks = tape._blocks
    blocks.append(blocks.pop(blocks.index(block, max(len(blocks) - _RECENT, 0))))


def computed_fields(block: Block) -> list[BlockVariable]:
    """The outputs that `compute_again` can make from the block's inputs."""
    outputs = block.get_outputs() if isinstance(block, (*_OPERATIONS, SubfunctionBlock)) else []
    return [v for v in outputs if isinstance(v.output, fd.Function | fd.Cofunction)]


def ends_operation(block: Block) -> bool:
    """Whether it is complete, and not part of a later block's making."""
    return isinstance(block, _OPERATIONS) and bool(block.get_outputs())


def detach_value(field: BlockVariable) -> bool:
    """A copy's value is a link to its source's. Make it its own, if that is in its space."""
    if field.checkpoint is not None:
        field.checkpoint = field.saved_output
    return field.saved_output.function_space() == field.output.function_space()


def compute_again(block: Block) -> None:
    """Set the outputs' values. A solve's inputs must be in the program's own functions.

    Firedrake would repeat it with a copy of the solver, which keeps the matrix of an earlier shape.
    """
    if not isinstance(block, GenericSolveBlock):
        block.recompute()
        for field in block.get_outputs():
            field.checkpoint = field.checkpoint.copy(deepcopy=True)
        return
    if solver := getattr(block, "_ad_solvers", {}).get("original"):
        solver.solve()
    else:
        block._forward_solve(block.lhs, block.rhs, block.func, block.bcs or None)
    block.get_outputs()[0].save_output()


@contextmanager
def saving_before_updates() -> Iterator[None]:
    """Firedrake records `u += v` and `u.interpolate(u**2)` once they are done, when the value that
    u had is lost unless something else has used it."""

    def saving(update: Callable[..., fd.Function]) -> Callable[..., fd.Function]:
        @wraps(update)
        def save_and_update(
            function: fd.Function, *given: object, **options: object
        ) -> fd.Function:
            # The function refers to it only weakly.
            before = function.block_variable
            if annotate_tape():
                before.save_output(overwrite=False)
            return update(function, *given, **options)

        return save_and_update

    with ExitStack() as restore:
        for name in ("__iadd__", "__isub__", "__imul__", "__itruediv__", "interpolate"):
            restore.callback(setattr, fd.Function, name, update := getattr(fd.Function, name))
            setattr(fd.Function, name, saving(update))
        yield


@contextmanager
def assigning_any_number() -> Iterator[None]:
    """Firedrake fails to record `time.assign(0)` and `time.assign(time + step)`."""
    assign = fd.Constant.assign

    def assign_float(constant: fd.Constant, value: object, **options: object) -> fd.Constant:
        if not isinstance(value, OverloadedType | np.ndarray):
            numbers = np.array(value, float)
            value = numbers if numbers.ndim else float(numbers)
        return assign(constant, value, **options)

    fd.Constant.assign = assign_float
    try:
        yield
    finally:
        fd.Constant.assign = assign
