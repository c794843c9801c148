import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxflight.optimization.chance import estimators
from jaxflight.optimization.chance.terms import Term

seeds = st.integers(0, 2**32 - 1)
probabilities = st.sampled_from([0.01, 0.3, 0.5, 0.9, 0.99])


def check_weights(estimate, columns, random):
    direction = random.normal(size=columns.shape)
    step = 1e-6 * columns.std()
    differences = (estimate(columns + step * direction)[0] - estimate(columns - step * direction)[0]) / (2 * step)
    assert np.sum(estimate(columns)[1] * direction) == pytest.approx(differences, abs=1e-4)


@given(seeds, st.sampled_from(["mean", "std"]))
def test_the_weights_of_a_moment_are_its_derivatives(seed, kind):
    random = np.random.default_rng(seed)
    check_weights(lambda columns: estimators.moment(Term(kind, ()), columns), random.normal(size=(50, 1)), random)


@given(seeds, probabilities, st.integers(1, 2), st.sampled_from([1e-6, 1.0, 1e6]))
def test_the_weights_of_a_quantile_are_its_derivatives(seed, probability, count, size):
    random = np.random.default_rng(seed)
    columns = size * random.lognormal(size=(1024, count))
    width = estimators.quantile_width(columns, probability)
    check_weights(lambda columns: estimators.smooth_quantile(columns, probability, width), columns, random)


@pytest.mark.parametrize("probability", [0.01, 0.5, 0.9, 0.99])
def test_a_smooth_quantile_of_a_normal_is_that_of_a_slightly_wider_one(probability):
    columns = stats.norm.ppf((np.arange(8192) + 0.5) / 8192)[:, None]
    width = estimators.quantile_width(columns, probability)
    expected = stats.norm.ppf(probability, scale=np.hypot(1, width))
    assert width < 0.35
    assert estimators.smooth_quantile(columns, probability, width)[0] == pytest.approx(expected, abs=1e-3)


@given(seeds, probabilities, st.integers(0, 5))
def test_an_exact_quantile_counts_each_failure_as_beyond_it(seed, probability, failed):
    values = np.random.default_rng(seed).normal(size=100 - failed)
    expected = np.quantile(np.append(values, [np.inf] * failed), probability, method="inverted_cdf")
    assert estimators.exact_quantile(values[:, None], probability, failed) == min(expected, values.max())


def test_a_quantile_of_flights_that_are_all_alike():
    value, weights = estimators.smooth_quantile(np.full((8, 1), 3.0), 0.99, 1e-9)
    assert value == pytest.approx(3) and weights == pytest.approx(1 / 8)
