"""A bracket from a STEP file to an STL file: the stiffest at 45% of its weight, for two loads.

The case draws a block, in millimetres, with four bolt holes and a pin hole, which all stay. The pin
is pulled up in one load case, and sideways in the other. No wall may be thinner than 5 mm.
"""

import tempfile
from pathlib import Path

import gmsh
from firedrake import COMM_WORLD

import shapeopt as so

THICKNESS = 5
BOLTS = [(x, y) for x in (-38, 38) for y in (-15, 15)]


def draw(path):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    base, tower = occ.addBox(-50, -27, 0, 100, 54, 10), occ.addBox(-27, -15, 10, 54, 30, 42)
    holes = [occ.addCylinder(x, y, 0, 0, 0, 10, 5) for x, y in BOLTS]
    holes.append(occ.addCylinder(0, -15, 38, 0, 30, 0, 6))
    occ.cut(occ.fuse([(3, base)], [(3, tower)])[0], [(3, hole) for hole in holes])
    occ.synchronize()
    gmsh.write(str(path))
    gmsh.finalize()


def tagged(mesh):
    def on_bolt(p):
        return any((p[0] - x) ** 2 + (p[1] - y) ** 2 < 5.01**2 for x, y in BOLTS)

    def on_pin(p):
        return p[0] ** 2 + (p[2] - 38) ** 2 < 6.01**2

    return so.add_tag(so.add_tag(mesh, "bolts", on_bolt), "pin", on_pin)


def bracket(mesh, space, volume):
    loads = [
        so.models.Elasticity(mesh, "bolts", traction={"pin": pull}, young=7e4, degree=1)
        for pull in [(0, 0, 10), (6, 0, 0)]
    ]
    limits = [
        so.Constraint(so.volume(mesh), upper=volume),
        so.Inside(space),
        so.MinThickness(THICKNESS),
    ]
    cost = loads[0].compliance.named("up") + loads[1].compliance.named("sideways")
    return so.Problem(loads, cost, "on_boundary", fixed=["bolts", "pin"], constraints=limits)


if __name__ == "__main__":
    case = so.Case(__doc__)
    options = case.parse()
    with tempfile.TemporaryDirectory() as folder:
        part = COMM_WORLD.bcast(Path(folder) / "bracket.step")
        if COMM_WORLD.rank == 0:
            draw(part)
        block = tagged(case.mesh(part, 3.5))
    volume = 0.45 * so.volume(block).value()
    result = case.optimize(lambda mesh: bracket(mesh, block, volume), block, change_topology=True)
    so.write_boundary(result.mesh, "on_boundary", options.output / "bracket.stl")
