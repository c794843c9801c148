"""Dotted names, and the checks on a scenario built in Python."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflight as jf
from tests.scenarios import capsule, capsule_reference

PHASED = capsule(phases=[jf.Phase("a", jf.Until(time=5), changes={"guidance.bank": 1}), jf.Phase("b")])


@pytest.mark.parametrize(
    "name",
    ["vehicle.mass", "wind.east", "vehicle.engine.thrust", "vehicle.engines.left.isp", "stop.load.above", "launch.rail"]
    + [
        "phases.a.jettison",
        "phases.b.until.altitude.below",
        "phases.b.vehicle.parachute.delay",
        "phases.a.guidance.bank",
    ],
)
def test_what_is_replaced_can_be_read_back(name):
    assert PHASED.replace({name: 7})[name] == 7
    assert jax.jit(lambda value: PHASED.replace({name: value})[name])(7.0) == 7


def test_a_change_lasts_into_later_phases_and_leaves_the_original():
    assert PHASED.replace({"phases.a.guidance.bank": 2})["phases.b.guidance.bank"] == 2
    assert (PHASED["guidance.bank"], PHASED["phases.b.guidance.bank"]) == (0, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vehicle.mas": 1}, 'Did you mean "vehicle.mass"'),
        ({"vehicle.mass": 0}, "vehicle.mass = 0 kg is out of range"),
        ({"vehicle.mass": "3 kg"}, "vehicle.mass takes a number in kg"),
        ({"vehicle.mass": None}, "vehicle.mass"),
        ({"vehicle.mass": [1, 2]}, "use simulate_batch"),
        ({"vehicle.mass.value": 1}, "has nothing under it"),
        ({"initial.latitude": 2}, "at least -90 deg and at most 90 deg"),
        ({"initial.altitude": -1}, "at least stop.ground"),
        ({"initial.velocity_ned": [1, 2, 3]}, "initial.speed and initial.velocity_ned"),
        ({"solver.parameterization": "rvv"}, 'Did you mean "rv"'),
        ({"stop.altitud.below": 1}, 'Did you mean "altitude"'),
        ({"stop.heat_rate.above": 1}, "needs vehicle.nose_radius"),
        ({"vehicle.aero.drag": jf.Table(mach=[0], value=[1])}, "needs atmosphere.speed_of_sound"),
        ({"vehicle.aero.drag": jf.Table(load=[0], value=[1])}, "cannot be over load"),
        ({"vehicle.aero.drag": jf.Table(time=[0], value=[-1])}, "vehicle.aero.drag.value = -1"),
        ({"vehicle.engine.thrust": 5}, "vehicle.engine needs isp"),
        ({"phases.b.jettison": 4000}, "phases.b.jettison .* 4000 kg and 3500 kg"),
        ({"phases.c.vehicle.mass": 1}, 'no phase "c"'),
        ({"phases.b.initial.speed": 1}, "a phase cannot change it"),
        ({"stop.function": lambda now: now.speed < 5}, "one real number"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(jf.InputError, match=message):
        jf.simulate(PHASED.replace(changes))


class Thicker(jf.AbstractAtmosphere):
    base: jf.AbstractAtmosphere
    factor: jax.Array

    def density_at(self, altitude):
        return self.factor * self.base.density_at(altitude)


class Doubled(jf.Planet):
    def gravity(self, position):
        return super().gravity(position) * 2


def test_models_of_your_own():
    own = capsule(
        planet=Doubled(6378137, 3.986004418e14 / 2),
        atmosphere=Thicker(jf.Exponential(1.225 / 4, 7200), jnp.array(2.0), density_scale=2),
        wind=lambda now: (0.0, now.altitude * 1e-3),
        vehicle=jf.Vehicle(3500, 10, aero=lambda now: (1.0, 0.3), heating=lambda now: 1e3),
    )
    flight = eqx.filter_jit(jf.simulate)(own, peaks=[])
    truth = capsule_reference(rotation_rate=0, wind=lambda h: (0, h * 1e-3))
    np.testing.assert_allclose(flight.final.position, truth.position, atol=2e-3, rtol=0)
    assert flight.final.heat_load == pytest.approx(6e5) and flight.final.mach is None
    assert "ended by stop.time" in repr(flight) and "altitude" in repr(flight.final)


def test_importing_changes_no_setting_of_jax():
    script = "import jax; before = dict(jax.config.values); from jaxflight import *; "
    script += "assert before.items() <= jax.config.values.items()"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("name", ["vehicle.mass", "atmosphere", "guidance", "guidance.bank", "solver.tolerance"])
def test_an_input_that_must_have_a_value_refuses_none(name):
    with pytest.raises(jf.InputError, match=f"{name} needs a value"):
        jf.load_example("capsule").replace({name: None})


def test_one_of_several_engines_can_be_taken_away():
    engines = {name: jf.Engine(thrust=10.0, isp=300.0) for name in ("core", "booster")}
    both = jf.load_example("capsule").replace({"vehicle.engines": engines})
    assert both.replace({"vehicle.engines.booster": None})["vehicle.engines.booster"] is None
