"""Airfoil coordinates in the Selig and Lednicer layouts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_samples import SHARED, needs_shared, seeded

import shapeopt as so
from shapeopt.formats.airfoil import parse_airfoil, selig_order_of_loop

pytestmark = pytest.mark.quick

POINTS = [[1, 0.01], [0.5, 0.08], [0, 0], [0.5, -0.04], [1, -0.01]]
SELIG = "NACA 2412 é\n1.0 0.01\n0.5 0.08\n0.0 0.0\n0.5 -.04\n1.0 -.01\n"
SIDES = "0.0 0.0\n0.5 0.08\n1.0 0.01\n\n0.0 0.0\n0.5 -.04\n1.0 -.01\n"


def section(count, thickness=0.12, camber=0.02, gap=0.0):
    x = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    half, middle = thickness * 1.3 * np.sqrt(x) * (1 - x) + gap * x, 4 * camber * x * (1 - x)
    upper, lower = (np.column_stack([x, middle + sign * half]) for sign in (1, -1))
    return np.concatenate([upper[::-1], lower[1:]])


@pytest.mark.parametrize(
    "text",
    [
        SELIG,
        SELIG.partition("\n")[2].rstrip(),
        "\ufeff" + SELIG.replace("\n", "\r\n") + "\r\nDrawn in 1931, 5 times.\r\n",
        SELIG.replace(" ", ",").replace("é\n", "\nx,y\n"),
        SELIG.replace(" ", ";").replace(".", ","),
        SELIG.replace("é\n", "\n-2.0 3.0 -2.5 3.5\n").replace("0.0 0.0", "0 0 # nose\n0 (0)"),
        "2412\n" + "\n".join(SELIG.splitlines()[:0:-1]),
        f"LEDNICER\n3. 3.\n\n{SIDES}",
        f"no counts\n{SIDES}",
        "from the nose\n0 0\n0.5 0.08\n1 0.01\n1 -.01\n0.5 -.04\n0 0",
        SELIG + "1.0 0.01",
        SELIG.replace("é\n", "\n1 0\n") + "1 0",
    ],
)
def test_quirks_change_nothing(text):
    assert parse_airfoil(text.encode(), "foil").tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a title only", "no airfoil coordinates"),
        (SELIG.replace("0.08", "nan"), "line 3"),
        (SELIG.replace("0.08", "O.08"), "line 3"),
        (SELIG.replace("1.0 0.01", "1.0 ...."), "line 2"),
        (SELIG.replace("1.0 0.01", "n/a 0.01"), "line 2"),
        (SELIG.removesuffix(" -.01\n"), "line 6"),
        (SELIG.removesuffix("1.0 -.01\n"), "cut short"),
        (f"title\n3. 4.\n{SIDES}", r"line 2: it announces 3 \+ 4"),
        (SELIG + "999. 999.\n1.2 0\n1.1 0.1\n1.2 0", "several airfoil elements"),
        ("plate\n1 0\n0 0\n1 0", "no area"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(so.ShapeoptError, match=f"foil.*{message}"):
        parse_airfoil(text.encode(), "foil")


def test_one_side_is_mirrored_only_on_request():
    side = b"upper\n0 0\n0.5 0.1\n1 0"
    with pytest.raises(so.ShapeoptError, match="mirror=True"):
        parse_airfoil(side, "foil")
    assert parse_airfoil(side, "foil", mirror=True)[:, 1].tolist() == [0, 0.1, 0, -0.1, 0]
    with pytest.raises(so.ShapeoptError, match="Leave out mirror"):
        parse_airfoil(SELIG.encode(), "foil", mirror=True)


@seeded
@given(
    count=st.integers(4, 60),
    camber=st.floats(0, 0.06, allow_subnormal=False),
    gap=st.sampled_from([0, 0.002]),
    chord=st.sampled_from([1e-3, 1, 100, 1000]),
    layout=st.sampled_from(["selig", "lednicer"]),
)
def test_round_trip_is_exact(tmp_path_factory, count, camber, gap, chord, layout):
    points = chord * section(count, camber=camber, gap=gap)
    path = tmp_path_factory.getbasetemp() / "profil é.dat"
    so.write_airfoil(points[::-1], path, layout=layout, title="0012 modifié")
    assert np.array_equal(so.read_airfoil(path), points)


@pytest.mark.filterwarnings("error")
@seeded
@given(at=st.integers(0, len(SELIG)), inserted=st.text("0123456789-.e, \n", max_size=6))
def test_damage_gives_an_outline_or_a_clear_error(at, inserted):
    try:
        x, y = parse_airfoil((SELIG[:at] + inserted + SELIG[at + 2 :]).encode(), "foil").T
    except so.ShapeoptError as error:
        assert str(error).startswith("foil")
    else:
        assert (x * np.roll(y, -1) - y * np.roll(x, -1)).sum() > 0


@pytest.mark.parametrize("gap", [0, 0.003])
def test_a_closed_loop_is_cut_at_the_trailing_edge(gap):
    points = section(30, gap=gap)
    loop = np.concatenate([points, [[1, 0]]]) if gap else points[:-1]
    assert np.array_equal(selig_order_of_loop(np.roll(loop, 17, axis=0)[::-1], "foil"), points)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (POINTS, {"layout": "xfoil"}, "layout"),
        (POINTS, {"title": "two\nlines"}, "title"),
        (POINTS, {"title": "3 3"}, "title"),
        ([1, 2, 3], {}, "rows of x and y"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, points, options, message):
    with pytest.raises(so.ShapeoptError, match=message):
        so.write_airfoil(points, tmp_path / "foil.dat", **options)
    assert not list(tmp_path.iterdir())


@needs_shared
@pytest.mark.parametrize(
    ("name", "count", "gap", "area"),
    [
        ("selig_n0012.dat", 131, 0.00252, 0.0821785),
        ("selig_rae2822.dat", 129, 0, 0.0778430),
        ("selig_clarky.dat", 121, 0.0011986, 0.0809371),
        ("selig_ag24.dat", 160, 0.000971, 0.0531556),
        ("selig_naca2412.dat", 69, 0.0025146, 0.0821572),
        ("lednicer_clarky.dat", 121, 0.0011986, 0.0809371),
        ("lednicer_naca631412.txt", 51, 0, 0.0754448),
    ],
)
def test_public_airfoils(name, count, gap, area):
    x, y = so.read_airfoil(SHARED / "airfoils" / name).T
    assert len(x) == count
    assert y[0] - y[-1] == pytest.approx(gap)
    assert (x * np.roll(y, -1) - y * np.roll(x, -1)).sum() / 2 == pytest.approx(area, abs=1e-7)
