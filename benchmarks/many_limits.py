"""The share of an iteration that pointwise limits take, with over 10,000 vertices against them.

A heated slab would be warmer if it were thicker, so its faces press on the design space, while its
edges round off. The state is Poisson's equation in P1, which makes the rest of a step cheap.
A bent slab, in P1 elasticity, would be stiffer if it were thicker.
"""

import time
from contextlib import contextmanager
from functools import wraps

import numpy as np
from firedrake import BoxMesh, dx
from measuring import header, row

import shapeopt as so
from shapeopt.optimizers.projection import Projector
from shapeopt.reduced import pressure
from shapeopt.reduced.constraints import ConstraintSet

CELLS, HEIGHT, STEPS = 76, 0.08, 6
LOW, HIGH = np.zeros(3), np.array([1, 1, HEIGHT])
TIMED = {
    Projector: ["project"],
    ConstraintSet: ["values", "jacobian", "onto_zones", "obstacles"],
    pressure: ["_limited"],
}


@contextmanager
def stopwatch(spent):
    """Adds the time in the functions above to `spent`. That includes the volume's own row."""

    def timed(function):
        @wraps(function)
        def call(*arguments, **options):
            started = time.process_time()
            try:
                return function(*arguments, **options)
            finally:
                spent.append(time.process_time() - started)

        return call

    given = [
        (owner, name, getattr(owner, name)) for owner, names in TIMED.items() for name in names
    ]
    for owner, name, function in given:
        setattr(owner, name, timed(function))
    yield
    for owner, name, function in given:
        setattr(owner, name, function)


def heated(mesh):
    slab = so.models.Poisson(mesh, 1, dirichlet={"on_boundary": 0})
    return slab, -slab.solution * dx, "on_boundary"


def bent(mesh):
    slab = so.models.Elasticity(mesh, 1, traction={2: (0, 0, -1)}, degree=1)
    return slab, slab.compliance, [3, 4, 5, 6]


def measure(name, limit, physics=heated):
    def build(mesh):
        volume = so.Constraint(so.volume(mesh), upper=0.995 * HEIGHT)
        return so.Problem(*physics(mesh), constraints=[volume, limit])

    def note(record):
        marks.append((time.process_time(), sum(spent)))

    spent, marks, mesh = [], [], BoxMesh(CELLS, CELLS, 6, 1, 1, HEIGHT)
    with stopwatch(spent):
        result = so.optimize(
            build, mesh, max_iterations=STEPS, remesh=False, callback=note, quiet=True
        )
    whole, limits = (np.subtract(marks[-1], marks[1]) / (len(marks) - 2)).tolist()
    heights = result.mesh.coordinates.dat.data_ro[:, 2]
    touching = mesh.comm.allreduce(int((np.minimum(heights, HEIGHT - heights) < 1e-9).sum()))
    row(
        physics.__name__,
        name,
        f"{touching:,}",
        f"{whole:.2f}",
        f"{limits:.2f}",
        f"{limits / whole:.0%}",
    )


def slab_distance(points):
    return np.maximum(LOW - points, points - HIGH).max(axis=1)


if __name__ == "__main__":
    header("slab", "limit", "vertices on it", "seconds a step", "of them in limits", "share")
    measure("`InsideBox`", so.InsideBox(LOW, HIGH))
    measure("`Inside(mesh)`", so.Inside(BoxMesh(8, 8, 1, *HIGH)))
    measure("`Inside(function)`", so.Inside(slab_distance))
    measure("`Inside(mesh)`", so.Inside(BoxMesh(8, 8, 1, *HIGH)), bent)
