import math

import pytest

from jaxflight.core.errors import InputError
from jaxflight.io.readers import read_schedule


@pytest.mark.parametrize(
    ("text", "options", "over"),
    [
        ("time,bank (deg)\n2000,90", {}, "time"),
        ("Sigma [deg],Altitude (km)\n90,2", {}, "altitude"),
        ("speed_km_s,alpha_deg,bank_deg\n2,5,90", {"name": "bank"}, "speed"),
        ("downrange (km),bank (°)\n2,90", {"quantities": {"downrange": "m"}}, "downrange"),
        ("2000,90", {"units": {"value": "deg"}, "over": "altitude"}, "altitude"),
        ("2000,90", {"columns": ["speed", "bank (deg)"]}, "speed"),
    ],
)
def test_the_header_names_the_quantity(write, text, options, over):
    table = read_schedule(write(text), "rad", **options)
    assert (table.over, *table.points, *table.value) == (over, 2000, math.pi / 2)


def test_an_angle_must_carry_its_unit(write):
    with pytest.raises(InputError, match='units = { bank = "deg" }'):
        read_schedule(write("0,0\n10,90"), "rad", name="bank")


def test_a_table_over_another_quantity_is_not_taken_for_one_over_time(write):
    with pytest.raises(InputError, match="columns"):
        read_schedule(write("density,throttle\n0,1\n1,0.5"), "", name="throttle")


def test_percentages_and_steps(write):
    table = read_schedule(write("t,throttle (%)\n0,100\n5,100\n5,50"), "")
    assert (list(table.points), list(table.value)) == ([0, 5, 5], [1, 1, 0.5])
