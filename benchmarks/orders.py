"""State solves on the Bernoulli problem, by mesh size, order of BPX and optimiser."""

from measuring import header, row, solves

import shapeopt as so
from cases.bernoulli import bernoulli, exact
from cases.poisson import poisson

ORDERS = (0, 0.5, 1, 1.5, 2)
MOST = 60


def default_settings():
    header("problem", "vertices", "solves", "error in the cost", "worst cell")
    runs = [("annulus", size) for size in (0.038, 0.019, 0.0095, 0.0047)]
    for recipe, size in runs + [("shell", size) for size in (0.08, 0.05, 0.032)]:
        mesh = so.generate_mesh(recipe, size=size)
        result, dimension = so.optimize(bernoulli, mesh, quiet=True), mesh.geometric_dimension
        error, last = result.cost - exact(dimension)[1], result.history[-1]
        row(
            f"Bernoulli {dimension}D",
            last.vertices,
            solves(result),
            f"{error:.1e}",
            f"{last.quality:.2f}",
        )
    for size in (0.022, 0.0055):
        result = so.optimize(poisson, so.generate_mesh("disc", size=size), remesh=False, quiet=True)
        last = result.history[-1]
        row("Poisson", last.vertices, solves(result), "", f"{last.quality:.2f}")


def by_order():
    """Without remeshing, which would hide what a wrong order does to the boundary."""
    header("optimiser", "vertices", *(f"order {order}" for order in ORDERS))
    meshes = [so.generate_mesh("annulus", size=size) for size in (0.038, 0.019, 0.0095)]
    for method in ("lbfgs", "cg", "gradient"):
        for mesh in meshes:
            options = {"method": method, "max_iterations": MOST, "remesh": False, "quiet": True}
            results = [
                so.optimize(bernoulli, mesh, preconditioner=so.BPX(a), **options) for a in ORDERS
            ]
            counts = [result.state_solves if result.converged else "–" for result in results]
            row(method, results[0].history[0].vertices, *counts)


if __name__ == "__main__":
    default_settings()
    by_order()
