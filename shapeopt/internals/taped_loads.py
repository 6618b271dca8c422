"""Taped solves whose right-hand side is an assembled `Cofunction`.

Firedrake's blocks give those a wrong shape derivative, and fail on them in forward mode.
"""

from functools import cache

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint.block_variable import BlockVariable


def separate_loads(block: GenericSolveBlock) -> None:
    """If it has such loads, differentiate by them apart from the integrals."""
    terms = _terms(block.lhs, 1.0) + _terms(block.rhs, -1.0)
    if loads := [(term, weight) for term, weight in terms if isinstance(term, fd.Cofunction)]:
        kind: type = type(block)
        block.__class__, block.loads = _with_loads(kind), loads
        block.linear = len(block.lhs.arguments()) == 2
        for load, _ in loads:
            block.add_dependency(load, no_duplicates=True)


def _terms(form: ufl.BaseForm | int, weight: float) -> list[tuple[ufl.BaseForm, float]]:
    if not isinstance(form, ufl.FormSum):
        return [(form, weight)] * isinstance(form, ufl.BaseForm)
    return [(term, weight * w) for term, w in zip(form.components(), form.weights(), strict=True)]


@cache
def _with_loads(kind: type[GenericSolveBlock]) -> type[GenericSolveBlock]:
    return type(kind.__name__, (_Loaded, kind), {})


class _Loaded(GenericSolveBlock):
    loads: list[tuple[fd.Cofunction, float]]

    def _weight(self, variable: BlockVariable) -> float:
        return sum(float(weight) for load, weight in self.loads if load is variable.output)

    def _create_F_form(self) -> ufl.Form:  # noqa: N802 (Firedrake's name)
        terms = _terms(super()._create_F_form(), 1.0)
        first, *rest = (w * term for term, w in terms if not isinstance(term, fd.Cofunction))
        return sum(rest, first)

    def evaluate_adj_component(
        self,
        inputs: list[object],
        adj_inputs: list[fd.Cofunction],
        block_variable: BlockVariable,
        idx: int,
        prepared: dict[str, fd.Function],
    ) -> object:
        if isinstance(block_variable.output, fd.Cofunction):
            adjoint = prepared["adj_sol"].copy(deepcopy=True)
            adjoint *= -self._weight(block_variable)
            return adjoint
        return super().evaluate_adj_component(inputs, adj_inputs, block_variable, idx, prepared)

    def evaluate_tlm_component(self, *arguments: object, **options: object) -> fd.Function:
        loads = [v for v in self.get_dependencies() if isinstance(v.output, fd.Cofunction)]
        self._changes = [(v, v.tlm_value) for v in loads if v.tlm_value is not None]
        for variable in loads:
            variable.tlm_value = None
        try:
            return super().evaluate_tlm_component(*arguments, **options)
        finally:
            for variable, change in self._changes:
                variable.tlm_value = change
            self._changes = []

    def _assemble_and_solve_tlm_eq(
        self, matrix: fd.MatrixBase, rhs: fd.Cofunction, *rest: object
    ) -> fd.Function:
        for variable, change in self._changes:
            rhs.assign(rhs - self._weight(variable) * change)
        return super()._assemble_and_solve_tlm_eq(matrix, rhs, *rest)
