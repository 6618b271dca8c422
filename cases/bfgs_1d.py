"""BFGS needs a preconditioner too (Courty and Dervieux, section 5 and figure 2).

Minimise half the integral of u'^2 - f u over (0, 1) with u = 0 at both ends, on 32 and on 256
unknowns, with and without BPX of order 2. The paper gives no f; here it is 1.
"""

from firedrake import *
from matplotlib.figure import Figure

import shapeopt as so


def energy(mesh):
    u = Function(FunctionSpace(mesh, "CG", 1), name="u")
    cost = 0.5 * (u.dx(0) ** 2 - u) * dx
    return so.Problem(None, cost, free=None, control=u, fixed="on_boundary")


if __name__ == "__main__":
    case = so.Case(__doc__)
    options = case.parse()
    axes = Figure(layout="constrained").add_subplot(xlabel="iteration", ylabel="gradient norm")
    for unknowns in (32, 64 if options.quick else 256):
        for order in (0, 2):
            result = case.optimize(
                energy,
                UnitIntervalMesh(unknowns + 1),
                part=f"m{unknowns}-order{order}",
                method="bfgs",
                preconditioner=so.BPX(order),
                rtol=1e-6,
                max_iterations=1000,
                quiet=True,
            )
            label = f"m = {unknowns}, {'preconditioned' if order else 'plain'}"
            case.say(f"{label}: {result.iterations} iterations")
            axes.semilogy([record.gradient_norm for record in result.history], label=label)
    if COMM_WORLD.rank == 0:
        axes.legend()
        axes.figure.savefig(options.output / "figure2.png")
    case.say(f"Results are in {options.output}")
