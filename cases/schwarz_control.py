"""Boundary control with a Schwarz solver: a coarse start against a fine one.

Section 3.4 and figure 2 of the paper on consistent approximations. Minimise the integral of
(u - 1)^2 over a small disc, where u - div grad u is 1 in a disc around that one, and the control is
the flux of u on a hole. The domain is a disc and a rectangle that overlap, each with its own mesh.

The paper's hole touches the boundary, so here its radius is 0.3 instead of 0.4. A small cost on the
control, which the paper leaves out, makes the optimum exist.
"""

import time

from firedrake import *
from matplotlib.figure import Figure

import shapeopt as so

PRICE = 1e-6


def subdomain(mesh, source, control):
    """The equation on one mesh, which may have the source, the control, or both."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V, name="u"), TestFunction(V)
    residual = (u * v + inner(grad(u), grad(v))) * dx
    if source:
        residual -= v * dx(so.tag(mesh, ["ring", "observed"]))
    if control is not None:
        residual -= control * v * ds(so.tag(mesh, "hole"))
    return so.State(residual, u)


def controlled(**schwarz):
    """A `build` function for the two meshes, or for one mesh of their union."""

    def build(meshes):
        disc, rectangle = meshes if isinstance(meshes, list) else (meshes, meshes)
        flux = Function(FunctionSpace(rectangle, "CG", 1), name="flux")
        if disc is rectangle:
            state = left = subdomain(disc, True, flux)
        else:
            left, right = subdomain(disc, True, None), subdomain(rectangle, False, flux)
            state = so.Schwarz([left, right], ["interface", "interface"], **schwarz)
        misfit = so.Integral((left.solution - 1) ** 2 * dx(so.tag(disc, "observed")), name="misfit")
        effort = so.Integral(flux**2 * ds(so.tag(rectangle, "hole")))
        return so.Problem(state, misfit + PRICE * effort, free="hole", control=flux)

    return build


def meshes(size):
    """They do not match."""
    return [so.generate_mesh("keyhole", size=size * f, part=k) for k, f in ((1, 1), (2, 0.83))]


if __name__ == "__main__":
    case = so.Case(__doc__)
    case.add_argument("--additive", action="store_true")
    options = case.parse()
    levels = options.refine if options.refine is not None else 1 if options.quick else 4
    size, options.refine = options.size or 0.12, None
    left, right = Figure((10, 4), layout="constrained").subplots(1, 2)
    for name, start, refine in (
        ("coarse", size, so.Refinement(levels)),
        ("fine", size / 2**levels, None),
    ):
        given, build = meshes(start), controlled(additive=options.additive)
        started = time.perf_counter()
        result = case.optimize(build, given, part=name, refine=refine, preconditioner=so.BPX(0))
        seconds, sweeps = time.perf_counter() - started, result.problem.state.sweeps
        case.say(
            f"{name} start: {seconds:.1f} s, work {result.work:.1f}, {sweeps} sweeps at the end"
        )
        left.semilogy([record.cost for record in result.history], ".-", label=f"{name} start")
        right.semilogy([record.gradient_norm for record in result.history], ".-")
    left.set(xlabel="step", ylabel="cost")
    right.set(xlabel="step", ylabel="relative gradient norm")
    if COMM_WORLD.rank == 0:
        left.legend()
        left.figure.savefig(options.output / "figure2.png")
