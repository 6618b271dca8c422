"""One measured run of shapeopt on its default settings. compare.py starts it."""

from meter import Meter

import shapeopt as so
from cases import eit, pipe, poisson, stokes_obstacle

# Importing by name keeps these off the clock, as `so` would load them on first use.
from shapeopt import Refinement, models, optimize  # noqa: F401

BUILDS = {
    "poisson": lambda mesh: poisson.poisson,
    "eit": lambda mesh, target: eit.tomography(eit.measure(target)),
    "stokes": stokes_obstacle.penalised,
    "pipe": lambda mesh: pipe.pipe(penalised_volume=so.volume(mesh).value()),
}

if __name__ == "__main__":
    meter = Meter()
    job = meter.job
    meshes = [so.read_mesh(path) for path in job.meshes]
    meter.start()
    result = optimize(
        BUILDS[job.problem](*meshes),
        meshes[0],
        refine=Refinement(job.levels) if job.levels else None,
        max_iterations=job.max_iterations,
        callback=lambda step: meter.record(lambda: step.cost, step.state_solves, step.vertices),
        quiet=True,
    )
    meter.save(reason=result.reason)
