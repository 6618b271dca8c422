"""The checked arguments of `optimize`."""

from dataclasses import dataclass
from types import UnionType

import numpy as np

from shapeopt.design.spaces import Design
from shapeopt.errors import ShapeoptError, require_count, require_number
from shapeopt.optimizers.conjugate_gradient import CG
from shapeopt.optimizers.cycles import Multilevel
from shapeopt.optimizers.method import Method
from shapeopt.optimizers.newton_cg import NewtonCG
from shapeopt.optimizers.quasi_newton import BFGS, LBFGS, Gradient
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.run.refinement import CoarseStart, Refinement

METHODS = {
    "lbfgs": LBFGS,
    "bfgs": BFGS,
    "cg": CG,
    "gradient": Gradient,
    "multilevel": Multilevel,
    "newton-cg": NewtonCG,
}


@dataclass(frozen=True)
class Settings:
    method: Method
    preconditioner: Preconditioner
    design: Design | None
    refine: Refinement | CoarseStart | None
    remesh: bool
    rtol: float
    max_iterations: int
    change_topology: bool = False

    def __post_init__(self) -> None:
        require_number("rtol", self.rtol, least=0)
        require_count("max_iterations", self.max_iterations, least=0)
        require_kind("preconditioner", self.preconditioner, Preconditioner, "BPX(order=1)")
        require_design(self.design)
        require_kind("change_topology", self.change_topology, bool | np.bool_, "True")
        if self.refine is not None:
            require_kind(
                "refine", self.refine, Refinement | CoarseStart, "Refinement(3) or CoarseStart()"
            )


def require_design(design: Design | None) -> None:
    if design is not None:
        require_kind("design", design, Design, "Normal() or BSpline(16)")


def method_named(method: str | Method) -> Method:
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]()
    require_kind(
        "method", method, Method, f"LBFGS(memory=5), or one of the names {', '.join(METHODS)}"
    )
    assert isinstance(method, Method)
    return method


def require_kind(name: str, value: object, kind: type | UnionType, example: str) -> None:
    if not isinstance(value, kind):
        raise ShapeoptError(f"`{name}` is {value!r}. Give an object such as {example}.")
