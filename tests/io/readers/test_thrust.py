import pytest

from jaxflight.core.errors import InputError, InputWarning
from jaxflight.io.readers import read_thrust

RASP = "; a note\nH1 29 100 6-10 0.05 0.1 Maker\n 0.05 100\n 1 80 ; ends above zero\n;\n"
ROCKSIM = """<?xml version="1.0" encoding="UTF-8"?>
<engine-database><engine-list><engine code="H1" propWt="50.">
<data><eng-data t="0.05" f="100."/><eng-data t="1." f="80."/></data>
</engine></engine-list></engine-database>"""


@pytest.mark.parametrize(
    ("text", "name"),
    [(RASP, "a.eng"), (RASP, "a.txt"), (RASP.replace(".", ","), "a.ENG"), (ROCKSIM, "a.rse"), ("\n" + ROCKSIM, "a")],
)
def test_a_motor_ramps_from_zero(write, text, name):
    curve = read_thrust(write(text, name))
    assert (list(curve.time), list(curve.thrust)) == ([0, 0.05, 1], [0, 100, 80])
    assert (curve.propellant_mass, curve.name) == (0.05, "H1")


def test_a_motor_with_no_header_has_no_mass(write):
    curve = read_thrust(write("0.1 5\n1 0", "bare.eng"))
    assert (curve.time[0], curve.propellant_mass, curve.name) == (0, None, "bare")


def test_a_name_chooses_among_motors(write):
    path = write(RASP + "Big J2 38 200 P 0.2 0.4 Some Maker\n1 300\n2 0", "a.eng")
    assert read_thrust(path, motor="big j2").propellant_mass == 0.2
    for motor in (None, "K3"):
        with pytest.raises(InputError, match='Set motor.*"H1", "Big J2"'):
            read_thrust(path, motor=motor)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RASP + "2 abc", "line 6"),
        (RASP + "2 3 4", "line 6"),
        (RASP + "0.5 3", "line 6: time goes back"),
        (RASP.replace("0.05 0.1", "50 100"), "line 2.*propellant mass of 50 kg"),
        (RASP[:40], "no rows"),
        (ROCKSIM[:-30], "line 4: broken XML"),
        (ROCKSIM.replace('f="80."', ""), "line 3, f"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
        ("<html/>", "no motor"),
    ],
)
def test_broken_motors(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_thrust(write(text, "a.eng"))


@pytest.mark.parametrize("order", [1, -1])
def test_two_rows_at_one_time_are_a_step(write, order):
    curve = read_thrust(write("\n".join(["0.1,9", "1,9", "1,7", "1,4", "2,4", "2,4"][::order])))
    assert (list(curve.time), list(curve.thrust)) == ([0.1, 1, 1, 2], [9, 9, 4, 4])


@pytest.mark.parametrize(
    ("text", "note", "expected"),
    [
        ("0,5\n1,-2", "line 2: negative", [0, 1, 5, 0]),
        ("8,5\n9,5", "starts at 8 s", [8, 9, 5, 5]),
        ("-1,5\n1,5", "shifted", [0, 2, 5, 5]),
    ],
)
def test_test_stand_data_is_read_with_a_note(write, text, note, expected):
    with pytest.warns(InputWarning, match=note):
        curve = read_thrust(write(text))
    assert [*curve.time, *curve.thrust] == expected


@pytest.mark.parametrize(("text", "cause"), [("0,5", "two times"), ("0,-5\n1,0", "never above zero")])
def test_a_curve_with_no_impulse_is_refused(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_thrust(write(text))
