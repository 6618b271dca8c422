"""Least widths of a part's walls, and of the gaps between them."""

from shapeopt.errors import require_number
from shapeopt.problem.constraints import Requirement


class LeastWidth(Requirement):
    def __init__(self, width: float, name: str) -> None:
        require_number(f"{type(self).__name__}'s width", width, above=0)
        self.width, self.name = float(width), name


class MinThickness(LeastWidth):
    """A constraint that no wall of the mesh is thinner than `thickness`.

    A wall is measured along the boundary's normal, and a sliding plane counts as a mirror. The
    first shape need not meet the constraint, and the last one meets it to 1%.

    Args:
        thickness: The least thickness, in the mesh's units.
        name: What it is reported under.
    """

    def __init__(self, thickness: float, *, name: str = "thickness") -> None:
        super().__init__(thickness, name)


class MinGap(LeastWidth):
    """A constraint that no gap or hole outside the mesh is narrower than `gap`.

    It is measured and met as `MinThickness` is.

    Args:
        gap: The least width, in the mesh's units.
        name: What it is reported under.
    """

    def __init__(self, gap: float, *, name: str = "gap") -> None:
        super().__init__(gap, name)
