"""The smooth stand-ins for a problem's peaks and eigenvalues, from one design to the next."""

from shapeopt.problem.functionals import Functional, Values
from shapeopt.problem.ranked import Ranked, ranked_in

# A peak is a 6-norm at first, whose steps see the whole shape and not only its worst place.
_FIRST_SHARE, _NARROWING = 1 / 6, 0.4
# A bound has to be met at the worst place from the start, so its stand-ins begin this much sharper.
_HEAD_START = 1


class StandIns:
    """`bounded` are the functionals of the constraints.

    Attributes:
        sharpness: How often they have been sharpened, or None to do without them.
        blurs: That of each at the accepted design, and `scales` the size to compare it with.
        jumps: How much each has been raised to be true, since these were last cleared.
    """

    def __init__(self, roots: list[Functional], bounded: list[Functional]) -> None:
        self.members: list[Ranked] = ranked_in(roots)
        self._bounded = set(ranked_in(bounded))
        self.sharpness: int | None = 0
        self.blurs: Values = {}
        self.scales: Values = {}
        self.jumps: Values = {}

    def anchor(self, true: Values) -> bool:
        """Make them true at the design last evaluated, and tell if there are any."""
        if self.sharpness is None:
            return False
        for leaf in self.members:
            if leaf.anchor:
                self.jumps[leaf] = self.jumps.get(leaf, 0) + true[leaf] - leaf.stand_in(leaf.anchor)
            sharpness = self.sharpness + _HEAD_START * (leaf in self._bounded)
            leaf.anchor = leaf.anchor_here(_FIRST_SHARE * _NARROWING**sharpness)
            self.blurs[leaf], self.scales[leaf] = leaf.blur(leaf.anchor), leaf.anchor.scale
        return bool(self.members)
