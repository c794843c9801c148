import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

import jaxflight as jf

at = jax.jit(lambda table, *x: table.at(*x))
VALUES = st.integers(-50, 50).map(lambda each: each / 7)
POINTS = st.lists(st.integers(1, 40), min_size=6, max_size=6).map(lambda steps: np.cumsum(steps) / 9)


def smooth(**columns):
    return jf.Table(interpolation="smooth", **columns)


@given(POINTS, st.lists(VALUES, min_size=6, max_size=6))
def test_it_is_scipys_pchip_held_beyond_its_ends(points, values):
    table, truth = smooth(mach=points, value=values), PchipInterpolator(points, values)
    x = np.linspace(points[0] - 1, points[-1] + 1, 200)
    assert at(table, x) == pytest.approx(truth(x.clip(points[0], points[-1])), abs=1e-11)
    assert at(table.padded(9), x) == pytest.approx(np.asarray(at(table, x)), abs=1e-12)
    assert table.integral == pytest.approx(truth.integrate(points[0], points[-1]), abs=1e-10)


def test_two_rows_are_a_line_and_a_step_stays_one():
    assert at(smooth(time=[0, 2], value=[1, 5]), 0.5) == pytest.approx(2)
    step = smooth(time=[0, 1, 1, 2], value=[0, 1, 5, 7])
    assert at(step, np.array([0.5, 0.999, 1.0, 1.5])) == pytest.approx([0.5, 0.999, 5, 6])


@given(POINTS, POINTS, st.lists(VALUES, min_size=36, max_size=36))
def test_a_grid_keeps_within_each_cell_and_has_no_corners(x, y, values):
    z = np.reshape(values, (6, 6))
    table, share = smooth(mach=x, angle_of_attack=y, value=z), np.linspace(0, 1, 9)
    assert at(table, *np.meshgrid(x, y, indexing="ij")) == pytest.approx(z)
    for i, j in [(0, 0), (2, 3), (4, 1)]:
        inside = at(table, *np.meshgrid(x[i] + share * (x[i + 1] - x[i]), y[j] + share * (y[j + 1] - y[j])))
        corners = z[i : i + 2, j : j + 2]
        assert corners.min() - 1e-9 <= inside.min() and inside.max() <= corners.max() + 1e-9
    near, across = np.array([-1e-8, 0, 1e-8]), np.ones(3)
    for values in at(table, x[2] + near, across * y[1:3].mean()), at(table, across * x[3:5].mean(), y[3] + near):
        assert abs(np.diff(values, 2)[0]) / 1e-8 < 1e-3


def test_derivatives_by_the_rows_match_differences_and_are_finite_on_a_flat():
    value = jax.jit(lambda rows: smooth(mach=[0, 1, 1.5, 3], value=rows).at(1.2))
    rows = np.array([0.4, 0.5, 0.9, 1.0])
    differences = [(value(rows + step) - value(rows - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert jax.grad(value)(rows) == pytest.approx(np.array(differences), abs=1e-8)
    assert np.isfinite(jax.grad(value)(np.full(4, 0.4))).all()


def test_an_unknown_interpolation_is_named():
    with pytest.raises(jf.InputError, match="interpolation.*smooth"):
        jf.Table(mach=[0, 1], value=[1, 2], interpolation="smoth")
