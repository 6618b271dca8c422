"""When the smooth stand-ins for peaks and eigenvalues are made sharper."""

from statistics import fmean

from shapeopt.output.history import Record
from shapeopt.problem.functionals import Functional, Values, leaf_weights
from shapeopt.reduced.optimality import Optimality
from shapeopt.reduced.problem import ReducedProblem
from shapeopt.run.state import LoopState
from shapeopt.run.trend import Trend

Terms = list[tuple[float, Functional]]

# A stand-in has done its work once this many steps gain less than this share of what it hides.
# One that is sharpened early leaves notches, which only very short steps can then take out.
_STEPS, _SLOW = 5, 3e-4
# As shares of its scale: what it may always hide, and the most that the mesh's error may excuse.
_NEGLIGIBLE, _EXCUSED = 1e-3, 1e-2
# A constraint lags if it is broken by this many tolerances, and these steps have not halved that.
_BROKEN, _PATIENCE = 1e3, 8
# Steps go in circles if that many change the true cost by less than this share of what is hidden.
_CIRCLING = 0.1
_SHARPEST = 8


def smooth_lagrangian(reduced: ReducedProblem, optimality: Optimality, state: LoopState) -> float:
    """Without the jumps that have kept the stand-ins true, which would hide the steps' trend."""
    if jumps := reduced.cost.stand_ins.jumps:
        state.jumps += _weighted(reduced, _lagrangian(reduced, optimality), jumps, signed=True)
        jumps.clear()
    return optimality.lagrangian - state.jumps


def sharpened(
    reduced: ReducedProblem,
    optimality: Optimality,
    state: LoopState,
    trend: Trend,
    history: list[Record],
    done: bool,
) -> bool:
    """Sharpen them if they are what holds the run back, and tell if so.

    `done` says that the steps can get no further with them as they are.
    """
    cost = reduced.cost
    if not cost.stand_ins.members or state.sharpness >= _SHARPEST:
        return False
    done_here = done or _circles(reduced, optimality, history[-len(trend.samples) :])
    if not (
        _hide_gain(reduced, optimality, trend, done_here) or _hide_excess(reduced, trend, done)
    ):
        return False
    state.sharpness, state.settled = state.sharpness + 1, 0.0
    cost.stand_ins.sharpness, trend.samples = state.sharpness, trend.samples[-1:]
    reduced.accept(reduced.point if cost.is_current else reduced.evaluate(reduced.point.x))
    return True


def _hide_gain(reduced: ReducedProblem, optimality: Optimality, trend: Trend, done: bool) -> bool:
    hidden, scale = _blur(reduced, _lagrangian(reduced, optimality))
    recent = [sample.lagrangian for sample in trend.samples[-1 - _STEPS :]]
    slow = len(recent) > _STEPS and max(recent) - min(recent) < _SLOW * hidden
    allowed = max(min(optimality.resolution, _EXCUSED * scale), _NEGLIGIBLE * scale)
    return (done or slow) and hidden > allowed


def _circles(reduced: ReducedProblem, optimality: Optimality, records: list[Record]) -> bool:
    """Whether what the steps gain within a bound's stand-in is taken back as that is made true."""
    costs = [record.cost for record in records[-2 * _PATIENCE :]]
    if len(costs) < 2 * _PATIENCE:
        return False
    change = fmean(costs[_PATIENCE:]) - fmean(costs[:_PATIENCE])
    return abs(change) < _CIRCLING * _blur(reduced, _lagrangian(reduced, optimality)[1:])[0]


def _hide_excess(reduced: ReducedProblem, trend: Trend, done: bool) -> bool:
    """Whether a constraint stays broken while its stand-in weighs mostly what is within bounds."""
    recent = [sample.violation for sample in trend.samples[-1 - _PATIENCE :]]
    if not (done or (len(recent) > _PATIENCE and min(recent) > max(recent[0] / 2, _BROKEN))):
        return False
    limits, values = reduced.limits, reduced.point.values
    rows = limits.violations(values), limits.excess(values), reduced.constraints.declared
    for violation, excess, row in zip(*rows, strict=False):
        hidden, scale = _blur(reduced, [(1.0, row.functional)])
        if violation > 1 and hidden > max(abs(excess) / 2, _NEGLIGIBLE * scale):
            return True
    return False


def _lagrangian(reduced: ReducedProblem, optimality: Optimality) -> Terms:
    rows = zip(optimality.prices.tolist(), reduced.constraints.declared, strict=False)
    return [(1.0, reduced.problem.cost), *((factor, row.functional) for factor, row in rows)]


def _blur(reduced: ReducedProblem, terms: Terms) -> tuple[float, float]:
    """That of a sum of functionals, and the scale to compare it with."""
    stand_ins = reduced.cost.stand_ins
    return _weighted(reduced, terms, stand_ins.blurs), _weighted(reduced, terms, stand_ins.scales)


def _weighted(
    reduced: ReducedProblem, terms: Terms, changes: Values, signed: bool = False
) -> float:
    """How much the sum changes with these changes in its leaves, or else the most that it can."""
    parts = [
        factor * weight * changes[leaf]
        for factor, root in terms
        for leaf, weight in leaf_weights(root, reduced.cost.terms).items()
        if leaf in changes
    ]
    return float(sum(parts if signed else map(abs, parts)))
