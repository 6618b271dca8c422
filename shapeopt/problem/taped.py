"""Any Firedrake program as a functional, differentiated by pyadjoint."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import firedrake as fd
import numpy_adjoint  # noqa: F401 (lets pyadjoint record the NumPy numbers that assemble returns)
from pyadjoint import (
    AdjFloat,
    Tape,
    continue_annotation,
    get_working_tape,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable

from shapeopt.errors import ShapeoptError, require_count
from shapeopt.internals.garbage import collect
from shapeopt.internals.taped_matrices import fresh_matrices
from shapeopt.internals.tapes import assigning_any_number, saving_before_updates, sets_constant
from shapeopt.problem.forms import is_coordinates
from shapeopt.problem.functionals import Functional
from shapeopt.problem.recording import Recording
from shapeopt.problem.snapshots import NotRepeatable
from shapeopt.status import doing, notice

Found = TypeVar("Found")


class Taped(Functional):
    """The number that `program()` assembles. It may solve equations, step in time and use states.

    The program is recorded afresh at each evaluation, on a tape of its own, so it may branch. It
    must set its own initial conditions, and change functions only by operations that pyadjoint
    sees: not through `.dat`.

    Args:
        program: A function without arguments that returns the result of `assemble`, or arithmetic
            on such results.
        name: What the history calls it.
        snapshots: At how many steps the program's fields may be kept in memory, where each solve
            ends a step. The other steps are computed again for the gradient. None keeps them all.
    """

    def __init__(
        self, program: Callable[[], float], name: str | None = None, *, snapshots: int | None = 64
    ) -> None:
        if not callable(program):
            raise ShapeoptError(
                f"Taped needs a function without arguments, and got a {type(program).__name__}. "
                "Write Taped(program), not Taped(program())."
            )
        if snapshots is not None:
            require_count("snapshots", snapshots, least=2)
        self._program, self.name, self._snapshots = program, name, snapshots
        self._tape, self._told_of_constant = Recording(None), False
        self._variables: list[fd.Function] = []
        self._derivatives: dict[fd.Function, fd.Cofunction | None] | None = None

    def prepare(self, variables: list[fd.Function]) -> None:
        self._variables = variables

    def value(self) -> float:
        sources = [v.function_space().mesh() if is_coordinates(v) else v for v in self._variables]
        moving = next((s for s in sources if isinstance(s, fd.MeshGeometry)), None)
        steps, long = len(self._tape.snapshots.steps), self._tape.snapshots.is_thinned
        self._tape, self._derivatives = Recording(moving, self._snapshots, steps), None
        if long and self._variables:
            collect(self._variables[0].comm)
        with (
            doing("running the taped program"),
            fresh_matrices(),
            saving_before_updates(),
            assigning_any_number(),
            _leaving_no_trace(self._tape, sources),
            set_working_tape(self._tape),
            stop_annotating(),
        ):
            self._inputs = [source.create_block_variable() for source in sources]
            continue_annotation()
            result = self._program()
            self._tape.end_step()
        if isinstance(result, Functional):
            raise ShapeoptError(
                "A Taped program returned a functional, which stands for no value at any one time. "
                "Call value() on each functional where the program reads it."
            )
        if not isinstance(result, AdjFloat):
            raise ShapeoptError(
                f"A Taped program returned a {type(result).__name__}, which pyadjoint cannot "
                "differentiate. Return the result of assemble(), or arithmetic on such results, "
                "without calling float()."
            )
        self._output = result.block_variable
        return float(result)

    def derivative(self, variable: fd.Function) -> fd.Cofunction | None:
        if self._derivatives is None:
            found = self._repeatably(self._adjoints)
            self._derivatives = {
                function: value if isinstance(value, fd.Cofunction) else None
                for function, value in zip(self._variables, found, strict=True)
            }
        return self._derivatives[variable]

    def tangent(self, changes: dict[fd.Function, fd.Function]) -> float:
        return self._repeatably(lambda: self._tangent(changes))

    def _adjoints(self) -> list[object]:
        self._output.adj_value = 1.0
        self._tape.sweep(self._output, reverse=True)
        return [source.adj_value for source in self._inputs]

    def _tangent(self, changes: dict[fd.Function, fd.Function]) -> float:
        for variable, source in zip(self._variables, self._inputs, strict=True):
            source.tlm_value = changes.get(variable)
        self._tape.sweep(self._output, reverse=False)
        return float(self._output.tlm_value or 0.0)

    def _repeatably(self, sweep: Callable[[], Found]) -> Found:
        """If the tape's steps cannot be computed again, record them anew and keep them all."""
        try:
            with self._sweeping():
                return sweep()
        except NotRepeatable as error:
            notice(
                f"The taped program cannot be repeated from a snapshot: {error}. It will keep "
                "every step in memory. To avoid that, change its functions only by operations "
                "that pyadjoint sees, and only as a whole."
            )
        self._snapshots = None
        self.value()
        with self._sweeping():
            return sweep()

    @contextmanager
    def _sweeping(self) -> Iterator[None]:
        """Marks what depends on the variables, and clears the marks and values afterwards."""
        marked = set(self._inputs)
        for block in self._tape.get_blocks():
            if not marked.isdisjoint(block.get_dependencies()):
                marked.update(block.get_outputs())
                if sets_constant(block) and not self._told_of_constant:
                    self._told_of_constant = True
                    notice(
                        "A Taped program puts a number that depends on the design into a Constant, "
                        "which the gradient takes to be fixed. Assign it to a Function in "
                        'FunctionSpace(mesh, "R", 0), or if you mean that, assign float(number).'
                    )
        for node in marked:
            node.is_control_dependent = True
        try:
            with (
                doing("differentiating the taped program"),
                set_working_tape(self._tape),
                stop_annotating(),
            ):
                yield
        finally:
            for node in [*marked, self._output]:
                node.is_control_dependent = False
                node.reset_variables(("adjoint", "tlm"))


def _nodes(tape: Tape | None) -> Iterator[BlockVariable]:
    for block in [] if tape is None else tape.get_blocks():
        yield from block.get_dependencies()
        yield from block.get_outputs()


@contextmanager
def _leaving_no_trace(
    tape: Recording, sources: list[fd.Function | fd.MeshGeometry]
) -> Iterator[None]:
    """Unlink the recorded objects from `tape` afterwards, and link them to the user's tape again.

    Otherwise the next recording would take this one's saved values for theirs.
    """
    theirs = {id(node.output): node.output.block_variable for node in _nodes(get_working_tape())}
    for node in theirs.values():
        if isinstance(node.output, fd.Function):
            node.output.create_block_variable()
    try:
        yield
    finally:
        for output in [*sources, *(node.output for node in _nodes(tape))]:
            if isinstance(output, fd.Function | fd.Cofunction | fd.MeshGeometry | fd.DirichletBC):
                output.create_block_variable()
        for node in theirs.values():
            node.output.block_variable = node
