"""The files of a run, and the command line."""

import csv
import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from firedrake import *
from support import ROOT, optimize, recipe, run_python

import shapeopt as so
from cases.bernoulli import bernoulli
from shapeopt.cli import main
from shapeopt.output import plots
from shapeopt.output.outline import Outline

NAME = '=cmd|"a", <b>\n'


def named(mesh):
    problem = bernoulli(mesh)
    problem.state.solution.rename(NAME)
    limit = so.Constraint(so.volume(mesh), upper=9, name="area")
    return so.Problem(problem.state, problem.cost.named(NAME), "outer", constraints=[limit])


@pytest.mark.two_ranks
def test_files_of_a_run(folder):
    output = folder / "a run é"
    result = optimize(named, recipe("annulus", 0.06), output=output)
    with (output / "history.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["cost"]) for row in rows] == [record.cost for record in result.history]
    assert float(rows[-1][f"term:{NAME}"]) == result.cost
    assert float(rows[-1]["multiplier:area"]) == 0

    summary = json.loads((output / "summary.json").read_text())
    assert summary["format_version"] == 1
    for key in ("cost", "converged", "reason", "iterations", "state_solves", "work"):
        assert summary[key] == getattr(result, key)

    pieces = ElementTree.parse(output / "fields.pvd").findall(".//DataSet")
    assert len(pieces) == len(rows) * COMM_WORLD.size
    (values,) = meshio.read(output / pieces[-1].get("file")).point_data.values()
    assert (values.min(), values.max()) == pytest.approx((0, 1))

    final = so.read_mesh(output / "final.msh")
    assert so.evaluate(bernoulli, final) == pytest.approx(result.cost, rel=1e-12)
    for picture in ("shapes.png", "convergence.png"):
        assert (output / picture).read_bytes().startswith(b"\x89PNG")


@pytest.mark.two_ranks
def test_an_earlier_run_is_replaced_only_on_request(folder):
    mesh = recipe("annulus", 0.06)
    optimize(bernoulli, mesh, output=folder, max_iterations=3)
    history = (folder / "history.csv").read_text()
    with pytest.raises(so.ShapeoptError, match="holds an earlier run"):
        optimize(bernoulli, mesh, output=folder)
    with pytest.raises(so.ShapeoptError, match="NaN"):
        broken = lambda m: so.Problem(None, so.log(-so.volume(m)), "outer")  # noqa: E731
        optimize(broken, mesh, output=folder, overwrite=True)
    assert (folder / "history.csv").read_text() == history

    if COMM_WORLD.rank == 0:
        (folder / "notes.txt").write_text("mine")
    optimize(bernoulli, mesh, output=folder, max_iterations=1, overwrite=True)
    assert len(list(folder.glob("fields/*"))) == 2 * COMM_WORLD.size
    assert (folder / "notes.txt").read_text() == "mine"


def test_own_files_with_similar_names_are_no_earlier_run(tmp_path):
    own = [tmp_path / name for name in ("design.py", "design.geo", "final-v2.msh")]
    for path in own:
        path.write_text("mine")
    mesh = recipe("annulus", 0.06)
    optimize(bernoulli, mesh, output=tmp_path, design=so.BSpline(8), max_iterations=1)
    assert (tmp_path / "design.json").exists()
    optimize(bernoulli, mesh, output=tmp_path, max_iterations=1, overwrite=True)
    assert not (tmp_path / "design.json").exists()
    assert [path.read_text() for path in own] == ["mine"] * 3


@pytest.mark.two_ranks
def test_an_earlier_run_that_cannot_be_removed(folder):
    if COMM_WORLD.rank == 0:
        # Permissions would not stop root.
        (folder / "history.csv").mkdir()
    with pytest.raises(so.ShapeoptError, match="Cannot remove .*history.csv.*another folder"):
        optimize(bernoulli, recipe("annulus", 0.06), output=folder, overwrite=True)


def test_output_that_is_a_file(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(so.ShapeoptError, match="Cannot make the output folder"):
        optimize(bernoulli, recipe("annulus", 0.06), output=tmp_path / "taken")


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_first_and_last_control_are_drawn_to_one_scale(dimension, monkeypatch):
    figures = []
    monkeypatch.setattr(plots, "save", lambda figure, path: figures.append(figure))
    places = np.random.default_rng(0).random((20, dimension))
    values, none = np.linspace(1, 2, 20)[:, None], np.zeros(0, int)
    plots.plot_shapes(*(Outline(places, none, none, places, v) for v in (-values, values)), None)
    first, last = (
        axes.get_ylim() if dimension == 1 else axes.collections[0].get_clim()
        for axes in figures[0].axes[:2]
    )
    assert first == last == pytest.approx((-2, 2), abs=0.3)


def test_command_lists_every_case_and_names_them_on_a_typo(capsys):
    assert main(["cases"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()[:-2]]
    assert listed == sorted(path.stem for path in (ROOT / "cases").glob("*.py"))
    assert main(["run", "bernouli"]) == 1
    assert "bernoulli" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "remedy"), [("mine.py", "Check the path."), ("cases/heat.py", "give heat.")]
)
def test_command_tells_a_missing_script_from_a_case(name, remedy, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["run", name]) == 1
    said = capsys.readouterr().err
    assert f"no script {name!r}" in said and remedy in said


def test_case_runs_twice_and_reports_bad_input_in_one_line(tmp_path):
    command = ("-m", "shapeopt", "run", "bernoulli", "--quick")
    (tmp_path / "out/bernoulli").mkdir(parents=True)
    (tmp_path / "out/bernoulli/history.csv").touch()
    run = run_python(*command, "--refine", "1", cwd=tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Converged") == 1
    assert "WARNING" not in run.stdout + run.stderr
    assert (tmp_path / "out/bernoulli-2/final.msh").exists()

    run = run_python(ROOT / "cases/bernoulli.py", "--mesh", "absent.msh", cwd=tmp_path)
    assert run.returncode == 1
    assert run.stderr.startswith("shapeopt: There is no file 'absent.msh'")
    assert len(run.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    ("words", "status", "last_line"),
    [(["--help"], 0, "iterations"), (["--quick", "--order", "x"], 2, "Give a number, or auto.")],
)
def test_help_and_a_bad_option_have_the_last_word(words, status, last_line):
    run = run_python(ROOT / "cases/bernoulli.py", *words)
    assert run.returncode == status
    assert (run.stderr + run.stdout).rstrip().endswith(last_line)
