import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import jaxflight as jf
from jaxflight.scenario.dispersions import gridded
from jaxflight.uncertainties.draws import draw
from jaxflight.uncertainties.uniforms import _direction_numbers, draw_uniforms
from tests.campaign_cases import entry

BASE = entry()
MANY = np.arange(20_000)
SAMPLINGS = pytest.mark.parametrize("sampling", ["random", "sobol"])


def drawn(dispersions, changes=None, indices=MANY, sampling="random"):
    return draw(BASE.replace((changes or {}) | {"dispersions": dispersions}), 3, indices, sampling)


@SAMPLINGS
@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (jf.Normal(35), stats.norm(3500, 35)),
        (jf.Normal(35, mean=100), stats.norm(100, 35)),
        (jf.Normal(0.01, relative=True), stats.norm(3500, 35)),
        (jf.Normal(100, min=3450, max=3700), stats.truncnorm(-0.5, 2, 3500, 100)),
        (jf.Normal(100, min=4050), stats.truncnorm(5.5, np.inf, 3500, 100)),
        (jf.Normal(100, max=2950), stats.truncnorm(-np.inf, -5.5, 3500, 100)),
        (jf.Uniform(10, 30), stats.uniform(10, 20)),
        (jf.Uniform(0.9, 1.1, relative=True), stats.uniform(3150, 700)),
    ],
)
def test_draws_follow_their_distribution(distribution, expected, sampling):
    masses = drawn({"vehicle.mass": distribution}, sampling=sampling)["vehicle.mass"]
    assert stats.kstest(masses, expected.cdf).pvalue > 0.01


@SAMPLINGS
@given(st.lists(st.integers(0, len(MANY) - 1), max_size=30))
def test_a_sample_depends_on_its_index_alone(sampling, indices):
    whole, some = draw(BASE, 3, MANY, sampling), draw(BASE, 3, indices, sampling)
    for name in whole:
        np.testing.assert_array_equal(some[name], whole[name][indices])


@SAMPLINGS
def test_seeds_give_other_samples(sampling):
    assert not np.intersect1d(*(draw(BASE, seed, range(100), sampling)["vehicle.mass"] for seed in (1, 2))).size


@SAMPLINGS
def test_two_inputs_with_the_same_distribution_are_uncorrelated(sampling):
    winds = drawn({"wind.north": jf.Normal(5), "wind.east": jf.Normal(5)}, sampling=sampling)
    assert abs(np.corrcoef(*winds.values())[0, 1]) < 3 / np.sqrt(len(MANY))


@pytest.mark.parametrize("added", [jf.Normal(0.1), jf.Normal(0.1, correlation={"vehicle.mass": 0.5})])
def test_an_added_dispersion_leaves_the_other_draws(added):
    new = {"atmosphere.density": added}
    for sampling, dispersions in [("random", new | dict(BASE.dispersions)), ("sobol", dict(BASE.dispersions) | new)]:
        after = drawn(dispersions, sampling=sampling)
        for name, before in draw(BASE, 3, MANY, sampling).items():
            np.testing.assert_array_equal(after[name], before)


def test_correlations_are_as_given_and_zero_otherwise():
    inputs = drawn(
        {
            "wind.north": jf.Normal(5, correlation={"wind.east": -0.6, "vehicle.mass": 0.5}),
            "wind.east": jf.Normal(2, correlation={"wind.north": -0.6}),
            "vehicle.mass": jf.Normal(1),
        }
    )
    np.testing.assert_allclose(np.corrcoef([*inputs.values()]), [[1, -0.6, 0.5], [-0.6, 1, 0], [0.5, 0, 1]], atol=0.02)
    np.testing.assert_allclose([each.std() for each in inputs.values()], [5, 2, 1], rtol=0.02)


def test_a_correlation_of_one_ties_two_inputs():
    winds = drawn({"wind.north": jf.Normal(5), "wind.east": jf.Normal(10, correlation={"wind.north": 1})})
    np.testing.assert_allclose(winds["wind.east"], 2 * winds["wind.north"])


def test_sobol_points_are_scipys_and_stay_stratified():
    ours = _direction_numbers(5, 6)[:, None] * (np.arange(64) >> np.arange(6)[:, None] & 1).astype(np.uint64)[..., None]
    theirs = qmc.Sobol(5, scramble=False).random(64)
    assert set(map(tuple, np.bitwise_xor.reduce(ours) / 2**32)) == set(map(tuple, theirs))
    points = draw_uniforms(9, list("abcde"), np.arange(1024), "sobol")
    assert (np.arange(1024) == np.sort((points * 1024).astype(int), axis=0).T).all()
    assert len(set(map(tuple, (points[:, :2] * 32).astype(int)))) == 1024


def test_a_choice_takes_every_profile_and_not_the_mean():
    air = jf.TabulatedAtmosphere([0, 1e5], [1, 1e-6], profiles=[[1, 1e-6]] * 4)
    chosen = drawn({"atmosphere.profile": jf.Choice()}, {"atmosphere": air})["atmosphere.profile"]
    values, counts = np.unique(chosen, return_counts=True)
    assert values.tolist() == [1, 2, 3, 4] and stats.chisquare(counts).pvalue > 0.01


def test_a_wind_profile_has_its_sigma_and_correlation_length():
    sigma = jf.Table(altitude=[0, 80e3], value=[2, 10])
    scenario = BASE.replace({"wind.east": 7.0, "dispersions": {"wind.east": jf.RandomProfile(sigma, 8e3)}})
    winds, heights = draw(scenario, 3, MANY)["wind.east.value"], gridded(scenario).wind.east.points[0]
    assert heights[[0, -1]].tolist() == [0, 80e3]
    np.testing.assert_allclose(winds.mean(axis=0), 7, atol=0.25)
    np.testing.assert_allclose(winds.std(axis=0), 2 + heights / 10e3, rtol=0.02)
    np.testing.assert_allclose(np.corrcoef(winds.T), np.exp(-abs(heights - heights[:, None]) / 8e3), atol=0.03)


def test_a_density_profile_stays_positive_and_keeps_its_moments():
    scales = drawn({"atmosphere.density_scale": jf.RandomProfile(0.5, 20e3)})["atmosphere.density_scale.value"]
    assert scales.min() > 0
    np.testing.assert_allclose([scales.mean(), scales.std()], [1, 0.5], rtol=0.015)


def test_a_profile_keeps_the_nominal_table_and_grids_only_once():
    table = jf.Table(altitude=[100, 3333, 90e3], value=[1, 20, -5])
    scenario = gridded(BASE.replace({"wind.north": table, "dispersions": {"wind.north": jf.RandomProfile(0, 8e3)}}))
    heights = scenario.wind.north.points[0]
    assert {100, 3333, 90e3} < set(heights)
    np.testing.assert_allclose(
        draw(scenario, 3, [5])["wind.north.value"][0], np.interp(heights, *table.points, table.value)
    )
    np.testing.assert_array_equal(gridded(scenario).wind.north.points[0], heights)


def test_a_table_is_scaled_or_shifted_as_a_whole():
    drag = {"vehicle.aero.drag": jf.Table(speed=[0, 1000], value=[0.5, 1.5])}
    scaled = drawn({"vehicle.aero.drag": jf.Normal(0.1, relative=True)}, drag)["vehicle.aero.drag.value"]
    shifted = drawn({"vehicle.aero.drag": jf.Normal(0.1)}, drag)["vehicle.aero.drag.value"]
    np.testing.assert_allclose(scaled[:, 1], 3 * scaled[:, 0])
    np.testing.assert_allclose(shifted[:, 1], 1 + shifted[:, 0])
    np.testing.assert_allclose([scaled[:, 0].std(), shifted[:, 0].std()], [0.05, 0.1], rtol=0.02)


def test_a_vector_varies_by_component():
    changes = {"initial": jf.Initial(1e3, velocity_ned=[10, 20, 30])}
    velocity = drawn({"initial.velocity_ned": jf.Normal([1, 2, 0])}, changes)["initial.velocity_ned"]
    np.testing.assert_allclose(velocity.mean(axis=0), [10, 20, 30], atol=0.05)
    np.testing.assert_allclose(np.cov(velocity.T), np.diag([1, 4, 0]), atol=0.1)


@pytest.mark.parametrize(
    ("dispersions", "words"),
    [
        (None, "no dispersions"),
        ({"vehicle.mass": 3.0}, "must be a Normal"),
        ({"vehicle.mass": jf.Normal(np.nan)}, "sigma must be a finite"),
        ({"vehicle.mass": jf.Normal("3 kg")}, "sigma must be a finite"),
        ({"vehicle.mass": jf.Normal([1, 2])}, "takes one number"),
        ({"vehicle.mass": jf.Choice()}, "needs a list"),
        ({"vehicle.nose_radius": jf.Normal(1)}, "no value to vary about"),
        ({"vehicle.mass": jf.RandomProfile(1, 1e3)}, "random profile needs"),
        ({"wind.east": jf.RandomProfile(1, 1)}, "at most 500 correlation lengths"),
        ({"wind.east": jf.RandomProfile(1, 1e3, bottom=90e3)}, "Give `top`"),
        (
            {
                "wind.east": jf.Normal(1, correlation={"wind.north": 0.9, "vehicle.mass": 0.9}),
                "wind.north": jf.Normal(1),
                "vehicle.mass": jf.Normal(1),
            },
            "contradict",
        ),
    ],
)
def test_bad_dispersions_are_refused(dispersions, words):
    with pytest.raises(jf.InputError, match=words):
        drawn(dispersions)
