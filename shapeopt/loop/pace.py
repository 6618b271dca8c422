"""How a shape's last steps went."""

from dataclasses import dataclass

from shapeopt.optimizers.line_search import LONGEST_REACH

# A short step may be followed by a long one, so the stride shrinks by no more than this.
_STRIDE_DECAY = 0.5
_TRAVEL_GROWTH = 4


@dataclass
class Pace:
    """
    Attributes:
        stride: The length of the recent steps.
        travel: Grows while the steps are as long as is allowed, and fades otherwise.
    """

    stride: float
    travel: float = 0.0

    def note(self, reach: float, size: float, rejections: int) -> None:
        self.stride = max(reach * size, _STRIDE_DECAY * self.stride)
        if reach > 0.9 * LONGEST_REACH:
            self.travel = min(_TRAVEL_GROWTH * self.travel + 1, 100)
        elif not rejections:
            self.travel /= _TRAVEL_GROWTH

    def is_travelling(self, size: float) -> bool:
        return self.travel > _TRAVEL_GROWTH and self.stride > 0.9 * LONGEST_REACH * size
