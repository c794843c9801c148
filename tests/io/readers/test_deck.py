import numpy as np
import pytest

import jaxflight as jf
from jaxflight.io.readers.deck import find_deck

FOOT = 0.3048
POUND_FORCE = 4.4482216152605
THRUST = np.array([[900, 600, 300], [1000, 700, 400]]) * POUND_FORCE
LONG_ROWS = "0.2,0,900\n0.2,5000,600\n0.2,10000,300\n0.8,0,1000\n0.8,5000,700\n0.8,10000,400\n"
LONG = "Mach,Altitude (ft),Thrust (lbf)\n" + LONG_ROWS
GRID_ROWS = "0.2,900,600,300\n0.8,1000,700,400\n"
WAYS = {
    "long": (LONG, {}),
    "long, over one of its axes": (LONG, {"over": "mach"}),
    "long, with a chosen column": ("M,h (ft),T (lb)\n" + LONG_ROWS, {"column": 3}),
    "long, with no header": (LONG_ROWS, {"columns": ["mach", "altitude (ft)", "thrust (lbf)"]}),
    "corner": ("Thrust (lbf)\nMach \\ Altitude (ft),0,5000,10000\n" + GRID_ROWS, {}),
    "comment": ("# Net thrust, lbf\nMach/Alt (ft),0,5000,10000\n" + GRID_ROWS, {}),
    "spreadsheet": ("Thrust (lbf),Altitude (ft),,\nMach,0,5000,10000\n" + GRID_ROWS, {}),
    "units in the top row": ("Mach,0 ft,5000 ft,10000 ft\n" + GRID_ROWS, {"units": {"thrust": "lbf"}}),
    "blank corner": (",0,5000,10000\n" + GRID_ROWS, {"over": "mach", "units": {"thrust": "lbf", "altitude": "ft"}}),
    "spaces": ("Thrust (lbf)\nMach \\ Altitude (ft)  0  5000  10000\n" + GRID_ROWS.replace(",", "  "), {}),
    "trailing separators": ("Thrust (lbf)\nMach \\ h (ft),0,5000,10000,\n" + GRID_ROWS.replace("\n", ",\n"), {}),
    "Mach across": ("Thrust [lbf]\nAltitude (ft);M=0,2;M=0,8\n10000;300;400\n5000;600;700\n0;900;1000\n", {}),
}


@pytest.mark.parametrize(("text", "options"), WAYS.values(), ids=WAYS)
def test_every_way_to_write_a_deck_gives_the_same_table(write, text, options):
    deck = find_deck(write(text), "thrust", **options)
    np.testing.assert_allclose(deck.axes["mach"], [0.2, 0.8])
    np.testing.assert_allclose(deck.axes["altitude"], np.array([0, 5000, 10000]) * FOOT)
    np.testing.assert_allclose(deck.value if next(iter(deck.axes)) == "mach" else deck.value.T, THRUST)


@pytest.mark.parametrize(
    "text",
    [
        "0,10\n1,20\n2,0\n",
        "time,thrust\n0,10\n1,20\n1,5\n2,0\n",
        "time,altitude,Mach,thrust\n0,0,0,10\n1,50,0.3,20\n2,200,0.5,0\n",
        "time,altitude,thrust\n" + "".join(f"{row // 3},{row},10\n" for row in range(9)),
        "time,F1,F2\n0,10,11\n1,20,21\n2,0,0\n",
        "time,1,2\n0,10,11\n1,20,21\n2,0,0\n",
    ],
)
def test_a_curve_over_time_is_no_deck(write, text):
    assert find_deck(write(text), "thrust") is None


def test_a_deck_may_be_over_one_axis_or_over_three(write):
    at_sea_level = find_deck(write("Mach,Altitude,Isp (s)\n0,0,3000\n2,0,2000\n"), "isp")
    assert list(at_sea_level.axes) == ["mach"]
    rows = [f"{t},{m},{h},{1 + t + m + h}" for t in (0, 9) for m in (0, 2) for h in (0, 1, 5)]
    deck = find_deck(write("\n".join(["time,Mach,height (km),thrust (kN)", *rows])), "thrust")
    assert list(deck.axes) == ["time", "mach", "altitude"]
    assert deck.value[1, 0, 2] == 15e3


def test_over_says_that_the_altitudes_count_from_the_ground(write):
    assert list(find_deck(write(LONG), "thrust", over="height").axes) == ["mach", "height"]
    assert find_deck(write("height (m),thrust\n0,9\n500,6\n"), "thrust", over="height") is None


def test_negative_thrust_counts_as_zero(write):
    with pytest.warns(jf.InputWarning, match="line 4: negative thrust"):
        assert find_deck(write(LONG.replace("300", "-30")), "thrust").value.min() == 0


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        (LONG.replace("0.8,5000,700\n", ""), "thrust", r'no row for "Mach" = 0.8 and "Altitude \(ft\)" = 5000'),
        ("Mach,Altitude,Thrust\n0,0,9\n0,10,5\n1,0,9\n1,10,6\n", "thrust", "may be in kilometres"),
        ("Mach,Isp\n0,3000\n1,0\n", "isp", "line 3.*must be above 0"),
        (LONG.replace("0.2,0,", "n/a,0,"), "thrust", 'line 2: "Mach" is "n/a"'),
        ("Thrust (N)\nMach \\ h (m),0,n/a,10000\n" + GRID_ROWS, "thrust", "line 2: the top row of a grid needs"),
        ("Thrust (N)\nMach \\ h (m),0,5000,10000\n0.2,9,6,\n0.8,10,7,\n", "thrust", "line 3.*blank"),
        (WAYS["corner"][0], "isp", "the isp of this grid has no unit"),
        (LONG, "isp", "no column is known to be the isp"),
        ("Mach \\ Altitude (ft),0,5000,10000\n" + GRID_ROWS, "thrust", "the thrust of this grid has no unit"),
        ("Thrust (N)\nMach,0,5000,10000\n" + GRID_ROWS, "thrust", "the altitude of this grid has no unit"),
        (",0,5000,10000\n" + GRID_ROWS, "thrust", "does not say what it is over"),
        ("Thrust (N)\nAltitude (ft) \\ Mach,0,5000,10000\n" + GRID_ROWS, "thrust", "no Mach number"),
        ("Thrust (N)\nMach \\ h (m),0,5000,10000\n" + GRID_ROWS + "1,1100,,500\n", "thrust", "line 5.*blank"),
        (
            "Mach,Power,Thrust\n0,1,5\n0,2,9\n1,1,6\n1,2,11\n",
            "thrust",
            'also depend on "Power"',
        ),
    ],
)
def test_a_faulty_deck_is_refused(write, text, kind, words):
    with pytest.raises(jf.InputError, match=words):
        find_deck(write(text), kind)
