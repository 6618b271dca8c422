"""What `optimize` returns."""

from dataclasses import dataclass, field

from shapeopt.arrays import Floats
from shapeopt.design.contacts import Contact
from shapeopt.output.history import Record
from shapeopt.preconditioners.base import Operator
from shapeopt.problem.problem import Problem
from shapeopt.reduced.discrete import Meshes


@dataclass(frozen=True)
class Result:
    """The last accepted design. A run that fails goes back to its best feasible one.

    Attributes:
        converged: Whether it is an optimum that meets the constraints.
        reason: Why the run ended.
        iterations: The number of steps taken, on all meshes together.
        state_solves: Every evaluation of the cost, line-search trials included.
        work: The same count, with each solve weighted by its mesh's vertices over the last mesh's.
        multipliers: For each constraint c, λ in the Lagrangian J + λc. Raising its bound by δ
            changes the optimal cost by −λδ.
        error_estimate: With refinement, the estimated discretisation error of `cost`.
        parameters: With a parametric design, its values.
        hessian_products: How many products with the Hessian were taken.
        mesh: The mesh at the final shape, or the list of them.
        problem: The problem on that mesh, with its states solved.
        history: A record of each accepted design and each new mesh.
        preconditioner: As last built. Print it to see its levels.
        contacts: Where the shape wants to pinch off or close, and is held.
    """

    cost: float
    converged: bool
    reason: str
    iterations: int
    state_solves: int
    work: float
    multipliers: dict[str, float]
    error_estimate: float | None
    hessian_products: int = field(repr=False)
    parameters: Floats | None = field(repr=False)
    mesh: Meshes = field(repr=False)
    problem: Problem = field(repr=False)
    history: list[Record] = field(repr=False)
    preconditioner: Operator = field(repr=False)
    contacts: list[Contact] = field(default_factory=list, repr=False)
