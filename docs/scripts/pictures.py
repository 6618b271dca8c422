"""Draw the manual's pictures into docs/images: all of them, or those that are named.

The gallery runs the cases, which takes ten minutes; it resumes those that it finds in --runs DIR.
The pictures of the ONERA M6 come from benchmarks/euler_validation.py and
benchmarks/euler_sonic_boom.py instead.
"""

import argparse
import contextlib
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np
from examples import ROOT, follow
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from PIL import Image

import shapeopt as so
from cases.truss import truss
from shapeopt.cli import main
from shapeopt.meshing.gmsh_session import gmsh_session
from shapeopt.output.outline import outline_paths, read_outline

FIRST, LAST = "0.6", "C3"
GALLERY = {
    "bernoulli, 3D": "bernoulli --dimension 3 --size 0.07",
    "poisson": "poisson",
    "tracking": "tracking",
    "eit": "eit",
    "stokes_obstacle": "stokes_obstacle",
    "stokes_obstacle, 3D": "stokes_obstacle --dimension 3 --quick",
    "pipe": "pipe --quick",
    "cantilever": "cantilever",
    "truss": "truss",
    "bridge": "bridge",
    "l_bracket": "l_bracket",
    "split_flow": "split_flow",
    "bracket_3d": "bracket_3d",
    "horn": "horn",
    "least_drag": "least_drag",
    "drum": "drum",
    "tuned_bracket": "tuned_bracket",
    "microstructure": "microstructure",
    "stress_hole": "stress_hole",
    "heat": "heat",
}
# Their fixed boundaries would leave the shape too small to see.
IN_OPEN_SPACE = {"stokes_obstacle", "least_drag", "horn", "stress_hole"}


def save(figure, name):
    """With a palette, which makes the file about a third of the size."""
    figure.savefig(buffer := io.BytesIO(), dpi=100, bbox_inches="tight")
    picture = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(ROOT / "docs/images" / f"{name}.png", optimize=True)


def panels(titles, height):
    figure = Figure(figsize=(9, height), layout="constrained")
    row = figure.subplots(1, len(titles), sharex=True, sharey=True, squeeze=False)[0]
    for axes, title in zip(row, titles, strict=True):
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    return figure, row


def triangles(mesh):
    return *mesh.coordinates.dat.data_ro.T, mesh.coordinates.cell_node_map().values


def draw_cells(axes, mesh):
    axes.triplot(*triangles(mesh), color="0.55", lw=0.4)


def draw_field(axes, mesh, expression, levels):
    values = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(expression).dat.data_ro
    return axes.tricontourf(*triangles(mesh), values, levels, cmap="YlGnBu", extend="max")


def draw_facets(axes, outline, colour, *, free=True, **style):
    segments = outline.points[outline.facets[outline.free == free]]
    axes.add_collection(LineCollection(segments, colors=colour, capstyle="round", **style))
    axes.autoscale_view()


def outlines(folder):
    return [read_outline(path) for path in outline_paths(Path(folder)).values()]


def boundary(mesh, name):
    """The points along a boundary that is in one piece."""
    so.write_boundary(mesh, name, "boundary.dat")
    return np.loadtxt("boundary.dat").T


def first_and_last(names):
    """The mesh and the solved state of a tutorial's first shape, and of its last."""
    (first,) = names["build"](names["mesh"]).states
    first.solve()
    return (names["mesh"], first), (names["result"].mesh, names["result"].problem.states[0])


def structure():
    names = follow("docs/tutorials/structure.md")
    figure, row = panels(["first shape", "last shape"], 3.1)
    for axes, (mesh, beam) in zip(row, first_and_last(names), strict=True):
        colours = draw_field(axes, mesh, beam.von_mises, np.linspace(0, 2.4, 13))
    figure.colorbar(colours, ax=row, label="von Mises stress", shrink=0.8)
    save(figure, "tutorial-structure")

    figure, (axes,) = panels([""], 2.6)
    draw_cells(axes, names["mesh"])
    x, y, _ = triangles(names["mesh"])
    axes.plot([2, 2, 0, np.nan, 0, 2, 2], [0.1, 0.5, 0.5, 0, -0.5, -0.5, -0.1], LAST, lw=3)
    axes.plot(*boundary(names["mesh"], "wall"), "C0", lw=3)
    axes.plot(*boundary(names["mesh"], "load"), "black", lw=3)
    axes.text(x.mean(), y.max() + 0.05, '"sides": free', color=LAST, ha="center")
    axes.text(x.min() - 0.05, 0, '"wall": sliding', color="C0", ha="right", va="center")
    axes.text(x.max() + 0.05, 0, '"load": fixed', va="center")
    save(figure, "tags")


def flow():
    names = follow("docs/tutorials/flow.md")
    figure, row = panels(["first shape", "last shape"], 3.1)
    for axes, (mesh, state) in zip(row, first_and_last(names), strict=True):
        colours = draw_field(axes, mesh, fd.sqrt(state.velocity**2), np.linspace(0, 1.2, 13))
        axes.plot(*boundary(mesh, "obstacle"), LAST)
        axes.set(xlim=(-3, 3), ylim=(-2, 2))
    figure.colorbar(colours, ax=row, label="speed", shrink=0.8)
    save(figure, "tutorial-flow")

    figure, history = Figure(figsize=(6.5, 2.8), layout="constrained"), names["result"].history
    axes = figure.add_subplot(xlabel="state solves", ylabel="dissipation")
    for level in range(history[-1].level + 1):
        records = [record for record in history if record.level == level]
        points = [(record.state_solves, record.cost) for record in records]
        axes.plot(*np.transpose(points), "o-", label=f"{records[0].vertices:,} vertices")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    save(figure, "tutorial-flow-history")


def inverse():
    names = follow("docs/tutorials/inverse.md")
    figure, (left, right) = panels(["the true block", "the search"], 3.8)
    colours = draw_field(left, names["truth"], names["measured"], 12)
    figure.colorbar(colours, ax=left, label="temperature", shrink=0.8, location="left")
    first, *steps, last = outlines("out/block")
    draw_facets(right, last, "black", free=False, lw=1, clip_on=False)
    for step in steps:
        draw_facets(right, step, "0.85", lw=0.8)
    draw_facets(right, first, FIRST, lw=2, label="first guess")
    draw_facets(right, last, LAST, lw=2, label="found")
    right.plot(*boundary(names["truth"], "channel"), "k--", lw=1, label="true")
    right.legend(loc=(0.07, 0.07), frameon=False)
    save(figure, "tutorial-inverse")


def bernoulli(mesh):
    state = so.models.Poisson(mesh, dirichlet={"core": 1, "outer": 0})
    return so.Problem(state, state.energy + 2.4**2 * so.volume(mesh), free="outer")


def refinement():
    mesh = so.generate_mesh("annulus", size=0.1)
    runs = [so.optimize(bernoulli, mesh, refine=so.Refinement(k), quiet=True) for k in (0, 1, 2)]
    figure, row = panels(["start", "first mesh", "refined once", "refined twice"], 2.5)
    for axes, shown in zip(row, [mesh, *(run.mesh for run in runs)], strict=True):
        draw_cells(axes, shown)
        axes.plot(*boundary(shown, "outer"), LAST)
    save(figure, "refinement")


def clover(mesh):
    """The least cost is that of the three-lobed region where the integrand is negative."""
    x, y = fd.SpatialCoordinate(mesh)
    square = x**2 + y**2
    integrand = square - 1 - 0.5 * (x**3 - 3 * x * y**2) / (0.2 + square**1.5)
    return so.Problem(None, integrand * fd.dx(degree=4), "on_boundary")


def design_spaces():
    designs = {
        "BSpline(5)": so.BSpline(5),
        "BSpline(16)": so.BSpline(16),
        "FFD((3, 3))": so.FFD((3, 3)),
        "every vertex": None,
    }
    figure, row = panels(list(designs), 2.6)
    for axes, design in zip(row, designs.values(), strict=True):
        mesh = fd.UnitDiskMesh(4)
        so.optimize(clover, mesh, design=design, output="out/clover", overwrite=True, quiet=True)
        first, *_, last = outlines("out/clover")
        draw_facets(axes, first, FIRST)
        draw_facets(axes, last, LAST, lw=2)
    save(figure, "design-spaces")


def dumbbell(mesh):
    """The integrand is negative on two blobs, so the neck between them wants to pinch off."""
    x, y = fd.SpatialCoordinate(mesh)
    return so.Problem(None, ((x**2 - 0.5) ** 2 + y**2 - 0.18) * fd.dx, "on_boundary")


def contacts():
    mesh = fd.RectangleMesh(36, 12, 1.2, 0.4, originX=-1.2, originY=-0.4)
    result = so.optimize(dumbbell, mesh, quiet=True)
    figure, row = panels(["first shape", "last shape"], 2.1)
    for axes, shown in zip(row, (mesh, result.mesh), strict=True):
        draw_cells(axes, shown)
        axes.plot(*boundary(shown, "on_boundary"), LAST)
    for contact in result.contacts:
        place, arrow = (contact.position[0], 0.27), {"arrowstyle": "->", "shrinkB": 4}
        row[1].annotate(contact.kind, contact.position, place, ha="center", arrowprops=arrow)
    save(figure, "contacts")


def topology():
    mesh = so.generate_mesh("cantilever", size=0.03)
    history = so.optimize(truss, mesh, change_topology=True, output="out/truss", quiet=True).history
    changes = [k for k, record in enumerate(history) if record.event in ("opened", "cut", "merged")]
    rows, shapes = [0, *changes[:2], len(history) - 1], outlines("out/truss")
    figure, row = panels(
        [f"step {history[k].iteration} {history[k].event * (k in changes)}" for k in rows], 1.6
    )
    for axes, k in zip(row, rows, strict=True):
        draw_facets(axes, shapes[k], "black", free=False, lw=1)
        draw_facets(axes, shapes[k], LAST)
    save(figure, "topology")


def cad():
    with gmsh_session():
        occ = gmsh.model.occ
        plates = [(3, occ.addBox(0, 0, 0, *sides)) for sides in ((60, 40, 8), (8, 40, 36))]
        holes = [(3, occ.addCylinder(45, y, 0, 0, 0, 8, 4)) for y in (10, 30)]
        holes.append((3, occ.addCylinder(0, 20, 23, 8, 0, 0, 7)))
        occ.cut(occ.fuse(plates[:1], plates[1:])[0], holes)
        occ.synchronize()
        gmsh.write("bracket.step")
    main(["mesh", "bracket.step", "--plot", "faces.png"])
    picture = Image.open("faces.png").convert("RGB")
    picture.thumbnail((900, 900))
    picture = picture.quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(ROOT / "docs/images/cad-faces.png", optimize=True)


def draw_surfaces(axes, first, last):
    """One above the other."""
    shapes = [outline.points[outline.facets[outline.free]] for outline in (first, last)]
    shapes[0][..., 2] += (
        shapes[1][..., 2].max() - shapes[0][..., 2].min() + 0.12 * np.ptp(shapes[1][..., 2])
    )
    for facets, colour in zip(shapes, ("0.85", "#e9857b"), strict=True):
        style = {"facecolors": colour, "edgecolors": "0.2", "lw": 0.15, "shade": True}
        axes.add_collection3d(Poly3DCollection(facets, **style))
    points = np.concatenate(shapes).reshape(-1, 3)
    x, y, z = np.transpose([points.min(axis=0), points.max(axis=0)])
    axes.set(xlim=x, ylim=y, zlim=z)
    axes.set_box_aspect(np.ptp(points, axis=0), zoom=1.15)
    axes.set_proj_type("ortho")
    axes.view_init(elev=12, azim=-70)


def gallery(runs):
    rows = -(-len(GALLERY) // 4)
    figure = Figure(figsize=(12, 2.7 * rows), layout="constrained")
    for number, (title, command) in enumerate(GALLERY.items(), 1):
        folder = Path(runs) / title.replace(", ", "-")
        arguments = ["-m", "shapeopt", "run", *command.split(), "--output", folder, "--resume"]
        subprocess.run([sys.executable, *arguments], check=True)
        first, *_, last = outlines(folder)
        solid = first.points.shape[1] == 3
        axes = figure.add_subplot(rows, 4, number, projection="3d" if solid else None)
        axes.set_title(title, y=1, pad=24 if solid else 10)
        axes.set_axis_off()
        if solid:
            draw_surfaces(axes, first, last)
            continue
        if title not in IN_OPEN_SPACE:
            draw_facets(axes, last, "black", free=False, lw=1)
        draw_facets(axes, first, FIRST)
        draw_facets(axes, last, LAST, lw=2)
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.1)
    save(figure, "gallery")


if __name__ == "__main__":
    drawings = (
        structure,
        flow,
        inverse,
        refinement,
        design_spaces,
        contacts,
        topology,
        cad,
        gallery,
    )
    by_name = {drawing.__name__: drawing for drawing in drawings}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(by_name))
    parser.add_argument("--runs", default="out/gallery", type=os.path.abspath, metavar="DIR")
    options = parser.parse_args()
    chosen = options.names or list(by_name)
    if unknown := set(chosen) - set(by_name):
        parser.error(f"there is no picture {unknown.pop()!r}; choose from {', '.join(by_name)}")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in chosen:
            by_name[name](*[options.runs] * (name == "gallery"))
