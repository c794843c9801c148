"""Landers and launchers from plain guesses, with default settings. `landings.py` has many more landings."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxflight as jf
from tests.optimization import landings
from tests.optimization.landings import MISSIONS, restated

BOOSTER_MASS = 36155  # kg, which is found with the ground moved out of the way


@pytest.fixture(scope="module")
def booster():
    return jf.load(MISSIONS / "booster.toml")


def assert_lands_on_its_pad(optimum):
    final = optimum.flight.final
    assert optimum.ok and final.mass == approx(BOOSTER_MASS, abs=2)
    assert final.speed == approx(2, abs=5e-3) and optimum.constraints["final.speed"].active
    assert final.altitude == approx(0, abs=0.15)
    assert np.degrees([final.latitude, final.longitude]) == approx([28.5, -80.55], abs=1e-5)


@pytest.mark.slow
def test_a_booster_lands_softly(booster):
    assert_lands_on_its_pad(jf.optimize(booster))


@pytest.mark.slow
def test_a_booster_betters_its_feasible_guess():
    scenario = jf.load(MISSIONS / "booster-feasible-guess.toml")
    optimum = jf.optimize(scenario)
    assert_lands_on_its_pad(optimum)
    assert optimum.objective > jf.simulate(scenario).final.mass


@pytest.mark.slow
def test_a_booster_lands_softly_when_only_the_ground_ends_its_flight():
    """The guess of this variation brakes too early, and climbs away until it has no mass left."""
    scenario = landings.variation(landings.booster, 3)
    assert not jf.simulate(scenario).ok
    optimum = jf.optimize(scenario)
    assert optimum.ok and optimum.flight.ended_by == "ground" and optimum.constraints["final.speed"].active
    twin = jf.optimize(landings.booster(np.random.default_rng([0, 3]), ends_by_ground=False))
    assert twin.ok and optimum.objective == approx(twin.objective, rel=5e-5)


@pytest.mark.parametrize("index", [1, 11])
def test_a_lunar_landing_throttles_from_one_limit_to_the_other(index):
    """The Hamiltonian is linear in the thrust, so that is always at a limit, and it is full at the end."""
    scenario = landings.variation(landings.lunar_lander, index)
    optimum = jf.optimize(scenario)
    assert optimum.ok and optimum.flight.ended_by == "ground" and optimum.constraints["final.speed"].active
    time, throttle, _, bounds = optimum.controls["guidance.throttle"]
    evenly = np.interp(np.linspace(0, time[-1], 2000), time, throttle)
    assert np.mean((evenly > bounds["min"] + 0.05) & (evenly < 0.95)) < 0.02 and evenly[-1] > 0.99
    # The rocket equation for the orbital speed alone leaves a little more than any landing can.
    exhaust_speed = 9.80665 * scenario.vehicle.engine.isp
    ideal_mass = scenario.vehicle.mass * np.exp(-scenario.initial.speed / exhaust_speed)
    assert 0.96 < optimum.objective / ideal_mass < 1


@pytest.fixture(scope="module")
def launcher():
    return jf.load(MISSIONS / "launcher-alpha.toml")


@pytest.mark.slow
def test_a_limit_on_the_dynamic_pressure_is_reached_and_an_idle_one_is_warned_of(launcher):
    with pytest.warns(jf.InputWarning, match=r"path\.angle_of_attack .* guidance\.pitch.* total_angle_of_attack"):
        optimum = jf.optimize(launcher)
    limit = optimum.constraints["path.dynamic_pressure"]
    assert optimum.ok and limit.active and limit.value == approx(45e3, abs=2) and limit.multiplier > 0


@pytest.mark.slow
def test_the_true_angle_of_attack_and_q_alpha_are_held_from_the_pad(launcher):
    limits = {
        "path.angle_of_attack": None,
        "phases.s1.path.total_angle_of_attack": {"max": np.radians(2)},
        "path.q_alpha": {"max": 60e3 * np.radians(1)},
    }
    optimum = jf.optimize(restated(launcher, constraints=limits))
    assert optimum.ok and all(constraint.active for constraint in optimum.constraints.values())

    # The angle is worked out anew, from the controls and from the velocity over the ground.
    path = optimum.flight.trajectory
    pitch, yaw = (np.interp(path.time, *optimum.controls[f"guidance.{name}"][:2]) for name in ("pitch", "yaw"))
    nose = np.column_stack([np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), -np.sin(pitch)])
    angle = np.degrees(
        np.arctan2(np.linalg.norm(np.cross(nose, path.velocity_ned), axis=1), np.sum(nose * path.velocity_ned, 1))
    )
    in_first_stage = (path.time > 0) & (path.time < optimum.flight.phases["s1"].final.time)
    assert angle[in_first_stage].max() == approx(2, abs=2e-3)
    assert (angle * path.dynamic_pressure).max() == approx(60e3, rel=1e-3)


def best_single_switch(scenario, apoapsis):
    """Give the time of the switch from lift up to lift down that leaves for an apoapsis, and the periapsis then."""
    radius, mu = float(scenario.planet.radius), float(scenario.planet.mu)
    air, vehicle, initial = scenario.atmosphere, scenario.vehicle, scenario.initial

    def rates(_, state, lift_sign):
        r, v, gamma = state
        density = air.density * np.exp((radius - r) / air.scale_height)
        per_coefficient = density * v**2 * vehicle.reference_area / (2 * vehicle.mass)
        turn = lift_sign * vehicle.aero.lift * per_coefficient / v + (v / r - mu / (r**2 * v)) * np.cos(gamma)
        return [v * np.sin(gamma), -vehicle.aero.drag * per_coefficient - mu / r**2 * np.sin(gamma), turn]

    def leaves_or_falls(_, state, __):
        return (state[0] - radius - 126e3) * (state[0] - radius)

    leaves_or_falls.terminal = True

    def apsides(switch_time):
        state = [radius + initial.altitude, initial.speed, initial.flight_path_angle]
        for span, lift_sign in [((0, switch_time), 1), ((switch_time, 3000), -1)]:
            flight = solve_ivp(rates, span, state, "DOP853", args=(lift_sign,), events=leaves_or_falls, rtol=1e-11)
            state = flight.y[:, -1]
        r, v, gamma = state
        axis = 1 / (2 / r - v**2 / mu)
        eccentricity = np.sqrt(1 - (r * v * np.cos(gamma)) ** 2 / (mu * axis))
        return axis * (1 + eccentricity) - radius, axis * (1 - eccentricity) - radius

    switch_time = brentq(lambda time: apsides(time)[0] - apoapsis, 20, 200)
    return switch_time, apsides(switch_time)[1]


def test_an_aerocapture_switches_its_bank_sharply():
    scenario = jf.load(MISSIONS / "aerocapture.toml")
    switch_time, periapsis = best_single_switch(scenario, apoapsis=2000e3)
    optimum = jf.optimize(scenario)
    assert optimum.ok and optimum.objective == approx(periapsis, rel=1e-4)
    time, bank, *_ = optimum.controls["guidance.bank"]
    before, after = np.degrees(np.interp(switch_time + np.array([-1, 1]), time, bank))
    assert before < 10 and after > 170


def test_a_climb_on_an_engine_deck_is_found_from_a_guess_that_crashes():
    """YAPSS finds 320.46 s in air and tables that it interpolates otherwise."""
    optimum = jf.optimize(jf.load(MISSIONS / "thrust-deck/climb.toml"))
    assert optimum.ok and optimum.objective == approx(323, abs=1)
    assert len(optimum.history) < 250
