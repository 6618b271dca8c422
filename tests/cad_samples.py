"""CAD files for the tests: parts built with OpenCASCADE, and STL files written from arrays."""

import re

import gmsh
import numpy as np

from shapeopt.meshing.gmsh_session import gmsh_session

occ = gmsh.model.occ


def saved(path, build):
    with gmsh_session():
        build()
        occ.synchronize()
        gmsh.write(str(path))
    return path


def cylinder():
    occ.addCylinder(0, 0, 0, 0, 0, 1, 1)


def hollow_box():
    occ.cut([(3, occ.addBox(0, 0, 0, 4, 4, 4))], [(3, occ.addBox(1, 1, 1, 2, 1, 1))])


def rename(path, kind, names):
    """Give the STEP entities of a kind these names in turn, spelt as in the file."""
    names = iter(names)
    text = re.sub(rf"{kind}\(''", lambda _: f"{kind}('{next(names, '')}'", path.read_text())
    path.write_text(text, encoding="utf-8")
    return path


def prism(outline, low=0.0, high=1.0):
    """The triangles of the bottom, the top and the wall, over a convex outline."""
    a, b = (np.insert(np.array(outline, float), 2, z, axis=1) for z in (low, high))
    fan = np.array([(0, k, k + 1) for k in range(1, len(a) - 1)])
    c, d = np.roll(a, -1, axis=0), np.roll(b, -1, axis=0)
    wall = np.concatenate([np.stack([a, c, d], axis=1), np.stack([a, d, b], axis=1)])
    return a[fan[:, ::-1]], b[fan], wall


def cube(low=0.0, high=1.0):
    return np.concatenate(prism([(low, low), (high, low), (high, high), (low, high)], low, high))


def polygon(count):
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


def text_stl(solids):
    lines = []
    for name, triangles in solids.items():
        lines.append(f"solid {name}")
        for corners in triangles:
            vertices = [f"vertex {x:.9e} {y:.9e} {z:.9e}" for x, y, z in corners]
            lines += ["facet normal 0 0 0", "outer loop", *vertices, "endloop", "endfacet"]
        lines.append(f"endsolid {name}")
    return "\n".join(lines).encode()


def binary_stl(triangles):
    records = np.zeros(len(triangles), [("n", "<f4", 3), ("v", "<f4", (3, 3)), ("a", "<u2")])
    records["v"] = triangles
    return b"solid, but binary".ljust(80) + len(triangles).to_bytes(4, "little") + records.tobytes()
