"""What to tell users about problems that can be run, but are seldom what they meant."""

import numpy as np

from shapeopt.problem.problem import Problem
from shapeopt.reduced.constraints import ConstraintSet


def about_frozen_fields(problem: Problem) -> list[str]:
    return [
        f"The cost uses the function {name!r}, and no state solves for it, so its nodal values "
        "stay as they are. If it solves an equation, give Problem that State."
        for name in problem.frozen_fields()
    ]


def about_changed_bounds(old: ConstraintSet, new: ConstraintSet) -> list[str]:
    return [
        f"The bounds of {row.name!r} changed from {_interval(before)} to {_interval(after)} with "
        "the mesh. To keep them, compute them outside `build`."
        for row, before, after in zip(new.declared, old.bounds, new.bounds, strict=True)
        if not np.allclose(before, after, rtol=1e-9, atol=0)
    ]


def about_new_cells() -> str:
    return (
        "The given mesh's cells could not follow the deformation, so the run ends on a new mesh "
        "with cells of the same sizes."
    )


def _interval(bounds: tuple[float, float]) -> str:
    return f"[{bounds[0]:.6g}, {bounds[1]:.6g}]"
