"""Linear covariance under JAX's transformations, on a throw whose range has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxflight as jf
from tests.sweep_cases import ANGLE, BALL, RADIUS, SPEED, reach

RANGE = "final.downrange"
# The speed and its sigma, the middle and the half width of the angle, their correlation, and the heading's sigma.
NUMBERS = np.array([100, 2, 0.5, 0.02, 0.4, 0.003])


def linearize(numbers):
    speed, speed_sigma, angle, half_width, correlation, heading_sigma = numbers
    dispersions = {
        SPEED: jf.Normal(speed_sigma, min=97),
        ANGLE: jf.Uniform(angle - half_width, angle + half_width, correlation={SPEED: correlation}),
        "initial.heading": jf.Normal(heading_sigma),
    }
    scenario = BALL.replace({SPEED: speed, "dispersions": dispersions})
    return jf.linear_covariance(scenario, [RANGE, "final.crossrange", "final.altitude"])


def figures(numbers):
    linear = linearize(numbers)
    ellipse = linear.ellipse(0.9)
    ranges = [linear.mean[RANGE], linear.std[RANGE], linear.std["final.nominal_crossrange"]]
    return jnp.array([*ranges, linear.drivers[RANGE][SPEED], ellipse.semi_major, ellipse.semi_minor])


def closed_form(numbers):
    """Give the `figures` from the range of a Kepler arc and SciPy's moments, with no flight."""
    speed, speed_sigma, angle, half_width, correlation, heading_sigma = numbers
    speeds = stats.truncnorm((97 - speed) / speed_sigma, np.inf, speed, speed_sigma)
    middle = np.array([speeds.mean(), angle])
    slopes = [(reach(*(middle + step)) - reach(*(middle - step))) / (2 * step.sum()) for step in np.diag([1e-2, 1e-5])]
    by_speed, by_angle = np.multiply(slopes, [speeds.std(), half_width / np.sqrt(3)])
    along = np.sqrt(by_speed**2 + 2 * correlation * by_speed * by_angle + by_angle**2)
    across = RADIUS * np.sin(reach(*middle) / RADIUS) * heading_sigma
    share = by_speed * (by_speed + correlation * by_angle) / along**2
    sigmas = np.sqrt(stats.chi2(2).ppf(0.9))
    return np.array([reach(*middle), along, across, share, sigmas * max(along, across), sigmas * min(along, across)])


compiled_figures = jax.jit(figures)


@settings(max_examples=20)
@given(st.lists(st.floats(0.98, 1.5), min_size=len(NUMBERS), max_size=len(NUMBERS)))
def test_traced_figures_have_their_closed_form(factors):
    numbers = NUMBERS * factors
    np.testing.assert_allclose(compiled_figures(numbers), closed_form(numbers), rtol=1e-5)


def test_derivatives_by_the_nominal_inputs_and_by_the_spreads_match_differences():
    steps = np.diag(1e-3 * NUMBERS * [0.01, 1, 1, 1, 1, 1])
    differences = [(closed_form(NUMBERS + step) - closed_form(NUMBERS - step)) / (2 * step.sum()) for step in steps]
    derivatives = jax.jit(jax.jacrev(figures))(NUMBERS)
    scales = NUMBERS / closed_form(NUMBERS)[:, None]
    np.testing.assert_allclose(derivatives * scales, np.transpose(differences) * scales, rtol=1e-4, atol=1e-5)


def test_a_batch_comes_out_whole_and_marks_its_failures():
    escapes = NUMBERS * [30, 1, 1, 1, 1, 1]
    contradicts = NUMBERS * [1, 1, 1, 1, 3, 1]
    batch = jax.jit(jax.vmap(linearize))(np.array([NUMBERS, escapes, contradicts]))
    assert [status.partition(":")[0] for status in batch.status] == ["ok", "time_limit", "invalid_input"]
    np.testing.assert_allclose(batch.std[RANGE], [closed_form(NUMBERS)[1], np.nan, np.nan], rtol=1e-5)

    first = jax.tree.map(lambda leaf: leaf[0], batch)
    eager = linearize(NUMBERS)
    assert list(first.mean) == list(eager.mean) and first.drivers["final.altitude"] == {}
    assert first.drivers[RANGE] == pytest.approx(eager.drivers[RANGE], abs=1e-9)
    assert batch.jacobian[RANGE][SPEED][0] == pytest.approx(eager.jacobian[RANGE][SPEED])
    np.testing.assert_allclose(first.covariance, eager.covariance, atol=1e-6)


def test_a_sigma_of_zero_has_a_finite_derivative():
    def spreads(sigma):
        scenario = BALL.replace({"dispersions": {SPEED: jf.Normal(sigma)}})
        return jf.linear_covariance(scenario, [RANGE]).std[RANGE]

    angle = BALL[ANGLE]
    slope = (reach(100.01, angle) - reach(99.99, angle)) / 0.02
    assert jax.jit(jax.vmap(jax.grad(spreads)))(np.array([0.0, 2.0])) == pytest.approx([0, slope], rel=1e-6)
