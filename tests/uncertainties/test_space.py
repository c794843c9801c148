import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxflight as jf
from jaxflight.uncertainties.draws import Sampler
from jaxflight.uncertainties.intervals import mean_interval, probability_interval, std_interval
from tests.campaign_cases import entry

BASE = entry()
DRAG = jf.Table(speed=[0, 3000], value=[0.8, 1.2])


def every_kind(mass=3500.0, sigma=0.1, correlation=0.4):
    dispersions = {
        "vehicle.mass": jf.Normal(500 * sigma, min=3400),
        "initial.speed": jf.Normal(20 * sigma, correlation={"vehicle.mass": correlation}),
        "initial.flight_path_angle": jf.Uniform(-0.3, -0.2),
        "vehicle.aero.drag": jf.Normal(sigma / 2, relative=True),
        "vehicle.reference_area": jf.Choice([9, 10, 11]),
        "atmosphere.density_scale": jf.RandomProfile(sigma, 40e3, relative=True),
        "wind.speed": jf.Normal(1.0),
    }
    changes = {"vehicle.mass": mass, "vehicle.aero.drag": DRAG, "wind.north": 3.0, "wind.east": 4.0}
    return BASE.replace(changes | {"dispersions": dispersions})


SPACE = jf.uncertainty(every_kind())
NORMALS = np.random.default_rng(0).normal(size=(3, SPACE.size))


def test_a_normal_gives_the_quantile_of_each_distribution():
    sample = every_kind().replace(SPACE.inputs(jnp.ones(SPACE.size)))
    share = stats.norm.cdf(1)
    assert sample["initial.flight_path_angle"] == pytest.approx(-0.3 + 0.1 * share)
    assert sample["vehicle.mass"] == pytest.approx(stats.truncnorm(-2, np.inf, 3500, 50).ppf(share))
    assert sample["vehicle.aero.drag"].value == pytest.approx([0.84, 1.26])
    assert sample["vehicle.reference_area"] == 11
    assert (sample["wind.speed"], sample["wind.direction"]) == pytest.approx((6, np.arctan2(4, 3) + np.pi))


def test_traced_numbers_give_the_draws_of_a_campaign():
    sampler = Sampler(every_kind(), 5)
    values = jax.jit(lambda numbers, normals: jf.uncertainty(every_kind(*numbers)).values(normals))
    traced = values((3500.0, 0.1, 0.4), sampler.scores(range(100)))
    for name, drawn in sampler.values(range(100)).items():
        np.testing.assert_allclose(traced[name], drawn, rtol=1e-12)


@pytest.mark.parametrize("normals", [NORMALS[0], np.zeros(SPACE.size)])
def test_derivatives_by_the_normals_the_nominal_and_the_distributions(normals):
    def inputs(numbers):
        columns = jf.uncertainty(every_kind(*numbers[:3])).columns(numbers[None, 3:])
        del columns["vehicle.reference_area"]
        columns.pop("initial.heading", None)  # A traced angle may fold, and then turns the heading.
        return jnp.hstack([rows[0] for rows in columns.values()])

    numbers = np.hstack([3500, 0.1, 0.4, normals])
    steps = 1e-5 * np.eye(len(numbers))
    differences = np.array([(inputs(numbers + step) - inputs(numbers - step)) / 2e-5 for step in steps]).T
    np.testing.assert_allclose(jax.jit(jax.jacrev(inputs))(numbers), differences, rtol=1e-6, atol=1e-7)


def test_every_way_to_fly_a_sample_agrees():
    scenario = every_kind()
    outputs = ["final.downrange"]
    flown = SPACE.simulate(NORMALS, outputs)["final.downrange"]
    for inputs in (SPACE.inputs(NORMALS), jax.vmap(SPACE.inputs)(NORMALS)):
        assert jf.simulate_batch(scenario, inputs, outputs)["final.downrange"] == pytest.approx(flown, abs=0.01)
    assert jf.simulate(scenario.replace(SPACE.inputs(NORMALS[1]))).final.downrange == pytest.approx(flown[1], abs=0.01)


def test_a_stack_of_tables_may_differ_in_its_rows():
    start = jf.Initial(altitude=100, speed=1, flight_path_angle=0, heading=0)
    ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), start)
    tables = jax.vmap(lambda end: jf.Table(time=jnp.array([0, end]), value=[0, 1]))(np.array([2.0, 4.0]))
    out = jf.simulate_batch(ball.replace({"stop.time": 1}), {"guidance.bank": tables}, ["final.bank"])
    assert out["final.bank"] == pytest.approx([0.5, 0.25])
    with pytest.raises(jf.InputError, match="a table for each sample"):
        jf.simulate_batch(ball, {"guidance.bank": DRAG})


def test_bad_input_is_named():
    with pytest.raises(jf.InputError, match=rf"shape \({SPACE.size},\)"):
        SPACE.inputs(np.zeros(2))
    with pytest.raises(jf.InputError, match="no dispersions"):
        jf.uncertainty(BASE.replace({"dispersions": None}))
    with pytest.raises(jf.InputError, match="give `top`"):
        jax.grad(lambda altitude: jf.uncertainty(every_kind().replace({"initial.altitude": altitude})).size)(8e4)


@given(st.integers(1, 10**6), st.floats(0, 1))
def test_the_interval_of_a_probability_is_scipys(samples, share):
    kept = round(share * samples)
    expected = stats.binomtest(kept, samples).proportion_ci()
    assert probability_interval(kept, samples) == pytest.approx(tuple(expected), abs=1e-9)


@pytest.mark.parametrize("interval", [mean_interval, std_interval])
def test_intervals_hold_the_truth_of_a_skewed_distribution(interval):
    draws = np.random.default_rng(1).exponential(size=(1000, 2000))  # Both the mean and the deviation are 1.
    held = [low < 1 < high for low, high in map(interval, draws)]
    assert 0.93 < np.mean(held) < 0.97
