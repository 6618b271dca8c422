"""The manual's scripts run, its links and paths are right, and its site builds and is complete."""

import re
import subprocess
import sys

import numpy as np
import pytest
from browser import CHROMIUM, Browser
from support import ROOT, boundary_points, child_environment

import shapeopt as so
from docs.scripts.examples import blocks, follow
from shapeopt.formats import reading

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CONTRIBUTING = "docs/contributing.md"
# Each block on that page starts with a comment that names its file.
EXAMPLES = {block.split()[1]: block for block in blocks(CONTRIBUTING, "python")}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_readme_script(tmp_path):
    (tmp_path / "out/first").mkdir(parents=True)
    (tmp_path / "out/first/summary.json").touch()  # as on a reader's second try
    assert follow("README.md")["result"].converged


def test_structure_tutorial_stiffens_the_beam_at_equal_volume():
    result = follow("docs/tutorials/structure.md")["result"]
    assert result.converged
    assert result.state_solves <= 16
    assert result.cost < 2 / 3 * result.history[0].cost
    assert so.volume(result.mesh).value() == pytest.approx(2, rel=1e-8)
    assert np.ptp(boundary_points(result.mesh, "wall")[:, 1]) == pytest.approx(1.5, abs=0.05)


def test_flow_tutorial_finds_the_pointed_body_mostly_on_coarse_meshes():
    result = follow("docs/tutorials/flow.md")["result"]
    assert result.converged
    assert result.state_solves <= 25
    assert result.work < 0.4 * result.state_solves
    assert [record.event for record in result.history].count("refined") == 2
    assert 0 < result.error_estimate < 0.005
    # The multiplier leads to the cost that the case stokes_obstacle finds for a true disc's area.
    surplus = so.volume(result.mesh).value() - (36 - np.pi / 4)
    assert result.cost + result.multipliers["volume"] * surplus == pytest.approx(29.484, abs=0.005)
    body = boundary_points(result.mesh, "obstacle")
    assert np.ptp(body, axis=0) == pytest.approx([1.78, 0.61], rel=0.05)


def test_inverse_tutorial_finds_the_ellipse():
    names = follow("docs/tutorials/inverse.md")
    result = names["result"]
    assert names["order"] == pytest.approx(2, abs=0.1)
    assert result.converged
    assert result.state_solves <= 25
    assert result.cost < 1e-3 * result.history[0].cost
    x, y = boundary_points(result.mesh, "channel").T
    along_axes = (x - 0.25 + 1j * (y - 0.15)) * np.exp(-0.6j)
    assert np.hypot(along_axes.real / 0.45, along_axes.imag / 0.25) == pytest.approx(1, abs=0.1)


def run_example(path):
    exec(compile(EXAMPLES[path], path, "exec"), names := {"__name__": __name__})
    return names


def only_test_in(path):
    (test,) = (value for name, value in run_example(path).items() if name.startswith("test_"))
    return test


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("models.fin", "Fin"),
        ("problem.inertia", "polar_moment"),
        ("preconditioners.rational", "Rational"),
    ],
)
def test_contributors_example_passes_its_own_test(module, name, monkeypatch):
    package, file = module.split(".")
    added = run_example(f"shapeopt/{package}/{file}.py")[name]
    monkeypatch.setattr(so.models if package == "models" else so, name, added, raising=False)
    assert f"from shapeopt.{module} import {name} as {name}" in text_of(ROOT / CONTRIBUTING)
    only_test_in(f"tests/{package}/test_{file}.py")()


def test_contributors_file_format_passes_its_own_test(tmp_path, monkeypatch):
    mark = re.search(r'"OFF": rb"(.*?)"', text_of(ROOT / CONTRIBUTING))[1].encode()
    parser = run_example("shapeopt/formats/off.py")["parse_off"]
    monkeypatch.setitem(reading._PARSERS, "OFF", parser)
    monkeypatch.setitem(reading._MARKS, "OFF", mark)
    only_test_in("tests/formats/test_off.py")(tmp_path)


def text_of(path):
    return path.read_text(encoding="utf-8")


def test_links_lead_somewhere():
    targets = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\(([^)#:]+)[)#]", text_of(page))
    ]
    assert [target for target in targets if not target.exists()] == []
    unused = {*PAGES[1:], *ROOT.glob("docs/images/*")} - {target.resolve() for target in targets}
    assert unused == set()


def test_source_files_that_are_mentioned_exist():
    mentioned = {
        path
        for page in PAGES
        for path in re.findall(r"[` ](\w+/[a-z\d_/]+\.(?:pyi?|geo|txt|md))\b", text_of(page))
    }
    assert len(mentioned) > 30
    missing = {
        p for p in mentioned if not ((ROOT / p).exists() or (ROOT / "shapeopt" / p).exists())
    }
    assert missing <= set(EXAMPLES)


def test_names_that_are_mentioned_exist():
    text = "".join(text_of(page) for page in PAGES if page != ROOT / CONTRIBUTING)
    assert set(re.findall(r"\bso\.(\w+)", text)) <= set(so.__all__)
    assert set(re.findall(r"\bso\.models\.(\w+)", text)) <= set(so.models.__all__)


def test_every_public_name_loads():
    assert all(getattr(so, name) is not None for name in so.__all__)
    states = so.State, so.Eigenproblem
    assert all(issubclass(getattr(so.models, name), states) for name in so.models.__all__)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The strict build fails on a broken link or anchor, and on a page that `nav` leaves out."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    build = subprocess.run(
        command, cwd=ROOT, env=child_environment(), capture_output=True, text=True, timeout=300
    )
    assert build.returncode == 0, build.stderr[-3000:]
    return folder


def test_every_public_name_is_in_the_api_reference_with_its_docstring(site):
    _, *parts = re.split(r"<h3\b", text_of(site / "api.html"))
    entries = {
        re.search(r'id="shapeopt\.(.*?)"', part)[1]: re.sub("<.*?>", "", part) for part in parts
    }
    public = {name: getattr(so, name) for name in so.__all__ if name != "models"}
    public |= {f"models.{name}": getattr(so.models, name) for name in so.models.__all__}
    assert set(entries) == set(public)
    for name, value in public.items():
        words = re.findall(r"[A-Za-z]{4,}", (value.__doc__ or "").partition("\n")[0])
        assert [word for word in words if word not in entries[name]] == [], name


def test_site_names_only_files_of_its_own(site):
    loads = r"""(?:\bsrc=|<link\b[^>]*\bhref=|\burl\(|@import\s+)["']?([^"')\s>?#]+)"""
    # The page for a missing address is for a web server, and has paths from its root.
    files = [path for path in site.rglob("*") if path.suffix in (".html", ".css")]
    found = [
        (file.parent, target)
        for file in files
        if file.name != "404.html"
        for target in re.findall(loads, text_of(file))
    ]
    assert len(found) > len(PAGES)
    assert {target for folder, target in found if not (folder / target).is_file()} == set()


@pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium")
def test_browser_loads_nothing_from_the_network(site, tmp_path):
    browser = Browser(tmp_path)
    try:
        for page in ("index.html", "tutorials/flow.html", "api.html"):
            browser.open(site / page)
            assert len(browser.requests()) > 5
            assert [url for url in browser.requests() if not url.startswith(site.as_uri())] == []
            assert browser.complaints() == []
    finally:
        browser.close()
