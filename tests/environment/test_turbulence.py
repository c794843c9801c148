"""Gusts and the vertical wind, against their stated statistics and against a SciPy model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import solve_ivp

import jaxflight as jf
from jaxflight.environment.turbulence import UnitGusts
from tests import noise_reference, reference
from tests.native.comparison import backend

RADIUS = 6.4e6
NOMINAL = {
    "wind.turbulence.sigma": 6.0,
    "wind.turbulence.length": 900.0,
    "wind.east": 15.0,
    "wind.down": -4.0,
    "initial.speed": 200.0,
    "vehicle.mass": 50.0,
}
DIVE = jf.Scenario(
    planet=jf.Planet(RADIUS, 4e14),
    atmosphere=jf.Exponential(1.2, 8000),
    vehicle=jf.Vehicle(50, 0.2, aero=jf.Aero(drag=0.5)),
    initial=jf.Initial(3000, latitude=0.5, speed=200, flight_path_angle=-0.3, heading=1.0),
    stop=jf.Stop(time=12),
    solver=jf.Solver(tolerance=1e-13),
).replace(NOMINAL)
OUTPUTS = ["final.position", "final.gust"]


def fly(seeds, rows=None, workers=None, scenario=DIVE):
    rows = np.tile(list(NOMINAL.values()), (len(seeds), 1)) if rows is None else rows
    inputs = dict(zip(NOMINAL, rows.T, strict=True)) | {"seed": seeds}
    return jf.simulate_batch(scenario, inputs, OUTPUTS, workers=workers)


def scipy_dive(seed, sigma, length, east, down, speed, mass):
    def local_axes(position):
        return reference.north_east_down(
            np.arcsin(position[2] / np.linalg.norm(position)), np.arctan2(*position[1::-1])
        )

    def rates(_, y):
        position, velocity, path = y[:3], y[3:6], y[6]
        radius = np.linalg.norm(position)
        axes = local_axes(position)
        through_mean = velocity - [0, east, down] @ axes
        through_air = through_mean - sigma * noise_reference.unit_gusts(seed, path) @ axes
        drag = -0.5 * 1.2 * np.exp((RADIUS - radius) / 8000) * 0.1 * np.linalg.norm(through_air) * through_air
        return [*velocity, *(drag / mass - 4e14 * position / radius**3), np.linalg.norm(through_mean) / length]

    axes = reference.north_east_down(0.5, 0.0)
    first = [*(-(RADIUS + 3000) * axes[2]), *(speed * reference.direction_ned(-0.3, 1.0) @ axes), 0.0]
    end = solve_ivp(rates, (0, 12), first, "DOP853", rtol=1e-13, atol=1e-10).y[:, -1]
    return end[:3], sigma * noise_reference.unit_gusts(seed, end[6])


def test_the_reference_generator_gives_the_published_blocks():
    """These are two of the known answers that come with Random123."""
    assert noise_reference.threefry((0, 0), (0, 0)) == (0x6B200159, 0x99BA4EFE)
    assert noise_reference.threefry((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3)) == (0xC4923A9C, 0x483DF7A0)


@jax.jit
def unit_gusts(seed, path):
    return UnitGusts(seed).patch(path).at(path).array()


@given(st.integers(0, 2**53 - 1), st.floats(0, 1e5) | st.integers(0, 400).map(lambda node: node / 8))
def test_the_gusts_are_those_of_the_reference(seed, path):
    assert unit_gusts(np.float64(seed), np.float64(path)) == approx(noise_reference.unit_gusts(seed, path), abs=1e-9)


def test_a_flight_through_gusts_follows_scipy():
    seeds = np.array([0, 7, 2**40 + 1])
    out = fly(seeds)
    for row, seed in enumerate(seeds):
        position, gust = scipy_dive(int(seed), *NOMINAL.values())
        assert out["final.position"][row] == approx(position, abs=1e-4)
        assert out["final.gust"][row] == approx(gust, abs=1e-5)


def test_gusts_have_their_variance_and_their_correlation_along_the_path_through_the_air():
    """With no forces, the vehicle goes at 100 m/s through air that itself moves the other way at 100 m/s."""
    changes = {"planet.mu": 0.0, "vehicle.aero.drag": 0.0, "wind.down": 0.0, "wind.east": -100.0, "stop.time": 40.0}
    start = {"initial": jf.Initial(3000, speed=100, flight_path_angle=0, heading=np.pi / 2)}
    drift = DIVE.replace(changes | start | {"wind.turbulence.length": 200.0, "solver.tolerance": 1e-9})
    lags = np.array([0, 0.03, 0.25, 0.5, 1, 2, 4])
    # The second span lies across a place where the process starts anew from independent draws.
    starts = np.array([0.0, 3.31, 15.56])
    times = (starts[:, None] + lags).ravel()
    order = np.argsort(times)

    def gusts_of(seed):
        return jf.simulate(drift.replace({"seed": seed, "stop.time": 20.0}), times[order], peaks=[]).trajectory.gust

    gusts = np.asarray(jax.jit(jax.vmap(gusts_of))(np.arange(4000)))[:, np.argsort(order)] / 6
    assert np.abs(gusts.mean(axis=0)).max() < 0.06
    assert gusts.var(axis=(0, 2)) == approx(1, abs=0.045)
    by_lag = gusts.reshape(len(gusts), len(starts), len(lags), 3)
    assert (by_lag * by_lag[:, :, :1]).mean(axis=(0, 1, 3)) == approx(np.exp(-lags), abs=0.045)
    assert np.corrcoef(gusts.reshape(-1, 3).T) == approx(np.eye(3), abs=0.03)


def test_the_noise_is_the_same_in_any_batch_and_on_any_thread():
    seeds = np.arange(2100) % 7
    whole = fly(seeds)["final.position"]
    assert len(np.unique(whole, axis=0)) == 7
    np.testing.assert_array_equal(whole, fly(seeds[:7], workers=1)["final.position"][seeds])
    np.testing.assert_array_equal(whole[3], fly(seeds[3:4])["final.position"][0])


@pytest.mark.parametrize("name", ["gpu-on-cpu", pytest.param("xla", marks=[pytest.mark.falls_back, pytest.mark.slow])])
def test_the_noise_is_the_same_on_another_back_end(name):
    seeds = np.arange(3)
    with backend(name):
        other = fly(seeds)
    assert other["final.position"] == approx(fly(seeds)["final.position"], abs=1e-5)


def test_the_noise_is_the_same_in_single_precision():
    with jax.enable_x64(False):
        single = unit_gusts(np.float32(12345), np.float32(7.25))
    assert single.dtype == np.float32 and single == approx(noise_reference.unit_gusts(12345, 7.25), abs=1e-4)


def test_derivatives_through_the_gusts_match_differences():
    nominal = np.array([list(NOMINAL.values())])

    def end(scale):
        out = fly(np.array([5]), nominal * scale)
        return out["final.position"][0] @ jnp.array([1.0, -2.0, 0.5]) + out["final.gust"].sum()

    steps = 1e-5 * np.eye(len(NOMINAL))
    differences = [(end(1 + step) - end(1 - step)) / 2e-5 for step in steps]
    assert jax.jit(jax.grad(end))(np.ones(len(NOMINAL))) == approx(np.array(differences), rel=1e-4, abs=0.02)


@pytest.mark.parametrize(
    "wind",
    [
        jf.Wind(speed=3.0, direction=0.0, down=jf.Table(altitude=[0, 9000], value=[-5, -5])),
        lambda now: (-3.0, 0.0, -5.0),
        lambda now: jnp.array([-3.0, 0.0, -5.0]),
    ],
)
def test_a_parachute_sinks_through_rising_air_at_its_terminal_speed(wind):
    canopy = {"atmosphere.scale_height": 1e12, "vehicle.reference_area": 100.0, "stop.time": 60.0, "wind": wind}
    out = jf.simulate_batch(DIVE.replace(canopy), {"vehicle.mass": [50.0]}, ["final.velocity_ned", "final.altitude"])
    gravity = 4e14 / (RADIUS + out["final.altitude"][0]) ** 2
    assert out["final.velocity_ned"][0] == approx([-3, 0, np.sqrt(50 * gravity / 30) - 5], abs=1e-4)


def test_a_file_holds_the_gusts_and_the_seed(tmp_path):
    scenario = DIVE.replace({"seed": 2**40 + 1, "wind.turbulence.sigma": jf.Table(height=[0, 900], value=[3, 1])})
    jf.save(scenario, tmp_path / "gusty.toml")
    loaded = jf.load(tmp_path / "gusty.toml", set={"wind.turbulence.length": "2 km"})
    assert loaded.seed == 2**40 + 1 and loaded.wind.turbulence.length == 2000 and loaded.wind.down == -4
    assert loaded.wind.turbulence.sigma.value.tolist() == [3, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wind.turbulence.length": None}, "wind.turbulence needs wind.turbulence.length"),
        ({"wind.turbulence.length": 0}, "wind.turbulence.length = 0 m is out of range"),
        ({"wind.turbulence.sigma": jf.Table(mach=[0, 1], value=[1, 2])}, "cannot be over mach"),
        ({"wind.turbulence.sigma": lambda now: now.airspeed}, "wind.turbulence.sigma reads a quantity that depends"),
        ({"wind": lambda now: 3.0}, "wind must give two numbers"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"seed": -1}, "seed = -1 is out of range"),
        ({"seed": 2**60}, "seed must be a whole number below 2.53"),
        ({"seed": jax.random.key(0)}, "seed takes a number"),
        ({"phases": [jf.Phase("a", changes={"seed": 1})]}, "seed holds for the whole flight"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jf.InputError, match=message):
        jf.simulate(DIVE.replace(changes), peaks=[])


def test_a_bad_seed_fails_its_own_flight_alone():
    out = fly(np.array([1, 0.5, np.nan, 1]))
    assert out["ok"].tolist() == [True, False, False, True] and "seed must be a whole number" in str(out["status"][1])


def test_a_batch_that_brings_gusts_with_no_length_is_refused():
    with pytest.raises(jf.InputError, match="wind.turbulence needs wind.turbulence.length"):
        jf.simulate_batch(DIVE.replace({"wind.turbulence": None}), {"wind.turbulence.sigma": [0, 1.0]})
