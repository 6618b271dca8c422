"""The manual's scripts run, and its links and names are right."""

import re

import pytest
from support import ROOT, radii

import shapeopt as so

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def first_block(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.search(rf"```{language}\n(.*?)```", text, re.DOTALL)[1]


def test_readme_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out/first").mkdir(parents=True)
    (tmp_path / "out/first/summary.json").touch()  # as on a reader's second try
    exec(first_block("README.md", "python"), names := {})
    assert names["result"].converged


def test_first_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plate.geo").write_text(first_block("docs/first-problem.md", "c"))
    so.write_mesh(so.generate_mesh("plate.geo"), "plate.msh")
    exec(first_block("docs/first-problem.md", "python"), names := {})
    assert names["result"].converged
    assert radii(names["result"].mesh, "outer") == pytest.approx(0.874, abs=5e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for name in so.__all__:
        assert getattr(so, name) is not None
        assert re.search(rf"`{name}\b|so\.{name}\(", reference), name
    assert all(issubclass(getattr(so.models, name), so.State) for name in so.models.__all__)
