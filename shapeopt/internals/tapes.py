"""The blocks with which Firedrake records on pyadjoint's tape."""

from collections.abc import Callable

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock as AssembleBlock
from firedrake.adjoint_utils.blocks import DirichletBCBlock as DirichletBCBlock
from firedrake.adjoint_utils.blocks import GenericSolveBlock as GenericSolveBlock
from pyadjoint import Block, Tape
from ufl.classes import Expr

# How far back a condition's block is looked for.
_RECENT = 1000


def expressions_of(block: Block) -> list[ufl.BaseForm | Expr]:
    """What an assembly, a solve or an assignment evaluates."""
    found = [getattr(block, name, None) for name in ("form", "lhs", "rhs", "expr")]
    return [expression for expression in found if isinstance(expression, ufl.BaseForm | Expr)]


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
