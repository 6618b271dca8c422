"""Costs of your own: the cross-section that best resists torsion.

Maximise the torsional rigidity over the area squared, from a 2:1 rectangle. The answer is a disc,
with 1/(8 pi). The same cost is written in three ways; docs/costs.md walks through them.
"""

from firedrake import *

import shapeopt as so


def by_arithmetic(mesh, state):
    rigidity = so.Integral(state.solution * dx, name="rigidity")
    return -rigidity / so.volume(mesh) ** 2


def by_tape(mesh, state):
    return so.Taped(lambda: -assemble(state.solution * dx) / assemble(1 * dx(mesh)) ** 2)


class Efficiency(so.Functional):
    def __init__(self, mesh, state):
        self.rigidity, self.area = so.Integral(state.solution * dx), so.volume(mesh)

    def value(self):
        return -self.rigidity.value() / self.area.value() ** 2

    def derivative(self, variable):
        rigidity, area = self.rigidity.value(), self.area.value()
        linearised = -self.rigidity / area**2 + 2 * rigidity / area**3 * self.area
        return linearised.derivative(variable)


COSTS = {"arithmetic": by_arithmetic, "taped": by_tape, "class": Efficiency}


def torsion(cost=by_arithmetic):
    def build(mesh):
        state = so.models.Poisson(mesh, source=1, dirichlet={"on_boundary": 0})
        return so.Problem(state, cost(mesh, state), free="on_boundary")

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--cost", choices=list(COSTS), default="arithmetic")
    options = case.parse()
    result = case.optimize(torsion(COSTS[options.cost]), case.mesh("rectangle", 0.03, width=2))
    case.say(
        f"rigidity over area squared: {-result.cost:.6f}, against {1 / (8 * pi):.6f} for a disc"
    )
