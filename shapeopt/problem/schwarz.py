"""A state on overlapping subdomains, by Schwarz's method."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from shapeopt.errors import ShapeoptError, SolveError, require_count
from shapeopt.internals.forms import version_of
from shapeopt.mesh.tags import Boundary
from shapeopt.parallel import anywhere, largest
from shapeopt.problem.forms import Sensitivities, is_coordinates
from shapeopt.problem.measures import boundary_tags
from shapeopt.problem.overlap import Seam
from shapeopt.problem.state import Solvable, State

_MOST_SWEEPS = 1000


class Schwarz(Solvable):
    """One equation on two or more overlapping meshes, which need not match.

    The state takes N sweeps from zero, and its adjoint N sweeps in reverse. The gradient is then
    that of the converged problem up to the sweeps' error. Solved inside a `Taped` program, it gives
    the exact gradient of the N-sweep cost instead.

    Args:
        states: The equation on each mesh, without conditions on the artificial boundaries.
        interfaces: Each mesh's artificial boundary, which lies inside the other meshes.
        sweeps: The number N. By default there are as many as the accuracy needs. Under
            `Refinement`, N rises as the mesh is refined, and this is its least value.
        additive: Whether all subdomains use the last sweep's values, instead of the newest.
    """

    wants_guess = False

    def __init__(
        self,
        states: Sequence[State],
        interfaces: Sequence[Boundary],
        *,
        sweeps: int | None = None,
        additive: bool = False,
    ) -> None:
        if sweeps is not None:
            require_count("Schwarz's sweeps", sweeps, least=1)
        if len(states) < 2 or len(interfaces) != len(states):
            raise ShapeoptError("Schwarz needs two or more states, and one interface for each.")
        self._seams: list[Seam] = []
        for state, interface in zip(states, interfaces, strict=True):
            space = state.solution.function_space()
            if space.ufl_element().family() not in ("Lagrange", "Q"):
                raise ShapeoptError("Schwarz needs scalar or vector CG spaces, not mixed ones.")
            self._seams.append(Seam(state.solution, boundary_tags(space.mesh(), interface)))
        self._states = [
            state.with_condition(seam.condition(self._others(seam)))
            for state, seam in zip(states, self._seams, strict=True)
        ]
        self.sweeps, self._least, self._additive = sweeps, sweeps or 1, additive
        self._error = np.inf
        self._connected_at: Sequence[object] | None = None

    @property
    def solutions(self) -> list[fd.Function]:
        """The solution on each mesh, in the order of `states`."""
        return [state.solution for state in self._states]

    def depends_on(self, function: fd.Function) -> bool:
        """Say whether the equation on any of the meshes depends on `function`."""
        return any(state.depends_on(function) for state in self._states)

    def solvers(self) -> list[dict[str, str | int]]:
        return [row for state in self._states for row in state.solvers()]

    def set_accuracy(self, gradient_accuracy: float) -> None:
        """N is fixed on each mesh, so the cost is smooth however few the sweeps are."""
        self.tolerance, self.sweeps = max(0.1 * gradient_accuracy, Solvable.tolerance), None

    def sharpen(self) -> bool:
        if self.sweeps is None or self._error <= Solvable.tolerance or self.sweeps > _MOST_SWEEPS:
            return False
        self.sweeps *= 2
        return True

    def numbers(self) -> dict[str, float | None]:
        return {"tolerance": self.tolerance, "sweeps": self.sweeps}

    def solve(self) -> list[fd.Function]:
        """Take the sweeps from zero, and return the solutions."""
        with stop_annotating():
            self._connect()
        for seam in self._seams:
            seam.solution.zero()
        changes: list[float] = []
        while len(changes) < (self.sweeps or _MOST_SWEEPS):
            changes.append(self._sweep())
            rate = (
                min(changes[-1] / changes[-2], 0.999) if len(changes) > 2 and changes[-2] else 0.9
            )
            self._error = changes[-1] * rate / (1 - rate)
            settled = len(changes) >= max(self._least, 2) and self._error <= self.tolerance
            if self.sweeps is None and settled:
                self.sweeps = len(changes)
        if self.sweeps is None:
            raise SolveError(
                f"Schwarz did not converge in {_MOST_SWEEPS} sweeps. Widen the overlap"
            )
        return self.solutions

    def _others(self, seam: Seam) -> list[Seam]:
        return [other for other in self._seams if other is not seam]

    def _connect(self) -> None:
        versions = [version_of(seam.mesh.coordinates) for seam in self._seams]
        if anywhere(self._seams[0].mesh.comm, versions != self._connected_at):
            for seam in self._seams:
                seam.connect(self._others(seam))
            self._connected_at = versions

    def _sweep(self) -> float:
        """Returns the largest change, relative to the largest value."""
        before = [solution.dat.data_ro.copy() for solution in self.solutions]
        for seam in self._seams if self._additive else ():
            seam.receive()
        for seam, state in zip(self._seams, self._states, strict=True):
            if not self._additive:
                seam.receive()
            state.solve()
        after = np.concatenate([solution.dat.data_ro.ravel() for solution in self.solutions])
        change, comm = after - np.concatenate(before, axis=None), self._seams[0].mesh.comm
        return largest(comm, np.abs(change)) / (largest(comm, np.abs(after)) or 1)

    def pull_back(self, totals: Sensitivities, inputs: list[fd.Function]) -> None:
        if not any(solution in totals for solution in self.solutions):
            return
        assert self.sweeps is not None
        by_values: dict[Seam, fd.Cofunction] = {}
        for sweep in range(self.sweeps):
            last, known = sweep == self.sweeps - 1, dict(by_values) if self._additive else by_values
            for seam, state in reversed(list(zip(self._seams, self._states, strict=True))):
                own = Sensitivities()
                own.add(seam.solution, totals.of(seam.solution))
                for other, derivative in known.items():
                    for link in other.links:
                        if link.donor is seam:
                            own.add(seam.solution, link.by_donor(derivative))
                state.pull_back(own, [seam.values, *(inputs if last else [])])
                by_values[seam] = own.of(seam.values)
                for function in inputs if last else []:
                    totals.add(function, own.of(function))
        for coordinates in filter(is_coordinates, inputs):
            mesh = coordinates.function_space().mesh()
            for seam in self._seams:
                for link in seam.links:
                    totals.add(
                        coordinates, link.by_shape(mesh, by_values[seam], link.donor.solution)
                    )

    def push_forward(self, changes: dict[fd.Function, fd.Function]) -> None:
        assert self.sweeps is not None
        given = dict(changes)
        motions = [change for function, change in given.items() if is_coordinates(function)]
        drifts = {
            link: sum(link.change_with_shape(motion, link.donor.solution) for motion in motions)
            for seam in self._seams
            for link in seam.links
        }
        changes.update({u: fd.Function(u.function_space()) for u in self.solutions})
        for _ in range(self.sweeps):
            known = dict(changes) if self._additive else changes
            for seam, state in zip(self._seams, self._states, strict=True):
                values = fd.Function(seam.space)
                for link in seam.links:
                    donated = link.weights.times(known[link.donor.solution].dat.data_ro)
                    values.dat.data[link.nodes] = donated + drifts[link]
                own = given | {seam.values: values}
                state.push_forward(own)
                changes[seam.solution] = own[seam.solution]
