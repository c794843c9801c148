import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxflight as jf
from jaxflight.sweeps.ranges import parse_values


@pytest.mark.parametrize(
    "text",
    ["-18 deg:-12 deg:3", "-18deg:-12deg:3", "-18:-12:3 deg", "-18:-12 deg:3", "−18° : −12° : 3", "-18, -15, -12 deg"],
)
def test_every_spelling_of_some_angles_gives_the_same(text):
    assert parse_values(text, "rad", "angle").tolist() == np.radians([-18, -15, -12]).tolist()


@pytest.mark.parametrize(
    ("text", "unit", "values"),
    [
        ("0:2 km:3", "m", [0, 1000, 2000]),
        ("1e3:3e3:3", "m", [1000, 2000, 3000]),
        ("[500 m, 2 km, 3000]", "m", [500, 2000, 3000]),
        ("4 t:3 t:3", "kg", [4000, 3500, 3000]),
        ("90%:110%:3", "", [0.9, 1, 1.1]),
        ("-0.1:0.3:5", "", [-0.1, 0, 0.1, 0.2, 0.3]),
        ("0:20:2 degC", "K", [273.15, 293.15]),
        ("7:9:1", "s", [7]),
    ],
)
def test_values_are_those_that_a_person_would_have_typed(text, unit, values):
    assert parse_values(text, unit, "x").tolist() == values


def test_a_bare_end_is_in_si_units_and_brings_a_warning():
    with pytest.warns(jf.InputWarning, match="100 has no unit, so it is taken as 100 m"):
        assert parse_values("100:120 km:2", "m", "x").tolist() == [100, 120e3]


@pytest.mark.parametrize(
    "text", ["1:2", "1:2:0", "1:2:0.5", "1:2:3:4", ":2:3", "1:nan:3", "1 m:2 m:5 m", "1 s:2 s:3", "3,000,4,000", ""]
)
def test_a_mistake_names_the_input(text):
    with pytest.raises(jf.InputError, match=r"initial\.altitude"):
        parse_values(text, "m", "initial.altitude")


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6), st.integers(2, 50))
def test_a_range_is_evenly_spaced(first, last, count):
    values = parse_values(f"{first!r} ft:{last!r} ft:{count}", "m", "x")
    np.testing.assert_allclose(values, 0.3048 * np.linspace(first, last, count), rtol=0, atol=1e-8)


@given(st.text("0123456789:,.-e degkm%[", max_size=12))
@pytest.mark.filterwarnings("ignore::jaxflight.InputWarning")
def test_any_text_gives_finite_values_or_an_input_error(text):
    try:
        values = parse_values(text, "m", "x")
    except jf.InputError as error:
        assert str(error).startswith("x ")
    else:
        assert values.size and np.isfinite(values).all()
