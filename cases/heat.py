"""A time-dependent cost through pyadjoint: the plate that keeps the most heat.

A source moves across a plate whose rim is held at zero. Maximise the heat in the plate, summed over
time, at fixed area.
"""

from firedrake import *

import shapeopt as so


def heat(steps=10):
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, last, v = Function(V, name="u"), Function(V), TestFunction(V)
        t, dt = Constant(0), 1 / steps
        x, y = SpatialCoordinate(mesh)
        source = exp(-2 * ((x - 1.2 * (t - 0.5)) ** 2 + y**2))
        residual = ((u - last) / dt * v + inner(grad(u), grad(v)) - source * v) * dx(degree=4)
        problem = NonlinearVariationalProblem(residual, u, DirichletBC(V, 0, "on_boundary"))
        solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "ksponly"})

        def stored_heat():
            u.zero()
            total = 0
            for step in range(1, steps + 1):
                t.assign(step * dt)
                last.assign(u)
                solver.solve()
                total += dt * assemble(u * dx)
            return total

        area = so.Keep(so.volume(mesh), name="area")
        return so.Problem(None, -so.Taped(stored_heat), free="on_boundary", constraints=[area])

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--steps", type=int, default=10, help="the number of time steps")
    options = case.parse()
    case.optimize(heat(options.steps), case.mesh("disc", 0.06))
