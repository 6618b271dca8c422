"""Random starts of problems whose optimum is known. Each is a function of a random generator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake import *

import shapeopt as so
from benchmarks.robustness.drawing import meshed, outline


@dataclass(frozen=True)
class Start:
    """`error` gives a result's distance from the optimum, which is to be below `tolerance`.

    `contacts` is the number of places at which the optimum is held.
    """

    build: Callable
    mesh: object
    error: Callable
    tolerance: float
    contacts: int = 0


def above(least):
    return lambda result: (result.cost - least) / abs(least)


def round_corners(random, share=1.0):
    """Corners at random angles and distances: all round the origin, or over a share of a turn."""
    count = random.integers(4, 12) if share == 1 else random.integers(2, 6)
    angles = np.arange(count) + random.uniform(-0.38, 0.38, count)
    if share < 1:
        angles[[0, -1]] = 0, count - 1
    angles *= 2 * np.pi * share / (count - (share < 1))
    radii = random.uniform(0.35, 1, count)
    corners = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return (corners * [random.uniform(1, 2), 1]).round(9)


def star_corners(random):
    count = 2 * random.integers(3, 8)
    angles = (np.arange(count) + random.uniform(-0.2, 0.2, count)) * 2 * np.pi / count
    radii = np.where(
        np.arange(count) % 2, random.uniform(0.4, 0.6), random.uniform(0.8, 1.2, count)
    )
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def on_planes(low, high):
    return "planes" if ((low == 0) & (high == 0)).any() else "rim"


def torsion(mesh, share=1.0):
    """The ball has the largest integral of u with -div grad u = 1 (Saint-Venant)."""
    dimension, volume = mesh.geometric_dimension, so.volume(mesh).value()
    radius = (volume / share / (pi if dimension == 2 else 4 * pi / 3)) ** (1 / dimension)

    def build(mesh):
        state = so.models.Poisson(mesh, 1, dirichlet={"rim": 0})
        sliding, kept = "planes" if share < 1 else (), [so.Keep(so.volume(mesh))]
        return so.Problem(state, -state.solution * dx, "rim", sliding=sliding, constraints=kept)

    least = -volume * radius**2 / (dimension * (dimension + 2))
    return Start(build, mesh, above(least), 0.003 if dimension == 2 else 0.04)


def polygon(random):
    corners = round_corners(random)
    return torsion(meshed(lambda occ: outline(occ, corners), lambda *_: "rim", lambda _: 0.04))


def star(random):
    corners = star_corners(random)
    return torsion(meshed(lambda occ: outline(occ, corners), lambda *_: "rim", lambda _: 0.04))


def graded(random):
    """The cells grow fourfold away from one corner."""
    corners = round_corners(random)

    def size(x):
        return min(0.012 + 0.05 * np.linalg.norm(x - corners[0]), 0.048)

    return torsion(meshed(lambda occ: outline(occ, corners), lambda *_: "rim", size))


def sector(random):
    """A half or a quarter, between symmetry planes."""
    share = random.choice([0.25, 0.5])
    corners = round_corners(random, share)
    while share == 0.5 and len(corners) < 4:
        corners = round_corners(random, share)
    corners = [(0, 0), *corners]
    return torsion(meshed(lambda occ: outline(occ, corners), on_planes, lambda _: 0.03), share)


def any_corners(random):
    return (round_corners if random.random() < 0.5 else star_corners)(random)


def condenser(random):
    """Bernoulli's problem round a core of radius 0.2, whose answer has radius 0.7."""
    corners, flux = 1.3 * any_corners(random), 1 / np.log(0.7 / 0.2)
    sides = np.roll(corners, 1, axis=0) - corners
    heights = np.abs(np.linalg.det(np.stack([corners, sides], 1))) / np.linalg.norm(sides, axis=1)
    if heights.min() < 0.25:
        return condenser(random)

    def draw(occ):
        occ.cut([(2, outline(occ, corners))], [(2, occ.addDisk(0, 0, 0, 0.2, 0.2))])

    def name(low, high):
        return "core" if np.allclose([-low, high], 0.2, atol=1e-3) else "rim"

    def build(mesh):
        state = so.models.Poisson(mesh, dirichlet={"core": 1, "rim": 0})
        return so.Problem(state, (grad(state.solution) ** 2 + (flux / 0.7) ** 2) * dx, "rim")

    least = 2 * pi * flux + (flux / 0.7) ** 2 * pi * (0.7**2 - 0.2**2)
    return Start(build, meshed(draw, name, lambda _: 0.04), above(least), 0.003)


def level_set(random):
    """The integral of a function is least over the ellipse where that is negative."""
    corners, (a, b) = any_corners(random), random.uniform(0.5, 1.1, 2)
    centre = random.uniform(-0.3, 0.3, 2)

    def build(mesh):
        x, y = SpatialCoordinate(mesh) - Constant(centre)
        return so.Problem(None, ((x / Constant(a)) ** 2 + (y / Constant(b)) ** 2 - 1) * dx, "rim")

    mesh = meshed(lambda occ: outline(occ, corners), lambda *_: "rim", lambda _: 0.05)
    return Start(build, mesh, above(-pi * a * b / 2), 0.003)


def hole(random):
    """A quarter of a sheet under tension. The stiffest hole is an ellipse whose axes are as the
    two loads, and the stress along it is their sum."""
    corners, pull = [(0, 0), *round_corners(random, 0.25)], random.uniform(1, 2)

    def draw(occ):
        occ.cut([(2, occ.addRectangle(0, 0, 0, 12, 12))], [(2, outline(occ, corners))])

    def name(low, high):
        if high.max() < 3:
            return "rim"
        return "right" if low[0] == 12 else "top" if low[1] == 12 else f"plane {high.argmin()}"

    def build(mesh):
        planes, loads = ["plane 0", "plane 1"], {"right": (pull, 0), "top": (0, 1)}
        sheet = so.models.Elasticity(mesh, traction=loads, symmetry=planes, degree=2)
        kept = [so.Keep(so.volume(mesh))]
        return so.Problem(sheet, sheet.compliance, "rim", sliding=planes, constraints=kept)

    def error(result):
        rim = ds(so.tag(result.mesh, "rim"), domain=result.mesh, degree=4)
        misfit = (result.problem.state.von_mises / (pull + 1) - 1) ** 2
        return sqrt(assemble(misfit * rim) / assemble(1 * rim))

    mesh = meshed(draw, name, lambda x: 0.04 + 0.25 * max(np.linalg.norm(x) - 1.2, 0))
    return Start(build, mesh, error, 0.03)


def plate(random):
    """Round holes in a plate, where material is wanted within an ellipse. They all close up to
    what the cells resolve, while the rim goes on to that ellipse."""
    holes = []
    for x, y, radius in random.uniform(
        [-0.6, -0.3, 0.05], [0.6, 0.3, 0.15], (random.integers(1, 6), 3)
    ):
        if all(np.hypot(x - a, y - b) > radius + r + 0.05 for a, b, r in holes):
            holes.append((x, y, radius))

    def draw(occ):
        discs = [(2, occ.addDisk(x, y, 0, radius, radius)) for x, y, radius in holes]
        occ.cut([(2, occ.addRectangle(-1, -0.55, 0, 2, 1.1))], discs)

    def build(mesh):
        x, y = SpatialCoordinate(mesh)
        return so.Problem(None, (x**2 + (y / 0.7) ** 2 - 1) * dx, "rim")

    return Start(
        build,
        meshed(draw, lambda *_: "rim", lambda _: 0.04),
        above(-pi * 0.35),
        0.002 + 0.001 * len(holes),
        len(holes),
    )


def cut_box(random, share=1.0):
    """A box with one or two of its corners or edges cut out."""
    sides = random.uniform(0.8, 1.5, 3)
    cuts = []
    for _ in range(random.integers(1, 3)):
        depths = random.uniform(0.2, 0.4, 3) * sides
        if random.random() < 0.5:
            depths[random.integers(3)] = 3
        far = (random.random(3) < 0.5) | (share < 1)
        cuts.append([*np.where(far, sides - depths, depths - 5), 5, 5, 5])

    def draw(occ):
        occ.cut([(3, occ.addBox(0, 0, 0, *sides))], [(3, occ.addBox(*cut)) for cut in cuts])

    name, size = (on_planes, 0.12) if share < 1 else (lambda *_: "rim", 0.09)
    return torsion(meshed(draw, name, lambda _: size), share)


def octant(random):
    return cut_box(random, 1 / 8)


KINDS = {
    2: [polygon, star, graded, sector, condenser, level_set, hole, plate],
    3: [cut_box, octant],
}


def start(dimension, seed):
    """The kinds take turns."""
    kind = KINDS[dimension][seed % len(KINDS[dimension])]
    return kind.__name__, kind(np.random.default_rng(seed))


def faults(start, result):
    """What is wrong with the result, in words."""
    error, quality = start.error(result), result.history[-1].quality
    checks = {
        "not converged": result.converged,
        f"{result.state_solves} solves": result.state_solves <= 100,
        f"error {error:.2%}": abs(error) <= start.tolerance,
        f"{len(result.contacts)} contacts": len(result.contacts) == start.contacts,
        f"worst cell {quality:.2f}": quality
        >= (0.2 if start.mesh.geometric_dimension == 2 else 0.1),
    }
    return [fault for fault, right in checks.items() if not right]
