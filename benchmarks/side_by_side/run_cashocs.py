"""One measured run of cashocs, in its own environment. compare.py starts it."""

from functools import reduce

import cashocs
import fenics
import numpy as np
import peer_problems
import peer_problems_3d
from meter import Meter

PROBLEMS = peer_problems.PROBLEMS | peer_problems_3d.PROBLEMS
COMMON_SETTINGS = {
    "OptimizationRoutine": {"algorithm": "lbfgs", "rtol": 5e-4, "soft_exit": True},
    "AlgoLBFGS": {"bfgs_memory_size": 5},
    "Output": {"save_results": False},
}


class Stop(Exception):
    """cashocs' callbacks have no other way to end a run."""


def read_mesh(path):
    """The mesh in an .npz file, with its facet markers and its cell markers."""
    arrays = np.load(path)
    mesh, editor = fenics.Mesh(), fenics.MeshEditor()
    dimension = arrays["points"].shape[1]
    editor.open(mesh, "triangle" if dimension == 2 else "tetrahedron", dimension, dimension)
    editor.init_vertices(len(arrays["points"]))
    editor.init_cells(len(arrays["cells"]))
    for index, point in enumerate(arrays["points"]):
        editor.add_vertex(index, point)
    for index, cell in enumerate(arrays["cells"].astype(np.uintp)):
        editor.add_cell(index, cell)
    editor.close()

    facets = fenics.MeshFunction("size_t", mesh, dimension - 1, 0)
    regions = fenics.MeshFunction("size_t", mesh, dimension, 0)
    regions.array()[:] = arrays["cell_tags"]
    mesh.init(0, dimension - 1)
    facets_at = mesh.topology()(0, dimension - 1)
    for *corners, tag in arrays["tagged_facets"].tolist():
        facets.array()[reduce(np.intersect1d, map(facets_at, corners))] = tag
    # cashocs passes over any tag that is not listed here, as its own mesh reader lists them.
    mesh.physical_groups = {
        kind: {str(tag): tag for tag in np.unique(markers.array()).tolist() if tag}
        for kind, markers in (("ds", facets), ("dx", regions))
    }
    return mesh, facets, regions


def optimise(meter):
    """Run the meter's job, and say why it ended."""
    job = meter.job
    meshes = [read_mesh(path) for path in job.meshes]
    mesh, facets, _ = meshes[0]
    meter.start()
    arguments, settings = PROBLEMS[job.problem](*meshes)
    config = cashocs.io.Config()
    for section, options in (COMMON_SETTINGS | settings).items():
        config[section].update(options)
    problem = cashocs.ShapeOptimizationProblem(boundaries=facets, config=config, **arguments)
    state_solves = 0

    def before_state_solve():
        nonlocal state_solves
        state_solves += 1

    def after_gradient():
        if meter.record(
            problem.reduced_cost_functional.evaluate, state_solves, mesh.num_vertices()
        ):
            raise Stop("the callback asked to stop")
        if job.flat and fenics.MeshQuality.radius_ratio_min_max(mesh)[0] < job.flat:
            raise Stop("a cell has become flat")

    problem.inject_pre_post_callback(before_state_solve, after_gradient)
    try:
        problem.solve(max_iter=job.max_iterations + 1)
    except Stop as stop:
        return str(stop)
    return "converged" if problem.solver.converged else "did not converge"


if __name__ == "__main__":
    fenics.set_log_level(fenics.LogLevel.ERROR)
    cashocs.log.set_log_level(cashocs.log.WARNING)
    meter = Meter()
    meter.save(reason=optimise(meter))
