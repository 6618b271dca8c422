"""Impedance tomography: find an inclusion from potentials measured on the outer boundary.

Three current patterns are applied to a square with conductivity 10 in the inclusion and 1 outside.
The measurements come from a disc, and the search starts from a square (Blauth, SIAM J. Optim.
31(3), 2021).
"""

from firedrake import *

import shapeopt as so

OUTSIDE, INCLUSION = 1, 2
SIDES = (1, 2, 3, 4)
INFLOWS = [(3, 4), (3, 2), (3, 1)]


def experiments(mesh):
    conductivity = {OUTSIDE: Constant(1), INCLUSION: Constant(10)}
    return [
        so.models.Poisson(
            mesh,
            conductivity=conductivity,
            neumann={side: 1 if side in inflow else -1 for side in SIDES},
        )
        for inflow in INFLOWS
    ]


def measure(mesh):
    """The potentials on `mesh`, with zero mean on the boundary."""
    potentials = [state.solve() for state in experiments(mesh)]
    return [u.assign(u - assemble(u * ds) / 4) for u in potentials]


def tomography(measurements):
    """A `build` function. Each experiment's misfit is scaled to be 1 on the first shape."""
    scales = []

    def build(mesh):
        states, misfits = experiments(mesh), []
        for state, data in zip(states, measurements, strict=True):
            # The second term takes the potential's mean on the boundary out of the first.
            u = state.solution
            misfits.append(so.Tracking(u, data, ds) - so.Integral(u * ds) ** 2 / 4)
        if not scales:
            for state, misfit in zip(states, misfits, strict=True):
                state.solve()
                scales.append(misfit.value())
        cost = sum((misfits[k] / scales[k]).named(f"pattern {k + 1}") for k in range(3))
        return so.Problem(states, cost, free=so.Interface(OUTSIDE, INCLUSION))

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--target", metavar="FILE", help="the mesh that gives the measurements")
    options = case.parse()
    if options.target:
        target = so.read_mesh(options.target)
    else:
        target = so.generate_mesh("inclusion", size=case.size(0.015), round=1)
    case.optimize(tomography(measure(target)), case.mesh("inclusion", 0.015))
