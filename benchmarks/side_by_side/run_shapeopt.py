"""One measured run of shapeopt on its default settings. compare.py starts it."""

import problems_3d
from meter import Job, Meter

import shapeopt as so
from cases import eit, pipe, poisson, stokes_obstacle

# Importing by name keeps these off the clock, as `so` would load them on first use.
from shapeopt import Refinement, models, optimize  # noqa: F401

BUILDS = {
    "poisson": lambda mesh: poisson.poisson,
    "eit": lambda mesh, target: eit.tomography(eit.measure(target)),
    "stokes": stokes_obstacle.penalised,
    "pipe": lambda mesh: pipe.pipe(penalised_volume=so.volume(mesh).value()),
    "stokes-3d": problems_3d.sphere,
    "lug-3d": problems_3d.lug,
}


def refinement(job: Job):
    if job.coarse_start:
        return so.CoarseStart()
    return Refinement(job.levels) if job.levels else None


if __name__ == "__main__":
    meter = Meter()
    job = meter.job
    meshes = [so.read_mesh(path) for path in job.meshes]
    refine = refinement(job)
    meter.start()
    result = optimize(
        BUILDS[job.problem](*meshes),
        meshes[0],
        refine=refine,
        max_iterations=job.max_iterations,
        callback=lambda step: meter.record(lambda: step.cost, step.state_solves, step.vertices),
        quiet=True,
    )
    meter.save(reason=result.reason, last_cost=result.cost)
