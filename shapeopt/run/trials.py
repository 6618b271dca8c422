"""The trial of a change of topology: a new mesh and a solve, judged by the Lagrangian."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.errors import ChildKilled, ShapeoptError, place_in_words
from shapeopt.geometry.balls import Balls
from shapeopt.geometry.mesh_data import MeshData
from shapeopt.geometry.quality import signed_quality
from shapeopt.mesh.tags import names_of
from shapeopt.meshing.regions import Regions
from shapeopt.optimizers.method import Memory
from shapeopt.optimizers.objective import NoProgress, Point, Rejected
from shapeopt.optimizers.quasi_newton import LBFGS
from shapeopt.parallel import from_root, on_root
from shapeopt.reduced.discrete import DiscreteProblem
from shapeopt.reduced.feasibility import feasible_start
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.accuracy import solve_alike
from shapeopt.run.handover import handed_over
from shapeopt.run.incisions import Candidate, supports_of
from shapeopt.run.new_meshes import SizeField, keep_sizes, whole_mesh, with_design_mesh
from shapeopt.run.settings import Settings

# A change gets steps for as long as each two of them take its loss down to this share.
_SHRINKING, _MOST_STEPS = 0.4, 6
# Multipliers hold for a move of this share of the free boundary's length: a quarter of a radius.
_TRADE = 0.04
# Of a constraint's value.
_FAR = 0.25


class Terms(NamedTuple):
    """What a change has to achieve.

    Attributes:
        tolerance: The Lagrangian must rise by less than this.
        hope: Up to this rise, it gets a few steps to make up for the roughness of the cut.
        only_new: Whether it must change the topology.
    """

    tolerance: float
    hope: float = 0.0
    only_new: bool = True


class Changed(NamedTuple):
    """The problem on the new mesh, at its accepted point. `sizes` are on rank 0.

    `is_new` is False if only the shape has changed.
    """

    reduced: ReducedProblem
    sizes: SizeField | None
    is_new: bool
    notices: list[str]


class Trials:
    """All start from the accepted design of `reduced`, which they leave as it is.

    Attributes:
        failures: Why some could not be made, or solved.
    """

    def __init__(
        self,
        reduced: ReducedProblem,
        multipliers: Floats,
        settings: Settings,
        sizes: SizeField | None,
    ) -> None:
        assert reduced.shape is not None
        self._reduced, self._shape, self._multipliers = reduced, reduced.shape, multipliers
        self._settings, self._sizes = settings, sizes
        self.failures: list[str] = []

    @cached_property
    def _whole(self) -> tuple[Regions, Floats] | None:
        """On rank 0, the mesh and the sizes that its cells should have."""
        self._reduced.cost.restore()
        whole = whole_mesh(self._reduced.discrete, self._shape, self._sizes)
        return on_root(
            self._reduced.comm,
            lambda: whole and (Regions(whole.data, whole.free, whole.sliding), whole.sizes),
        )

    def find(self, search: Callable[..., list[Candidate]], *arguments: object) -> list[Candidate]:
        """What `search` finds on rank 0, given the mesh, its sizes and the arguments."""
        whole = self._whole
        return from_root(self._reduced.comm, lambda: search(*whole or (), *arguments))

    def make(self, balls: Balls, terms: Terms) -> Changed | None:
        """The change, if it meets the terms."""
        try:
            return self._make(balls, terms)
        except (Rejected, _Unmade) as error:
            self.failures.append(str(error).rstrip("."))
            return None

    def _make(self, balls: Balls, terms: Terms) -> Changed | None:
        old, whole = self._reduced, self._whole
        data, facts = self._operated(balls, terms.only_new)
        if facts is None:
            return None
        worst, is_new, dropped = facts
        if worst < min(self._shape.floor.least, self._shape.worst_cell):
            raise _Unmade(f"The new mesh would have a cell of quality {worst:.2g}.")
        sizes = SizeField(whole[0].data.points, whole[1]) if whole else None
        discrete = DiscreteProblem(old.discrete.build, with_design_mesh(old.discrete, data))
        control = discrete.control(remesh=True)
        keep_sizes(control, sizes)
        new = handed_over(old, discrete, control, self._settings.design, Memory(), old.point.x)[0]
        solve_alike(old.problem, new.problem)
        point = new.evaluate(feasible_start(new, new.space.start, None))
        if not (rise := self._rise(point)) < max(terms.tolerance, terms.hope):
            return None
        if not terms.tolerance and self._deepens_violation(point):
            return None
        new.accept(point)
        new.set_limits(point)
        if rise >= terms.tolerance and not self._recovers(new, terms.tolerance):
            return None
        places = [place_in_words(middle.tolist(), balls.radii.min()) for middle in dropped]
        notices = [
            f"Dropping a loose piece near {place}, which carries nothing." for place in places
        ]
        return Changed(new, sizes, is_new, notices)

    def _rise(self, point: Point) -> float:
        old, count = self._reduced, len(self._reduced.constraints.declared)
        terms = self._multipliers[:count] * (point.values[:count] - old.point.values[:count])
        return old.comm.bcast(point.cost - old.point.cost + np.maximum(terms, -self._credit).sum())

    def _deepens_violation(self, point: Point) -> bool:
        """Whether a constraint that is far from met gets worse. Its multiplier means little."""
        old, count = self._reduced, len(self._reduced.constraints.declared)
        before, excess = old.point.values[:count], old.limits.excess(old.point.values)[:count]
        far = old.limits.hard[:count] & (np.abs(excess) > _FAR * np.abs(before))
        return old.comm.bcast(bool((far & (excess * (point.values[:count] - before) > 0)).any()))

    @cached_property
    def _credit(self) -> Floats:
        """The most that a change can earn by each constraint.

        A multiplier is the price at which the present boundary trades, and that can move only so
        far. A small hole cannot make up for a large one, however much it would gain by shrinking.
        """
        old, count = self._reduced, len(self._reduced.constraints.declared)
        point, surface = old.point, self._shape.surface
        move = _TRADE * surface.areas.sum() ** (1 / (surface.points.shape[1] - 1))
        tradable = move * old.total(abs(point.jacobian[:count]).sum(axis=1))
        excess = np.abs(old.limits.excess(point.values)[:count])
        return np.abs(self._multipliers[:count]) * (tradable + excess)

    def _recovers(self, new: ReducedProblem, tolerance: float) -> bool:
        memory, excess = Memory(), [np.inf, np.inf, self._rise(new.point) - tolerance]
        while excess[-1] >= 0:
            if excess[-1] > _SHRINKING * excess[-3] or len(excess) > 2 + _MOST_STEPS:
                return False
            try:
                LBFGS().step(new, new.point, memory)
            except NoProgress:
                return False
            excess.append(self._rise(new.point) - tolerance)
        return True

    def _operated(
        self, balls: Balls, only_new: bool
    ) -> tuple[MeshData | None, tuple[float, bool, list[Floats]] | None]:
        """The mesh on rank 0, and everywhere its worst cell and the rest of `Operated`."""
        from shapeopt.meshing.surgery import operate

        comm, whole, supports = self._reduced.comm, self._whole, supports_of(self._reduced)
        try:
            found = on_root(comm, lambda: whole and operate(*whole, balls, supports, only_new))
        except ChildKilled:
            raise
        except ShapeoptError as error:
            raise _Unmade(str(error)) from error
        if not found:
            return None, comm.bcast(None)
        worst = float(np.abs(signed_quality(found.data.points, found.data.cells)).min())
        return found.data, comm.bcast((worst, found.is_new, found.dropped))


def require_changeable(reduced: ReducedProblem, settings: Settings) -> None:
    shape = reduced.shape
    if shape is None:
        fault, remedy = "this problem has a control in place of a shape", "Leave it out"
    elif reduced.has_parameters:
        fault, remedy = "a parametric design has one topology", "Leave out `design`"
    elif names_of(shape.mesh).matches:
        fault, remedy = "it would unmatch the periodic sides", "Start with the holes that you want"
    elif not settings.remesh:
        fault, remedy = "it makes new meshes", "Leave out remesh=False"
    elif not shape.mesh.ufl_cell().is_simplex:
        fault, remedy = "quadrilaterals cannot be cut", "Use read_mesh(..., triangles=True)"
    elif shape.floor.layered:
        fault, remedy = "new meshes would lose this one's boundary layer", "Use an isotropic mesh"
    else:
        return
    raise ShapeoptError(f"change_topology=True does not apply, since {fault}. {remedy}.")


class _Unmade(Exception):
    """There is no fit mesh for a change."""
