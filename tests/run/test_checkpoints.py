import errno
import os
import shutil
import signal

import numpy as np
import pytest
from firedrake import *
from mpi4py import MPI
from problem.test_gradients import scalar
from reduced.test_constraints import torsion
from reduced.test_obstacles import bar, dumbbell
from run.test_remeshing_runs import travel
from support import ROOT, optimize, recipe

import shapeopt as so
from cases.bernoulli import bernoulli
from cases.stress_hole import stress_hole

kept_area = torsion(lambda area, _: [so.Keep(area)])


def nonlinear(mesh):
    V, u, v = scalar(mesh)
    x, y = SpatialCoordinate(mesh)
    residual = ((1 + u**2) * inner(grad(u), grad(v)) + (u.dx(0) - exp(x)) * v) * dx
    state = so.State(residual, u, DirichletBC(V, 0, "on_boundary"))
    held = [so.Keep(so.volume(mesh)), so.Keep(so.barycentre(mesh))]
    return so.Problem(state, -u * dx, "on_boundary", constraints=held)


def field(mesh):
    u = Function(FunctionSpace(mesh, "CG", 1))
    return so.Problem(None, (grad(u) ** 2 / 2 - u) * dx, None, control=u, fixed="on_boundary")


RUNS = {
    "refined": (kept_area, ("rectangle", 0.15), {"refine": so.Refinement(1)}),
    "cg": (bernoulli, ("annulus", 0.06), {"method": "cg"}),
    "nonlinear": (nonlinear, ("rectangle", 0.15), {"rtol": 1e-2}),
    "field": (field, ("disc", 0.2), {"preconditioner": so.BPX(2), "refine": so.Refinement(1)}),
    "spline": (
        bernoulli,
        ("annulus", 0.06),
        {"design": so.BSpline(12), "refine": so.Refinement(1)},
    ),
    "remeshed": (travel, ("obstacle", 0.15), {"rtol": 0.03}),
    "held": (dumbbell, ("disc", 0.12), {"rtol": 0.003}),
    "order": (stress_hole, ("sheet", 0.25), {"rtol": 0.01}),
}


def course(result):
    return [(r.iteration, r.state_solves, r.vertices, r.event) for r in result.history]


def assert_same_run(resumed, whole):
    assert course(resumed) == course(whole)
    assert [r.cost for r in resumed.history] == pytest.approx(
        [r.cost for r in whole.history], rel=1e-9
    )
    assert resumed.multipliers == pytest.approx(whole.multipliers, rel=1e-6, abs=1e-9)
    assert (resumed.work, resumed.converged) == (whole.work, True)


def with_copies(build, mesh, folder, **options):
    """A whole run, and a copy of its checkpoints as they were at each record."""
    copies = []

    def keep(_):
        copies.append(folder / f"at-{len(copies)}")
        if mesh.comm.rank == 0:
            shutil.copytree(folder / "whole/checkpoint", copies[-1] / "checkpoint")

    return optimize(build, mesh, output=folder / "whole", callback=keep, **options), copies


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    from shapeopt.output.folder import RunFolder

    monkeypatch.setattr(RunFolder, "draw", lambda *_: None)


@pytest.mark.parametrize("name", RUNS)
def test_run_goes_on_exactly_from_anywhere(name, folder):
    build, geometry, options = RUNS[name]
    whole, copies = with_copies(build, recipe(*geometry), folder, **options)
    events = [k for k, record in enumerate(whole.history) if record.event]
    assert events or name in ("cg", "nonlinear")
    for k in {3, len(copies) - 1, *events[-1:], *(k - 1 for k in events[-1:])}:
        resumed = optimize(build, recipe(*geometry), output=copies[k], resume=True, **options)
        assert_same_run(resumed, whole)


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["refined", "nonlinear", "field"])
def test_run_goes_on_with_another_number_of_ranks(name, folder):
    build, (geometry, size), options = RUNS[name]
    whole, copies = with_copies(build, recipe(geometry, size), folder, **options)
    COMM_WORLD.barrier()
    own = folder / f"rank-{COMM_WORLD.rank}"
    shutil.copytree(copies[-3], own)
    alone = so.generate_mesh(geometry, size=size, comm=MPI.COMM_SELF)
    assert_same_run(optimize(build, alone, output=own, resume=True, **options), whole)


def test_with_nothing_saved_it_starts_afresh(folder):
    result = optimize(bernoulli, recipe("annulus", 0.06), output=folder, resume=True)
    assert result.converged
    assert result.history[0].state_solves == 1


@pytest.mark.parametrize("damage", ["cut", "flip"])
def test_damaged_last_checkpoint_loses_one_iteration(damage, folder):
    mesh, seen = recipe("annulus", 0.06), []
    whole, copies = with_copies(bernoulli, mesh, folder)
    last = copies[5] / "checkpoint/step-00005.npz"
    content = bytearray(last.read_bytes())
    content[len(content) // 2] ^= 1
    last.write_bytes(content[:1000] if damage == "cut" else content)
    resumed = optimize(bernoulli, mesh, output=copies[5], resume=True, callback=seen.append)
    assert seen[0].iteration == 5
    assert_same_run(resumed, whole)

    for path in copies[4].glob("checkpoint/step-*"):
        path.write_bytes(b"")
    with pytest.raises(so.ShapeoptError, match="Every checkpoint"):
        optimize(bernoulli, mesh, output=copies[4], resume=True)


@pytest.mark.two_ranks
def test_full_disk_loses_one_iteration(folder, monkeypatch):
    mesh = recipe("annulus", 0.06)

    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(so.ShapeoptError, match="No space left"):
        fill = lambda record: record.iteration == 3 and patch.setattr(os, "fsync", no_space)  # noqa: E731
        optimize(bernoulli, mesh, output=folder, callback=fill)
    seen = []
    resumed = optimize(bernoulli, mesh, output=folder, resume=True, callback=seen.append)
    assert seen[0].iteration == 4
    assert_same_run(resumed, optimize(bernoulli, mesh))


@pytest.mark.two_ranks
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_to_one_rank_ends_the_run_cleanly(number, folder):
    def send(record):
        if record.iteration == 2 and COMM_WORLD.rank == COMM_WORLD.size - 1:
            signal.raise_signal(number)

    mesh, handler = recipe("annulus", 0.06), signal.getsignal(signal.SIGINT)
    result = optimize(bernoulli, mesh, output=folder, callback=send)
    assert (result.iterations, result.converged) == (2, False)
    assert number.name in result.reason
    assert signal.getsignal(signal.SIGINT) is handler
    assert_same_run(
        optimize(bernoulli, mesh, output=folder, resume=True), optimize(bernoulli, mesh)
    )


@pytest.mark.two_ranks
def test_another_problem_is_refused_and_nothing_is_lost(folder):
    mesh = recipe("annulus", 0.06)
    optimize(bernoulli, mesh, output=folder, max_iterations=3)
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}

    def changed(factor=1, free="outer", **options):
        def build(mesh):
            problem = bernoulli(mesh)
            return so.Problem(problem.state, factor * problem.cost, free, **options)

        return build

    for build, given, options, what in [
        (bernoulli, recipe("annulus", 0.047), {}, "mesh"),
        (changed(1.0001), mesh, {}, "problem"),
        (changed(free="core"), mesh, {}, "free boundary"),
        (changed(constraints=so.InsideBox(-2, 2)), mesh, {}, "limits"),
        (bernoulli, mesh, {"method": "cg"}, "method"),
    ]:
        with pytest.raises(so.ShapeoptError, match=f"Cannot resume: the {what}"):
            optimize(build, given, output=folder, resume=True, **options)
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


def test_stored_run_of_format_1_goes_on(folder):
    """It is `kept_area` on this mesh with one refinement, stopped just after that refinement."""
    shutil.copytree(ROOT / "tests/stored/format-1", folder, dirs_exist_ok=True)
    stored = np.genfromtxt(folder / "history.csv", delimiter=",", names=True)["cost"]
    mesh = RectangleMesh(8, 6, 1.5, 1)
    result = optimize(kept_area, mesh, refine=so.Refinement(1), output=folder, resume=True)
    assert [record.cost for record in result.history[: len(stored)]] == list(stored)
    assert result.converged
    assert len(stored) < len(result.history) < len(stored) + 12
    assert -result.cost == pytest.approx(1.5**2 / (8 * pi), rel=0.02)


def test_stored_run_of_format_2_goes_on(folder):
    """It is `dumbbell` on this mesh, stopped after nine iterations with its neck held."""
    shutil.copytree(ROOT / "tests/stored/format-2", folder, dirs_exist_ok=True)
    stored = np.genfromtxt(folder / "history.csv", delimiter=",", names=True)["cost"]
    result = optimize(dumbbell, bar(6), output=folder, resume=True)
    assert [record.cost for record in result.history[: len(stored)]] == list(stored)
    assert result.converged
    assert result.cost < stored[-1]
    assert [contact.kind for contact in result.contacts] == ["wall"]
