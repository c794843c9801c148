from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import jaxflight as jf

DRAG = jf.Table(mach=[0, 0.95, 1, 3], value=[0.4, 0.4, 0.9, 0.9])
AT = jax.jit(jf.Table.at)


@given(st.floats(-1, 10))
def test_a_table_is_linear_and_held_beyond_its_ends(mach):
    assert AT(DRAG, mach) == pytest.approx(np.interp(mach, *DRAG.points, DRAG.value))
    assert AT(DRAG.padded(40), mach) == AT(DRAG, mach)
    assert 0.4 <= AT(DRAG, mach) <= 0.9


@given(st.floats(-1, 4), st.floats(-1, 1))
def test_a_table_over_two_quantities(mach, alpha):
    points, value = ([0, 1, 3], [0, 0.1, 0.3, 0.4]), np.random.default_rng(0).normal(size=(3, 4))
    expected = RegularGridInterpolator(points, value)([np.clip(mach, 0, 3), np.clip(alpha, 0, 0.4)])
    assert AT(jf.Table(mach=points[0], angle_of_attack=points[1], value=value), mach, alpha) == pytest.approx(
        expected[0]
    )


def test_one_row_is_a_constant_and_two_at_one_time_are_a_step():
    assert jf.Table(time=[3], value=[7]).at(-1.0) == jf.Table(time=[3], value=[7]).at(9.0) == 7
    step = jf.Table(time=[0, 1, 1, 2], value=[0, 0, 5, 5])
    assert (step.at(0.999), step.at(1.0)) == (0, 5)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"mach": [0, 1], "value": [1]}, "differ in length"),
        ({"mach": [1, 0], "value": [1, 1]}, "rising"),
        ({"mach": [], "value": []}, "list of numbers"),
    ],
)
def test_a_bad_table_is_refused(rows, message):
    with pytest.raises(jf.InputError, match=message):
        jf.Table(**rows)


def test_a_polynomial_and_a_drag_polar():
    aero = jf.Aero(0.04, jf.Polynomial([0.1, 2, 1]), induced_drag=0.5, drag_scale=2)
    assert aero(SimpleNamespace(angle_of_attack=0.2)) == pytest.approx((2 * (0.04 + 0.5 * 0.54**2), 0.54))
