"""The acoustic horn that reflects least over a band of frequencies.

A plane wave runs down a duct and leaves through a horn, whose flare moves to minimise the mean
share of the power that comes back. The problem follows Bängtsson, Noreland and Berggren.
"""

import numpy as np

import shapeopt as so

SPEED_OF_SOUND, FAR = 345, 1.5


def horn(frequencies, axisymmetric=None):
    def build(mesh):
        ends = {"inlet": {"inlet": 1}, "absorbing": "far", "radius": FAR}
        waves = [
            so.models.Helmholtz(mesh, k, **ends, axisymmetric=axisymmetric)
            for k in 2 * np.pi * np.array(frequencies) / SPEED_OF_SOUND
        ]
        for wave, frequency in zip(waves, frequencies, strict=True):
            wave.solution.rename(f"pressure_{frequency:.0f}Hz")
        return so.Problem(waves, sum(wave.reflection() for wave in waves) / len(waves), "flare")

    return build


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--band", type=float, nargs=2, default=(350, 750), help="its ends, in Hz")
    case.add_argument("--frequencies", type=int, default=9, help="how many to take from the band")
    case.add_argument("--round", action="store_true", help="revolve the horn around its axis")
    options = case.parse()
    band = np.linspace(*options.band, options.frequencies)
    case.optimize(horn(band, "x" if options.round else None), case.mesh("horn", 0.02))
