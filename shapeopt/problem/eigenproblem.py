"""Eigenvalues and modes of two symmetric forms, with their exact discrete derivatives."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from shapeopt.arrays import Floats
from shapeopt.errors import ShapeoptError, SolveError, require_count
from shapeopt.internals.forms import FormAssembler, get_assembler
from shapeopt.internals.sparsity import allocate
from shapeopt.parallel import total
from shapeopt.problem.forms import Derivatives, Sensitivities, Tangents, differentiable, mentions
from shapeopt.problem.functionals import Functional
from shapeopt.problem.measures import require_known_subdomains
from shapeopt.problem.ranked import TIE, Anchor, Ranked, refuse_taping, soft_rank
from shapeopt.problem.state import Solvable, dirichlet_conditions
from shapeopt.solvers.eigen import Eigensolver
from shapeopt.status import doing

# For each dimension, so many eigenvalues beyond the last are found, which may cross it.
_SPARE = 3
# A mode with less weight than this in a blend is not worth a derivative.
_NEGLIGIBLE = 1e-10


class Eigenproblem(Solvable):
    """The lowest eigenvalues λ and modes u of stiffness(u, v) = λ mass(u, v), for all v.

    Eigenvalues may be zero, negative or repeated. They are known by their rank, so the second is
    the second lowest on every shape. The optimiser follows a smooth blend of those that are close,
    and sharpens it by itself. What is reported and bounded is always the true value.

    Args:
        stiffness: A symmetric form in a trial and a test function. It may depend on the control,
            and on the solutions of earlier states.
        mass: Another, which may be zero in places, as an integral over the boundary is.
        bcs: `DirichletBC`s. The modes vanish there, whatever their data.
        count: How many eigenvalues and modes are wanted.
        name: What the output calls the modes, before their numbers.

    Attributes:
        values: The `count` lowest eigenvalues, rising, as functionals.
        modes: Their functions, with mass(u, u) = 1.
    """

    # A mode takes its sign from the one before, so new meshes and checkpoints must keep the modes.
    linear = False

    def __init__(
        self,
        stiffness: ufl.Form,
        mass: ufl.Form,
        bcs: fd.DirichletBC | Iterable[fd.DirichletBC] | None = (),
        count: int = 1,
        *,
        name: str = "mode",
    ) -> None:
        require_count("An Eigenproblem's count", count, least=1)
        self._forms = _bilinear("stiffness", stiffness), _bilinear("mass", mass)
        self._space = space = stiffness.arguments()[0].function_space()
        if any(a.function_space() != space for form in self._forms for a in form.arguments()):
            raise ShapeoptError(
                "An Eigenproblem's trial and test functions are in different spaces. Make those of "
                "the stiffness and of the mass from one function space."
            )
        if any(part.ufl_element().family() == "Real" for part in space):
            raise ShapeoptError(
                "An Eigenproblem cannot have unknowns in R. Leave that constraint out, and skip "
                "the zero eigenvalue that it would remove."
            )
        self.name, self._dimension = name, space.mesh().unique().topological_dimension
        self.modes = [fd.Function(space, name=f"{name}_{k + 1}") for k in range(count)]
        self.values: list[Functional] = [Eigenvalue(self, k) for k in range(count)]
        self.bcs = dirichlet_conditions(bcs, self.modes[0])
        self._solver = Eigensolver(self._dimension)
        # All derivatives are those of stiffness(u, a) − mass(u, b), for some u, a and b.
        self._mode, *self._tests = (fd.Function(space) for _ in range(3))
        self._actions = [ufl.replace(f, {f.arguments()[1]: self._mode}) for f in self._forms]
        stiff, heavy = (
            ufl.replace(action, {action.arguments()[0]: test})
            for action, test in zip(self._actions, self._tests, strict=True)
        )
        self._derivatives = Derivatives(stiff - heavy)

    @property
    def solutions(self) -> list[fd.Function]:
        return self.modes

    @property
    def spectrum(self) -> Floats:
        """The eigenvalues of the last solve, with a few more than `count`."""
        if not len(self._solver.values):
            raise ShapeoptError(
                "An eigenvalue is used, but its Eigenproblem has not been solved. List that among "
                "the Problem's states, or call its solve()."
            )
        return self._solver.values

    @cached_property
    def _matrices(self) -> list[tuple[FormAssembler, fd.MatrixBase]]:
        assemblers = [
            get_assembler(form, bcs=self.bcs, mat_type="aij", weight=weight)
            for form, weight in zip(self._forms, (1.0, 0.0), strict=True)
        ]
        return [(assembler, allocate(assembler)) for assembler in assemblers]

    def solve(self) -> list[fd.Function]:
        """Find the eigenvalues, and give the modes."""
        refuse_taping("An Eigenproblem")
        count, solver = len(self.modes), self._solver
        with doing(f"solving for the eigenvalues of {self.name!r}"):
            stiffness, mass = (a.assemble(tensor=matrix).petscmat for a, matrix in self._matrices)
            try:
                solver.solve(stiffness, mass, count, count + _SPARE * self._dimension)
            except SolveError as error:
                raise SolveError(
                    f"The Eigenproblem {self.name!r} could not be solved: {error}"
                ) from error
        for mode, vector in zip(self.modes, solver.vectors, strict=False):
            overlap, mean = total(mode.comm, np.array([_entries(mode) @ vector, vector.sum()]))
            vector *= mode.comm.bcast(np.copysign(1, overlap or mean))
            self._set(mode, vector)
        return self.modes

    def _set(self, function: fd.Function, entries: Floats) -> fd.Function:
        with function.dat.vec_wo as vector:
            vector.array[:] = entries
        for bc in self.bcs:
            bc.zero(function)
        return function

    def depends_on(self, function: fd.Function) -> bool:
        return any(mentions(form, function) for form in self._forms)

    def _derivative(
        self, variable: fd.Function, mode: Floats, stiff: Floats, heavy: Floats
    ) -> fd.Cofunction | None:
        for function, entries in zip((self._mode, *self._tests), (mode, stiff, heavy), strict=True):
            self._set(function, entries)
        return self._derivatives.by(variable)

    def weighted_derivative(self, weights: Floats, variable: fd.Function) -> fd.Cofunction | None:
        """That of Σ wᵢ λᵢ over the `spectrum`, from dλ = uᵀ (dK − λ dM) u."""
        if not self.depends_on(variable):
            return None
        totals = Sensitivities()
        for weight, value, mode in zip(weights, self.spectrum, self._solver.vectors, strict=True):
            if abs(weight) > _NEGLIGIBLE:
                totals.add(variable, self._derivative(variable, mode, mode, value * mode), weight)
        return totals.of(variable)

    def _resolve(self, index: int, rhs: fd.Cofunction) -> tuple[Floats, Floats]:
        for bc in self.bcs:
            bc.zero(rhs)
        with doing(f"solving for the adjoint of {self.modes[index].name()!r}"):
            return self._solver.resolve(index, _entries(rhs), self.tie(index))

    def tie(self, index: int) -> float:
        """How near another eigenvalue must be to count as the same."""
        values = np.abs(self.spectrum)
        return float(TIE * (values[index] + 1e-3 * values.max())) or TIE

    def pull_back(self, totals: Sensitivities, inputs: list[fd.Function]) -> None:
        """du = −(K − λM)⁺ (dK − λ dM) u − ½ P dM u, where P = Σ u uᵀ over the modes of λ."""
        for index, mode in enumerate(self.modes):
            if mode in totals:
                adjoint, own = self._resolve(index, totals.of(mode))
                vector, heavy = (
                    self._solver.vectors[index],
                    own / 2 - self.spectrum[index] * adjoint,
                )
                for function in inputs:
                    totals.add(function, self._derivative(function, vector, -adjoint, heavy))

    @cached_property
    def _tangents(self) -> list[Tangents]:
        return [Tangents(action) for action in self._actions]

    def push_forward(self, changes: dict[fd.Function, fd.Function]) -> None:
        given = list(changes.items())
        for index, mode in enumerate(self.modes):
            self._mode.assign(mode)
            residual, heavy = Sensitivities(), Sensitivities()
            for function, change in given:
                by_stiffness, by_mass = (part.along(function, change) for part in self._tangents)
                residual.add(mode, by_stiffness)
                residual.add(mode, by_mass, -self.spectrum[index])
                heavy.add(mode, by_mass)
            across = self._resolve(index, residual.of(mode))[0]
            along = self._resolve(index, heavy.of(mode))[1]
            changes[mode] = self._set(fd.Function(self._space), -across - along / 2)

    def set_accuracy(self, gradient_accuracy: float) -> None:
        """It factorises, so fewer digits would save little."""

    def solvers(self) -> list[dict[str, str | int]]:
        solver, unknowns = self._solver, int(self._space.dim())
        counts = asdict(solver.effort)
        return [{"state": self.name, "unknowns": unknowns, "method": solver.name, **counts}]


class Eigenvalue(Ranked):
    """The eigenvalue that has `index` others below it."""

    kind = "eigenvalue"

    def __init__(self, problem: Eigenproblem, index: int) -> None:
        self.problem, self._index = problem, index

    def value(self) -> float:
        refuse_taping("An eigenvalue")
        return float(self.problem.spectrum[self._index])

    def anchor_here(self, share: float) -> Anchor:
        # So small that the eigenvalues which were not found would have no weight.
        scale = min(abs(self.value()), float(self.problem.spectrum[-1]) - self.value()) / 3
        return Anchor(share, scale, -self._blend(share * scale)[0])

    def _blend(self, width: float) -> tuple[float, Floats]:
        width = max(width, self.problem.tie(self._index))
        return soft_rank(self.problem.spectrum, self._index, width)

    def stand_in(self, anchor: Anchor) -> float:
        return self.value() + self._blend(anchor.share * anchor.scale)[0] + anchor.shift

    def blur(self, anchor: Anchor) -> float:
        weights = self._blend(anchor.share * anchor.scale)[1]
        return float(weights @ np.abs(self.problem.spectrum - self.value()))

    def derivative(self, variable: fd.Function) -> fd.Cofunction | None:
        width = self.anchor.share * self.anchor.scale if self.anchor else 0.0
        return self.problem.weighted_derivative(self._blend(width)[1], variable)


def _entries(function: fd.Function | fd.Cofunction) -> Floats:
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def _bilinear(name: str, form: ufl.Form) -> ufl.Form:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise ShapeoptError(
            f"An Eigenproblem's {name} must be a form in a TrialFunction u and a TestFunction v, "
            "such as inner(grad(u), grad(v)) * dx or inner(u, v) * dx."
        )
    require_known_subdomains(form := differentiable(form))
    return form
