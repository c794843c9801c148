"""Inputs that could go on without end: a circle of quantities, a thrust that follows a vanishing airspeed, and NaN."""

from pathlib import Path

import pytest

import jaxflight as jf
from tests.scenarios import capsule

RETRO = Path(__file__).with_name("cases") / "retro-in-wind.toml"


def over(quantity):
    return jf.Table(**{quantity: [0, 1]}, value=[1, 1])


@pytest.mark.parametrize(
    ("changes", "chain"),
    [
        ({"atmosphere.density_scale": over("dynamic_pressure")}, ["density_scale", "dynamic_pressure", "density"]),
        (
            {"guidance.bank": over("angle_of_attack"), "guidance.angle_of_attack": over("bank")},
            ["guidance.bank", "guidance.angle_of_attack"],
        ),
        ({"atmosphere.speed_of_sound": 300, "wind": lambda now: (now.mach, 0.0)}, ["wind", "mach", "airspeed"]),
        ({"vehicle.aero.drag": lambda now: 1 + now.load}, ["vehicle.aero", "load"]),
    ],
)
def test_a_circle_is_refused_with_its_chain(changes, chain):
    with pytest.raises(jf.InputError, match="depends on it") as error:
        jf.simulate(capsule().replace(changes), peaks=[])
    assert all(name in str(error.value) for name in chain)


def test_the_command_calls_a_circle_bad_input(cli):
    scale = "atmosphere.density_scale={ dynamic_pressure = [0, 1], value = [1, 1] }"
    answer = cli("run", "capsule", "--set", scale)
    assert answer.code == 2 and "atmosphere.density_scale" in answer.err and "dynamic_pressure" in answer.err


def test_a_retro_burn_in_a_wind_soon_names_its_thrust():
    scenario = jf.load(RETRO)
    flight = jf.simulate(scenario, peaks=[])
    assert flight.status == "zero_airspeed" and "thrust" in flight.status
    assert flight.steps < 1000
    assert flight.final.speed == pytest.approx(3, abs=0.05)  # It drifts with the wind.
    assert jf.simulate(scenario.replace({"wind.east": 0.5}), peaks=[]).ended_by == "stop.speed.below"


def test_a_condition_whose_level_is_nan_fails_the_flight_and_does_not_hang():
    scenario = capsule().replace({"stop.function": lambda now: now.altitude - float("nan")})
    assert jf.simulate(scenario, peaks=[]).status == "not_finite"
