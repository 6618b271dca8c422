"""Blocks for a tape, with the derivatives by position that Firedrake's own leave out."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from shapeopt.internals.conditions import indices_of
from shapeopt.internals.tapes import (
    AssembleBlock,
    DirichletBCBlock,
)
from shapeopt.mesh.topology import Space
from shapeopt.problem.dirichlet import data_derivative
from shapeopt.problem.forms import pairing

# A number's derivative by a function, with other values in place of the functions that it uses.
Slope = Callable[[fd.Function, dict[fd.Function, fd.Function]], fd.Cofunction | None]


def _derivative(
    block: Block,
    expression: Expr,
    variable: BlockVariable,
    space: Space,
    direction: Expr | None = None,
) -> Expr | None:
    """The derivative of a block's expression by one dependency, at the recorded values."""
    saved = {
        dependency.output: dependency.saved_output
        for dependency in block.get_dependencies()
        if isinstance(dependency.output, fd.Function)
    }
    source = saved.get(variable.output)
    if source is None:
        source = variable.output.coordinates
    if direction is None:
        direction = fd.TestFunction(source.function_space())
    return data_derivative(ufl.replace(expression, saved), source, direction, space)


def _transposed(derivative: Expr | None, weights: fd.Cofunction) -> fd.Cofunction | None:
    return None if derivative is None else fd.assemble(fd.interpolate(derivative, weights))


def _tangent(block: Block, expression: Expr, space: Space) -> fd.Function:
    result = fd.Function(space)
    for variable in block.get_dependencies():
        if variable.tlm_value is not None:
            derivative = _derivative(block, expression, variable, space, variable.tlm_value)
            if derivative is not None:
                result += fd.Function(space).interpolate(derivative)
    return result


class InterpolationBlock(AssembleBlock):
    def evaluate_adj_component(
        self,
        inputs: list[fd.Function | fd.MeshGeometry],
        adj_inputs: list[fd.Cofunction],
        block_variable: BlockVariable,
        idx: int,
        prepared: object = None,
    ) -> fd.Cofunction | None:
        if isinstance(block_variable.output, fd.MeshGeometry):
            space = self.form.arguments()[0].function_space().dual()
            derivative = _derivative(self, self.form.ufl_operands[0], block_variable, space)
            return _transposed(derivative, adj_inputs[0])
        return super().evaluate_adj_component(inputs, adj_inputs, block_variable, idx, prepared)

    def evaluate_tlm_component(
        self,
        inputs: list[fd.Function | fd.MeshGeometry],
        tlm_inputs: list[fd.Function | None],
        block_variable: BlockVariable,
        idx: int,
        prepared: object = None,
    ) -> fd.Function:
        return _tangent(self, self.form.ufl_operands[0], block_variable.output.function_space())


class ConditionBlock(DirichletBCBlock):
    def evaluate_adj_component(
        self,
        inputs: list[fd.Function | fd.MeshGeometry],
        adj_inputs: list[list[fd.DirichletBC]],
        block_variable: BlockVariable,
        idx: int,
        prepared: object = None,
    ) -> fd.Cofunction | None:
        weights = fd.Cofunction(self.bc.function_space().collapse().dual())
        nodes = self.bc.nodes[self.bc.nodes < len(weights.dat.data_ro)]
        for reaction in adj_inputs[0]:
            weights.dat.data[nodes] += reaction.function_arg.dat.data_ro[nodes]
        for later in self.overriding:
            # Either condition may be on a part of the other's space.
            if all(a == b for a, b in zip(indices_of(later), indices_of(self.bc), strict=False)):
                part = weights
                for index in indices_of(later)[len(indices_of(self.bc)) :]:
                    part = part.sub(index)
                part.dat.data[np.intersect1d(nodes, later.nodes)] = 0
        return _transposed(
            _derivative(self, self.data, block_variable, self.bc.function_space()), weights
        )

    def evaluate_tlm_component(
        self,
        inputs: list[fd.Function | fd.MeshGeometry],
        tlm_inputs: list[fd.Function | None],
        block_variable: BlockVariable,
        idx: int,
        prepared: object = None,
    ) -> fd.DirichletBC:
        return self.bc.reconstruct(g=_tangent(self, self.data, self.bc.function_space().collapse()))


class NumberBlock(Block):
    def __init__(self, expression: Expr, mesh: fd.MeshGeometry, slope: Slope) -> None:
        super().__init__()
        self.expr, self._slope = expression, slope
        for source in (*extract_coefficients(expression), mesh):
            self.add_dependency(source, no_duplicates=True)

    def _by(self, variable: BlockVariable) -> fd.Cofunction | None:
        *functions, mesh = self.get_dependencies()
        source = mesh.output.coordinates if variable is mesh else variable.output
        return self._slope(source, {f.output: f.saved_output for f in functions})

    def evaluate_adj_component(
        self,
        inputs: list[fd.Function | fd.MeshGeometry],
        adj_inputs: list[float],
        block_variable: BlockVariable,
        idx: int,
        prepared: object = None,
    ) -> fd.Cofunction | None:
        if (derivative := self._by(block_variable)) is not None:
            derivative *= float(adj_inputs[0])
        return derivative

    def evaluate_tlm_component(
        self,
        inputs: list[fd.Function | fd.MeshGeometry],
        tlm_inputs: list[fd.Function | None],
        block_variable: BlockVariable,
        idx: int,
        prepared: object = None,
    ) -> float:
        changed = [d for d in self.get_dependencies() if d.tlm_value is not None]
        pairs = [(self._by(d), d.tlm_value) for d in changed]
        return sum((pairing(slope, change) for slope, change in pairs if slope is not None), 0.0)
