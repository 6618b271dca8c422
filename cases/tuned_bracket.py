"""The stiffest bracket of a given volume whose lowest natural frequency is above a limit.

The bracket hangs from its top and is pulled down at the end of its arm. Without the limit, which
--frequency 0 shows, it sways more slowly than is allowed.
"""

import shapeopt as so

FREQUENCY = 0.07


def tuned_bracket(mesh, frequency=FREQUENCY):
    part = so.models.Elasticity(mesh, clamped="top", traction={"load": (0, -1)}, density=1)
    vibration = part.vibration()
    limits = [
        so.Constraint(vibration.frequencies[0], lower=frequency),
        so.Constraint(so.volume(mesh), upper=0.45),
        so.InsideBox((0, 0), (1, 1)),
    ]
    return so.Problem([part, vibration], part.compliance, free="sides", constraints=limits)


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--frequency", type=float, default=FREQUENCY, help="the least frequency")
    options = case.parse()
    case.optimize(lambda mesh: tuned_bracket(mesh, options.frequency), case.mesh("bracket", 0.025))
