"""How a design's last steps went."""

from dataclasses import dataclass

from shapeopt.design.control import Control
from shapeopt.design.shape import Shape
from shapeopt.optimizers.line_search import LONGEST_REACH

# A short step may be followed by a long one, so the stride shrinks by no more than this.
_STRIDE_DECAY = 0.5
_TRAVEL_GROWTH = 4
# A step that unusable trials halved this often, to this share of a cell, tells nothing of what is
# left to gain.
_HALVINGS, _SHORT_STEP = 2, 0.2


@dataclass
class StepHistory:
    """
    Attributes:
        stride: The length of the recent steps.
        travel: Grows while the steps are as long as is allowed, and fades otherwise.
        obstacle: What cut the last step short, or "".
        cells_were_held: Whether the last step had to keep cells at their least quality.
    """

    stride: float
    travel: float = 0.0
    obstacle: str = ""
    cells_were_held: bool = False

    def note(self, reach: float, control: Control, rejections: list[str]) -> None:
        self.stride = max(reach * control.size, _STRIDE_DECAY * self.stride)
        if reach > 0.9 * LONGEST_REACH:
            self.travel = min(_TRAVEL_GROWTH * self.travel + 1, 100)
        elif not rejections:
            self.travel /= _TRAVEL_GROWTH
        cell = control.free_sizes.mean() / control.size if isinstance(control, Shape) else 0
        cut_short = len(rejections) >= _HALVINGS and reach <= _SHORT_STEP * cell
        self.obstacle = rejections[-1] if cut_short else ""

    def is_travelling(self, size: float) -> bool:
        return self.travel > _TRAVEL_GROWTH and self.stride > 0.9 * LONGEST_REACH * size
