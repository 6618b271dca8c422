"""What refining inside the run saves, and how good its error estimate is."""

import numpy as np
from measuring import header, row, timed

import shapeopt as so
from cases import bernoulli, custom_cost, poisson, schwarz_control, stokes_obstacle
from shapeopt.mesh.skeleton import Skeleton
from shapeopt.mesh.topology import Topology, vertex_count
from shapeopt.problem.measures import as_list


def convergence():
    mesh = so.generate_mesh("annulus", size=0.047)
    result = so.optimize(bernoulli.bernoulli, mesh, refine=so.Refinement(4), quiet=True)
    header("vertices", "solves so far", "error in the cost")
    for record in {record.level: record for record in result.history}.values():
        row(record.vertices, record.state_solves, f"{record.cost - bernoulli.exact(2)[1]:.2e}")
    skeleton = Skeleton(Topology(result.mesh))
    radii = np.linalg.norm(skeleton.points[skeleton.vertices_of(skeleton.select("outer"))], axis=1)
    print(f"\nwork {result.work:.2f}; the radius varies by {np.ptp(radii):.1e}")


def estimates():
    header("problem", "refinement", "vertices", "estimated error", "true error")
    problems = [
        ("Bernoulli 2D", bernoulli.bernoulli, "annulus", 0.06, bernoulli.exact(2)[1], 5e-5),
        ("Bernoulli 3D", bernoulli.bernoulli, "shell", 0.08, bernoulli.exact(3)[1], 0.06),
        ("torsion", custom_cost.torsion(), "rectangle", 0.12, -1 / (8 * np.pi), 1e-5),
    ]
    for name, build, recipe, size, exact, tolerance in problems:
        for local in (False, True):
            refine = so.Refinement(tolerance=tolerance, local=local, max_vertices=150_000)
            result = so.optimize(
                build, so.generate_mesh(recipe, size=size), refine=refine, quiet=True
            )
            errors = (f"{error:.1e}" for error in (result.error_estimate, abs(result.cost - exact)))
            row(name, "local" if local else "uniform", result.history[-1].vertices, *errors)


def saving(name, build, generate, size, levels, **options):
    """The fine start is timed until its cost is as low, within 1e-4 of the whole decrease."""
    coarse = generate(size)
    so.optimize(build, coarse, refine=so.Refinement(1), quiet=True, **options)
    refine = so.Refinement(levels)
    result, seconds = timed(
        lambda: so.optimize(build, coarse, refine=refine, quiet=True, **options)
    )
    goal = result.cost + 1e-4 * (result.history[0].cost - result.cost)
    # Gmsh makes fewer vertices than splitting does, so its cell size is corrected to match.
    made = sum(map(vertex_count, as_list(generate(size / 2**levels))))
    matched = size / 2**levels * np.sqrt(made / result.history[-1].vertices)
    fine, meshing_seconds = timed(lambda: generate(matched))
    plain, plain_seconds = timed(
        lambda: so.optimize(build, fine, quiet=True, callback=lambda r: r.cost <= goal, **options)
    )
    sizes = f"{result.history[-1].vertices} / {plain.history[-1].vertices}"
    costs = f"{result.cost:.7g} / {plain.cost:.7g}"
    row(
        name,
        sizes,
        costs,
        f"{result.work:.1f} / {plain.state_solves}",
        f"{plain_seconds / seconds:.1f}",
        f"{(plain_seconds + meshing_seconds) / seconds:.1f}",
    )


def obstacle(mesh):
    """Both starts hold the true disc's area and centre. `Keep` would hold each one's polygon's."""
    state, area = stokes_obstacle.flow(mesh), 36 - np.pi / 4
    held = zip((so.volume(mesh), *so.barycentre(mesh)), (area, 54 / area, 0), strict=True)
    constraints = [so.Constraint(functional, value, value) for functional, value in held]
    return so.Problem(state, state.dissipation, stokes_obstacle.OBSTACLE, constraints=constraints)


def recipe(name, **numbers):
    return lambda size: so.generate_mesh(name, size=size, **numbers)


if __name__ == "__main__":
    convergence()
    estimates()
    header("coarse start / fine start", "vertices", "cost", "work", "times faster", "with meshing")
    saving("Poisson", poisson.poisson, recipe("disc"), 0.094, 4)
    saving("Stokes obstacle", obstacle, recipe("obstacle", grading=3.3), 0.1, 4)
    saving(
        "Schwarz control",
        schwarz_control.controlled(),
        schwarz_control.meshes,
        0.12,
        4,
        preconditioner=so.BPX(0),
    )
