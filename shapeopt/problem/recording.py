"""A pyadjoint tape that also records what Firedrake's blocks leave out of shape derivatives.

Those blocks ignore how interpolated expressions and Dirichlet data depend on position, take
Dirichlet expressions for constants, and use a `Constant`'s last value at every time step.
"""

from collections.abc import Iterable, Iterator

import firedrake as fd
import ufl
from pyadjoint import AdjFloat, Block, Tape, annotate_tape, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr
from ufl.domain import extract_domains

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError
from shapeopt.internals.conditions import data_of
from shapeopt.internals.meshes import derives_from, is_point_cloud
from shapeopt.internals.taped_loads import separate_loads
from shapeopt.internals.taped_matrices import has_matrix, refuse_matrix
from shapeopt.internals.tapes import (
    AssembleBlock,
    GenericSolveBlock,
    block_of,
    compute_again,
    computed_fields,
    ends_operation,
    expressions_of,
    move_to_end,
    recast,
    rewrite_residual,
)
from shapeopt.problem.elements import is_piola_mapped, require_movable
from shapeopt.problem.forms import differentiable
from shapeopt.problem.snapshots import NotRepeatable, Snapshots
from shapeopt.problem.taped_blocks import ConditionBlock, InterpolationBlock, NumberBlock, Slope
from shapeopt.status import detail

# A step ends with a solve, or else once it has made this many fields.
_FIELDS_IN_A_STEP = 10


class Recording(Tape):
    """A tape in steps, of which only some keep their fields.

    Args:
        moving: The mesh whose shape is the design, if there is one.
        snapshots: At how many steps fields may be kept, or None for all.
        expected: How many steps the last recording had, for the progress line.
    """

    def __init__(
        self, moving: fd.MeshGeometry | None, snapshots: int | None = None, expected: int = 0
    ) -> None:
        super().__init__()
        self._moving, self._expected = moving, expected
        self._constants: dict[Block, list[tuple[fd.Constant, Floats]]] = {}
        self.snapshots, self._in_steps = Snapshots(snapshots), 0
        self._overwritten: dict[fd.Function, fd.Function] = {}

    def enable_checkpointing(self, *_: object, **__: object) -> None:
        """A program's own schedule would drop fields behind the back of `snapshots`."""

    def end_step(self) -> None:
        blocks = self.get_blocks()
        with stop_annotating():
            self.snapshots.add(blocks[self._in_steps :])
        self._in_steps, count = len(blocks), len(self.snapshots.steps)
        detail(f"step {count:,}" + f" of {self._expected:,}" * (count <= self._expected))

    def _is_step_full(self) -> bool:
        blocks = self.get_blocks()
        if len(blocks) == self._in_steps or not ends_operation(blocks[-1]):
            return False
        if not computed_fields(blocks[-1]):
            return False
        step = blocks[self._in_steps :]
        solved = any(isinstance(block, GenericSolveBlock) for block in step)
        return solved or sum(len(computed_fields(block)) for block in step) >= _FIELDS_IN_A_STEP

    def add_block(self, block: Block) -> int:
        if self._is_step_full():
            self.end_step()
        expressions = expressions_of(block)
        if self._moving is not None:
            _require_following(block, expressions, self._moving)
        if isinstance(block, GenericSolveBlock):
            conditions = [bc for bc in block.bcs if isinstance(bc, fd.DirichletBC)]
            for k, bc in enumerate(conditions):
                self._complete_condition(bc, overriding=conditions[k + 1 :])
            separate_loads(block)
            rewrite_residual(block, _with_fixed_quadrature)
        elif isinstance(block, AssembleBlock) and isinstance(block.form, ufl.Interpolate):
            (expression,), space = (
                block.form.ufl_operands,
                block.form.arguments()[0].function_space(),
            )
            # A field that is interpolated within its own mesh moves with it, unlike position.
            if extract_domains(expression) in ((), (space.mesh(),)):
                recast(block, InterpolationBlock)
                block.add_dependency(space.mesh(), no_duplicates=True)
        elif isinstance(block, AssembleBlock):
            block.form = _with_fixed_quadrature(block.form)
        self._note_constants(block, expressions)
        return super().add_block(block)

    def _complete_condition(self, bc: fd.DirichletBC, overriding: list[fd.DirichletBC]) -> None:
        """Replace the condition's block, which has just been added, by one that knows its data."""
        block, data = block_of(bc), data_of(bc)
        recast(block, ConditionBlock)
        block.bc, block.data, block.overriding = bc, data, overriding
        meshes = [
            *extract_domains(data),
            *[bc.function_space().mesh()] * is_piola_mapped(bc.function_space().ufl_element()),
        ]
        for source in (*extract_coefficients(data), *meshes):
            block.add_dependency(source, no_duplicates=True)
        # Its new dependencies may have added blocks, which must come before it.
        move_to_end(self, block)
        self._note_constants(block, [data])

    def _note_constants(self, block: Block, expressions: Iterable[object]) -> None:
        self._constants[block] = [
            (constant, constant.dat.data_ro.copy())
            for expression in expressions
            if isinstance(expression, ufl.Form | ufl.classes.Expr)
            for constant in extract_type(expression, fd.Constant)
        ]

    def sweep(self, result: BlockVariable, *, reverse: bool) -> None:
        """Run the adjoint or the tangent model, with each `Constant` as each block saw it."""
        seen = {constant for pairs in self._constants.values() for constant, _ in pairs}
        current = {constant: constant.dat.data_ro.copy() for constant in seen}
        try:
            self._go_back() if reverse else self._go_on(result)
        finally:
            for constant, value in current.items():
                constant.dat.data[...] = value
            # Latest first, since a part shares its data with the whole.
            while self._overwritten:
                function, kept = self._overwritten.popitem()
                kept.dat.copy(function.dat)

    def _go_back(self) -> None:
        steps = self.snapshots.steps
        for step in self.snapshots.backwards(self._replay):
            detail(f"back at step {step + 1:,} of {len(steps):,}")
            for block in reversed(steps[step]):
                self._set_constants(block)
                block.evaluate_adj(markings=True)
                block.reset_adjoint_state()
                for output in block.get_outputs():
                    output.adj_value = None

    def _go_on(self, result: BlockVariable) -> None:
        steps = self.snapshots.steps
        last_user = {v: block for block in self.get_blocks() for v in block.get_dependencies()}
        for step in self.snapshots.forwards(self._replay):
            detail(f"step {step + 1:,} of {len(steps):,}")
            for block in steps[step]:
                self._set_constants(block)
                block.evaluate_tlm(markings=True)
                for variable in (*block.get_dependencies(), *block.get_outputs()):
                    if last_user.get(variable, block) is block and variable is not result:
                        variable.tlm_value = None

    def _set_constants(self, block: Block) -> None:
        for constant, value in self._constants[block]:
            constant.dat.data[...] = value

    def _replay(self, blocks: list[Block], fields: list[BlockVariable]) -> None:
        conditions = {
            v: b for b in blocks if isinstance(b, ConditionBlock) for v in b.get_outputs()
        }
        for block in blocks:
            if not any(output in fields for output in block.get_outputs()):
                continue
            self._set_constants(block)
            if isinstance(block, GenericSolveBlock):
                self._make_room(block.func)
                for source in (*filter(None, map(conditions.get, block.get_dependencies())), block):
                    self._load(source)
            try:
                compute_again(block)
            except fd.ConvergenceError as error:
                raise NotRepeatable("a solve fails when it is repeated") from error

    def _load(self, block: Block) -> None:
        """Put what the block saw back into the program's own functions."""
        self._set_constants(block)
        for variable in block.get_dependencies():
            if isinstance(function := variable.output, fd.Function | fd.Cofunction):
                self._make_room(function)
                function.assign(variable.saved_output)

    def _make_room(self, function: fd.Function | fd.Cofunction) -> None:
        if function not in self._overwritten:
            self._overwritten[function] = function.copy(deepcopy=True)


def is_recording() -> bool:
    """Whether the caller is part of a `Taped` program."""
    return annotate_tape() and isinstance(get_working_tape(), Recording)


def recorded(
    value: float, expression: Expr, mesh: fd.MeshGeometry, slope: Slope
) -> float | AdjFloat:
    """A number that was computed from the expression, on the tape if a program is being taped."""
    if not is_recording():
        return value
    block, result = NumberBlock(expression, mesh, slope), AdjFloat(value)
    get_working_tape().add_block(block)
    block.add_output(result.block_variable)
    return result


def _require_following(
    block: Block, forms: list[Expr | ufl.BaseForm], moving: fd.MeshGeometry
) -> None:
    """Refuse what is tied to the moving mesh, and would not follow it."""
    if any(map(has_matrix, forms)):
        refuse_matrix()
    meshes = {mesh for form in forms for mesh in _meshes_of(form)}
    functions = [d.output for d in block.get_dependencies() if isinstance(d.output, fd.Function)]
    meshes |= {mesh for function in functions for mesh in function.function_space().mesh()}
    for mesh in meshes - {moving}:
        tied = derives_from(mesh, moving)
        if is_point_cloud(mesh):
            what = "a VertexOnlyMesh, whose points would move with their cells"
            remedy = "Use PointValue(expression, point).value()"
        else:
            what = "a Submesh or a copy of the moving mesh, which keeps its own coordinates"
            remedy = "Integrate over a region of the mesh itself, as with dx(tag)"
        if not tied and moving in meshes:
            tied, what = True, "another mesh together with the moving one"
            remedy = "Compare with data on another mesh by Tracking"
        if tied:
            raise ShapeoptError(
                f"A Taped program uses {what}, so its gradient would be wrong. {remedy}."
            )
    for form in forms:
        if isinstance(form, ufl.Form) and moving in meshes:
            require_movable(form)


def _meshes_of(form: Expr | ufl.BaseForm) -> Iterator[fd.MeshGeometry]:
    spaces = (
        [a.function_space() for a in form.arguments()] if isinstance(form, ufl.BaseForm) else []
    )
    yield from (mesh for space in spaces for mesh in space.mesh())
    if isinstance(form, ufl.Form):
        yield from form.ufl_domains()
    elif isinstance(form, ufl.BaseForm):
        for operand in form.ufl_operands:
            yield from _meshes_of(operand)
    else:
        yield from extract_domains(form)


def _with_fixed_quadrature(form: ufl.BaseForm) -> ufl.BaseForm:
    return differentiable(form) if isinstance(form, ufl.Form) else form
