"""The interface of optimisation methods, and what they remember between steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from shapeopt.arrays import Floats
from shapeopt.optimizers.objective import Objective, Point


@dataclass
class Memory:
    """A method's whole state, kept as plain data so that it can move to another mesh or a file."""

    directions: dict[str, list[Floats]] = field(default_factory=dict)
    derivatives: dict[str, list[Floats]] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)

    def mapped(
        self, direction: Callable[[Floats], Floats], derivative: Callable[[Floats], Floats]
    ) -> "Memory":
        return Memory(
            {name: [direction(v) for v in vectors] for name, vectors in self.directions.items()},
            {name: [derivative(v) for v in vectors] for name, vectors in self.derivatives.items()},
            dict(self.numbers),
        )

    def forget_steps(self) -> None:
        """Drop the remembered steps, and keep their scale."""
        self.directions.pop("s", None)
        self.derivatives.pop("y", None)

    def clear(self) -> None:
        self.directions, self.derivatives, self.numbers = {}, {}, {}

    def __bool__(self) -> bool:
        return bool(self.directions or self.derivatives or self.numbers)


class Method(ABC):
    """A way to take one step."""

    # Whether it differentiates the gradient, which magnifies the solvers' errors.
    needs_exact_gradients = False

    @abstractmethod
    def step(self, objective: Objective, point: Point, memory: Memory) -> Point:
        """Return the next accepted point and update `memory`, or raise `NoProgress`."""
