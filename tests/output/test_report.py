"""The report: what it reads, how large it gets, and what a browser makes of it."""

import base64
import json
import re
from itertools import combinations

import meshio
import numpy as np
import pytest
from browser import CHROMIUM, Browser
from scipy.spatial import ConvexHull, Delaunay
from support import optimize, recipe, run_python

import shapeopt as so
from shapeopt.cli import main
from shapeopt.output.history import Record, history_csv
from shapeopt.output.outline import Outline, write_outline
from shapeopt.output.report import write_report
from shapeopt.output.report.patches import Patch, cut, thinned
from shapeopt.output.report.reading import NEWEST_FORMAT

MARKUP = '</script><!--<b id="bold">"é" & $data'


def write_run(folder, outlines, meshes=(), *, reason="done", ranks=1, name="drag"):
    """A folder like a run's, whose every step has `meshes` as the parts of its fields."""
    history = []
    for step, outline in enumerate(outlines):
        write_outline(folder, step, outline)
        named = [{name: 1.0 + step}] * 3
        event = {1: "refined", 2: "remeshed"}.get(step, "")
        history.append(
            Record(step, 9 / (step + 1), 0.5**step, step, 7, 1, 0.6, 0, 1, event, *named)
        )
        (folder / "fields").mkdir(exist_ok=True)
        for part, mesh in enumerate(meshes):
            mesh.write(folder / f"fields/step-{step:05d}-{part}.vtu", compression=None)
    (folder / "history.csv").write_text(history_csv(history), encoding="utf-8")
    summary = {"format_version": 1, "converged": bool(reason), "reason": reason, "ranks": ranks}
    summary |= {"seconds": {"states": 2.0}, "settings": {"design": name}, "versions": {"a": "1"}}
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


def grid(count, dimension):
    axes = np.meshgrid(*[np.linspace(-1, 1, count)] * dimension, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, dimension)


def square(count):
    corner = np.arange(count**2).reshape(count, count)[:-1, :-1].reshape(-1, 1)
    cells = np.concatenate([corner + [0, count, count + 1], corner + [0, count + 1, 1]])
    return grid(count, 2), cells


def field_mesh(points, cells):
    """Its field u is x."""
    kind = {2: "line", 3: "triangle", 4: "tetra"}[cells.shape[1]]
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return meshio.Mesh(points, [(kind, cells)], {"u": points[:, 0].copy(), "v": points.copy()})


def ellipse_in_far_field(height, count=40):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    ring = np.column_stack([np.arange(count), np.roll(np.arange(count), -1)])
    points = np.concatenate([circle * [1, height], 1000 * circle])
    return Outline(points, np.concatenate([ring, ring + count]), np.arange(2 * count) < count)


def sphere(count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, ConvexHull(points).simplices


def plane_run(folder, **options):
    outlines = [ellipse_in_far_field(height) for height in (1, 0.6, 0.3)]
    return write_run(
        folder, outlines, [field_mesh(*square(5))] * options.get("ranks", 1), **options
    )


def solid_run(folder):
    points, facets = sphere(60)
    outlines = [Outline(points * [1, 1, h], facets, points[facets[:, 0], 0] < 0.7) for h in (2, 1)]
    cells = np.column_stack([facets, np.full(len(facets), len(points))])
    return write_run(folder, outlines, [field_mesh(np.vstack([points, [0, 0, 0]]), cells)])


def data_of(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text("utf-8"))[1])


def numbers(data, packed):
    kind = "<u4" if packed["top"] > 2**16 else "<u2"
    levels = np.frombuffer(base64.b64decode(data["blobs"][packed["blob"]]), kind)
    return packed["low"] + (packed["high"] - packed["low"]) * levels / packed["top"]


def areas(patch):
    corners = np.pad(patch.points, ((0, 0), (0, 3 - patch.points.shape[1])))[patch.cells]
    sides = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2


@pytest.mark.two_ranks
def test_the_report_of_a_real_run_holds_its_history_shape_and_field(folder):
    from cases.bernoulli import bernoulli
    from shapeopt.output.folder import FORMAT_VERSION
    from shapeopt.parallel import from_root

    mesh = recipe("annulus", 0.06)
    result = optimize(bernoulli, mesh, output=folder, max_iterations=2)
    data = from_root(mesh.comm, lambda: data_of(write_report(folder)))
    assert NEWEST_FORMAT == FORMAT_VERSION
    assert data["columns"]["cost"] == [record.cost for record in result.history]

    with np.load(folder / "outlines/step-00002.npz") as outline:
        free = outline["points"][np.unique(outline["facets"][outline["free"]])]
    shown = [numbers(data, axis) for axis in data["evolution"]["frames"][2]["design"]["axes"]]
    assert np.transpose(shown) == pytest.approx(free, abs=2e-5)

    (view,) = data["fields"]["views"]
    points = np.transpose([numbers(data, axis) for axis in view["patch"]["axes"]])
    assert len(np.unique(points, axis=0)) == result.history[-1].vertices
    values, radii = numbers(data, view["patch"]["values"][0][1]), np.linalg.norm(points, axis=1)
    assert values[[radii.argmin(), radii.argmax()]] == pytest.approx([1, 0], abs=1e-4)


def test_the_command_needs_neither_firedrake_nor_mpi(tmp_path):
    script = (
        "import sys; sys.modules.update(firedrake=None, mpi4py=None, petsc4py=None);"
        "from shapeopt.cli import main; sys.exit(main())"
    )
    done = run_python("-c", script, "report", plane_run(tmp_path))
    assert done.returncode == 0, done.stderr
    assert str(tmp_path / "report.html") in done.stdout
    assert data_of(tmp_path / "report.html")["last"]["cost"] == 3


def test_a_killed_run_shows_its_last_whole_steps(tmp_path):
    plane_run(tmp_path, reason=None, ranks=2)
    (tmp_path / "outlines/step-00002.npz").rename(tmp_path / "outlines/.partial-step-00002.npz")
    (tmp_path / "fields/step-00002-1.vtu").rename(tmp_path / "fields/.partial-step-00002-1.vtu")
    # This step had not reached the history.
    (tmp_path / "fields/step-00003-0.vtu").write_text("")
    data = data_of(write_report(tmp_path))
    assert [frame["step"] for frame in data["evolution"]["frames"]] == [0, 1]
    assert (data["fields"]["step"], len(data["fields"]["views"])) == (1, 1)
    assert data["steps"] == [0, 1, 2]


@pytest.mark.parametrize("share", [0, 0.6])
@pytest.mark.parametrize(
    "name", ["summary.json", "history.csv", "outlines/step-00001.npz", "fields/step-00002-0.vtu"]
)
def test_a_truncated_file_is_named_and_the_earlier_report_stays(tmp_path, name, share):
    earlier = write_report(plane_run(tmp_path)).read_bytes()
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(so.ShapeoptError, match=f"{name} is damaged"):
        write_report(tmp_path)
    assert (tmp_path / "report.html").read_bytes() == earlier


def test_folders_that_cannot_be_reported(tmp_path, capsys):
    def refusal(folder):
        assert main(["report", str(folder)]) == 1
        return capsys.readouterr().err

    assert "There is no folder" in refusal(tmp_path / "absent")
    assert "holds no run" in refusal(tmp_path)
    (plane_run(tmp_path) / "history.csv").unlink()
    assert re.search("Cannot read .*history.csv", refusal(tmp_path))
    (tmp_path / "summary.json").write_text('{"format_version": 1}')
    assert "summary.json is damaged" in refusal(tmp_path)
    (tmp_path / "summary.json").write_text('{"format_version": 99}')
    assert re.search("format_version 99.*Upgrade", refusal(tmp_path))


def test_a_cut_has_the_exact_area_and_values():
    points = np.vstack([grid(2, 3), np.random.default_rng(0).uniform(-1, 1, (50, 3))])
    cube = Patch(points, Delaunay(points).simplices, {"u": points @ [1, 2, 3]})
    section = cut(cube, 1, 0.2)
    assert areas(section).sum() == pytest.approx(4)
    assert section.points[:, 1] == pytest.approx(0.2)
    assert section.values["u"] == pytest.approx(section.points @ [1, 2, 3])


def test_thinning_keeps_the_boundary_and_the_grading():
    points, cells = square(200)
    rim, points = np.abs(points).max(axis=1) == 1, np.sinh(3 * points) / np.sinh(3)
    thin = thinned(Patch(points, cells, {"u": points[:, 0]}), 4000, rim)
    assert len(thin.points) == 4000
    assert np.array_equal(thin.points[: rim.sum()], points[rim])
    assert areas(thin).sum() == pytest.approx(4, rel=0.02)
    assert np.array_equal(thin.values["u"], thin.points[:, 0])
    near = np.abs(thin.points[thin.cells]).max(axis=(1, 2)) < 0.1
    assert areas(thin)[near].mean() < 0.2 * areas(thin)[~near].mean()


def test_long_runs_and_fine_meshes_give_small_pages(tmp_path):
    points, facets = sphere(12000)
    free = np.ones(len(facets), bool)
    steps = (Outline(points + points**2 * k / 1000, facets, free) for k in range(70))
    report = write_report(write_run(tmp_path / "long", steps))
    frames = data_of(report)["evolution"]["frames"]
    assert [frames[k]["step"] for k in (0, 1, -1)] == [0, 1, 69]
    assert report.stat().st_size < 2.6e6

    fine = write_run(tmp_path / "fine", [ellipse_in_far_field(1)], [field_mesh(*square(400))])
    assert write_report(fine).stat().st_size < 1.6e6


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    if CHROMIUM is None:
        pytest.skip("there is no chromium on the PATH")
    chromium = Browser(tmp_path_factory.mktemp("profile"))
    yield chromium
    chromium.close()


@pytest.fixture
def browser(chromium):
    """The last page of each test must be silent, and must have asked for no other file."""
    yield chromium
    assert chromium.complaints() == []
    assert chromium.requests() == [chromium.evaluate("location.href")]


def test_page_lists_where_the_shape_is_held(browser, tmp_path):
    folder = plane_run(tmp_path)
    summary = json.loads((folder / "summary.json").read_text())
    summary["contacts"] = [{"kind": "wall", "position": [0.25, -1.5], "width": 0.004}]
    (folder / "summary.json").write_text(json.dumps(summary))
    browser.open(write_report(folder))
    text = browser.evaluate("document.body.innerText")
    assert re.search(r"to pinch off\s+\(0.25, .1.5\)\s+0.004", text)


def drawing(browser, panel):
    return browser.evaluate(
        f"{{ const node = document.querySelector('#{panel} :is(canvas:not([hidden]), svg)');"
        "node.toDataURL?.() ?? node.outerHTML }"
    )


def choose(browser, selector, value):
    browser.evaluate(
        f"{{ const node = document.querySelector({selector!r}); node.value = {value};"
        "for (const kind of ['input', 'change']) node.dispatchEvent(new Event(kind)) }"
    )


def design_size(browser):
    """The width and height of what is drawn in blue, over the canvas's height."""
    return browser.evaluate("""{
        const canvas = document.querySelector('#evolution canvas'), {width, height} = canvas;
        const pixels = canvas.getContext('2d').getImageData(0, 0, width, height).data;
        const x = [], y = [];
        for (let k = 0; k < width * height; k++) {
            if (pixels[4 * k + 3] > 200 && pixels[4 * k + 2] - pixels[4 * k] > 100) {
                x.push(k % width), y.push(Math.floor(k / width));
            }
        }
        [x, y].map((list) => extent([list])).map(([low, high]) => (high - low) / height)
    }""")


def test_the_slider_shows_each_shape_large_despite_a_far_field(browser, tmp_path):
    browser.open(write_report(plane_run(tmp_path)))
    width, height = design_size(browser)
    assert width > 0.5
    assert height / width == pytest.approx(0.3, abs=0.02)
    browser.evaluate(
        "document.querySelector('#evolution canvas').ondblclick({clientX: 0, clientY: 0})"
    )
    assert design_size(browser) != [width, height]
    browser.open(tmp_path / "report.html")
    choose(browser, "#evolution input", 0)
    assert design_size(browser) == pytest.approx([width, width], abs=0.01)
    text = browser.evaluate("document.body.innerText")
    for words in ("Converged", "Iteration 0 · cost 9", "refined", "remeshed", "Multiplier: drag"):
        assert words in text
    assert browser.evaluate("document.querySelectorAll('svg .event').length") == 2 * 6


def test_a_solid_turns_and_its_views_differ(browser, tmp_path):
    browser.open(write_report(solid_run(tmp_path)))
    drawings = [drawing(browser, "evolution")]
    browser.drag("#evolution canvas", 0, 0)
    assert drawing(browser, "evolution") == drawings[0]
    browser.drag("#evolution canvas", 80, 30)
    drawings.append(drawing(browser, "evolution"))
    choose(browser, "#evolution input", 0)
    drawings.append(drawing(browser, "evolution"))
    for view in range(5):
        choose(browser, "[aria-label=View]", view)
        drawings.append(drawing(browser, "fields"))
    choose(browser, "[aria-label=Field]", 1)
    drawings.append(drawing(browser, "fields"))
    assert all(a != b for a, b in combinations(drawings, 2))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_slider_shows_a_control(browser, tmp_path, dimension):
    places = grid(4, dimension)
    if dimension == 1:
        facets, cells = np.array([[0], [3]]), np.array([[0, 1], [1, 2], [2, 3]])
    else:
        facets, cells = ConvexHull(places).simplices, Delaunay(places).simplices
    fixed = np.zeros(len(facets), bool)
    outlines = [Outline(places, facets, fixed, places, k * places[:, :1]) for k in (0, 1)]
    browser.open(write_report(write_run(tmp_path, outlines, [field_mesh(places, cells)])))
    last = drawing(browser, "evolution")
    choose(browser, "#evolution input", 0)
    assert drawing(browser, "evolution") != last


def test_a_lone_row_with_no_pictures_and_an_infinite_cost(browser, tmp_path):
    write_run(tmp_path, [ellipse_in_far_field(1)], reason=None)
    (tmp_path / "outlines/step-00000.npz").unlink()
    (tmp_path / "history.csv").write_text(
        history_csv([Record(0, np.inf, 0, 1, 7, 1, np.nan, 0, 1)])
    )
    browser.open(write_report(tmp_path))
    text = browser.evaluate("document.body.innerText")
    assert all(words in text for words in ("Unfinished", "no outlines", "no fields"))
    assert "NaN" not in browser.evaluate("document.querySelector('main').innerHTML")


def test_names_stay_text_and_subfolders_get_linked_reports(browser, tmp_path):
    names = ["a: <i id=bold> #é", "b"]
    for name in names:
        plane_run(tmp_path / name, name=MARKUP, reason=MARKUP)
    browser.open(write_report(tmp_path))
    assert browser.complaints() == []
    links = browser.evaluate("[...document.links].map((link) => [link.innerText, link.href])")
    reports = [tmp_path / name / "report.html" for name in names]
    assert links == [[report.parent.name, report.as_uri()] for report in reports]
    browser.open(reports[0])
    assert browser.evaluate("document.querySelector('h1').innerText") == names[0]
    # The reason, a term, a constraint, its multiplier and a setting.
    assert browser.evaluate("document.body.innerText").count(MARKUP) == 5
    assert browser.evaluate("document.getElementById('bold')") is None
