"""The true angle of attack, the impact point, the miss distance, and thrust that points by the velocity."""

from math import radians

import jax
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from jaxflight.examples import bundled
from tests import reference
from tests.scenarios import BALL, MU, RADIUS, capsule, on_the_ball

SPIN = 7.292115e-5
EARTH = {"radius": RADIUS, "mu": MU, "flattening": 1 / 298, "rotation_rate": SPIN}
CLIMB = jf.Scenario(
    jf.Planet(**EARTH),
    jf.Vehicle(1000, 0.5, aero=jf.Aero(0.3), engine=jf.Engine(30e3, isp=280)),
    jf.Initial(8e3, 0.6, -2.1, speed=400, flight_path_angle=1.1, heading=2.0),
    jf.Exponential(1.2, 7500),
    wind=jf.Wind(north=30.0, east=-50.0),
    guidance=jf.Guidance(pitch=0.9, yaw=2.1),
    stop=jf.Stop(time=40, ground=150),
    destination=jf.Destination(0.61, -2.08),
)


@pytest.fixture(scope="module")
def climb():
    return jax.tree.map(np.asarray, jf.simulate(CLIMB, np.linspace(0, 40, 401)))


def test_the_angle_under_a_pitch_is_that_from_the_thrust_to_the_airspeed(climb):
    rows = climb.trajectory
    flow = rows.velocity_ned - np.array([30.0, -50.0, 0.0])
    airspeed = np.linalg.norm(flow, axis=1)
    angle = np.arccos(flow @ reference.direction_ned(0.9, 2.1) / airspeed)
    density = 1.2 * np.exp(-rows.altitude / 7500)
    assert rows.total_angle_of_attack == approx(angle, abs=1e-9)
    assert rows.q_alpha == approx(density * airspeed**2 / 2 * angle, rel=1e-8)
    assert rows.free_molecular_heat_rate == approx(density * airspeed**3 / 2, rel=1e-9)
    assert climb.peak.q_alpha == approx(rows.q_alpha.max(), rel=1e-4)
    assert climb.to_dict()["units"]["q_alpha"] == "Pa*deg"


def test_the_impact_point_is_where_a_coast_in_a_vacuum_ends(climb):
    coast = reference.fly(**EARTH, **reference.place_of(climb.final), ground=150)
    assert climb.final.has_impact_point == 1
    assert (climb.final.impact_latitude, climb.final.impact_longitude) == approx(
        (coast.latitude, coast.longitude), abs=1e-10
    )


def test_the_miss_distance_is_the_arc_to_the_destination():
    scenario = on_the_ball(1000.0, 0.0, destination=jf.Destination(radians(30), radians(-170)))
    assert jf.simulate(scenario).final.miss_distance == approx(
        RADIUS * np.arccos(np.cos(radians(30)) * np.cos(radians(170)))
    )


def test_a_destination_needs_both_angles_and_a_miss_distance_needs_a_destination():
    with pytest.raises(jf.InputError, match="destination.longitude is missing"):
        jf.simulate(on_the_ball().replace({"destination.latitude": 0.1}))
    with pytest.raises(jf.InputError, match="final.miss_distance needs destination"):
        jf.simulate_batch(on_the_ball(), {"vehicle.mass": np.ones(2)}, ["final.miss_distance"])


def test_an_orbit_has_no_impact_point():
    flight = jf.simulate(on_the_ball(400e3, 7700.0, 0.0, stop=jf.Stop(time=600)))
    assert flight.ok and flight.final.has_impact_point == 0
    assert flight.final.impact_latitude == approx(flight.final.latitude)


def test_with_no_engine_it_is_the_size_of_the_angle_of_attack():
    flight = jf.simulate(capsule().replace({"guidance.angle_of_attack": -0.4}))
    assert flight.peak.total_angle_of_attack == approx(0.4)
    assert flight.peak.q_alpha == approx(0.4 * flight.peak.dynamic_pressure)


def test_an_older_quantity_of_a_user_keeps_its_name():
    class Loads(jf.AbstractComponent):
        @jf.quantity("Pa")
        def q_alpha(self, state, now):
            return 7.0 * now.mass

    scenario = on_the_ball().replace({"vehicle.components.loads": Loads()})
    assert jf.simulate_batch(scenario, {"vehicle.mass": np.array([2.0])}, ["final.q_alpha"])["final.q_alpha"] == 14


@pytest.mark.parametrize(("point", "frame"), [("retrograde", "relative"), ("prograde", "inertial")])
def test_a_thrust_that_points_by_the_velocity_ignores_the_wind(point, frame):
    """With no gravity, the speed in the frame that it points by changes by the rocket equation alone."""
    spin = SPIN if frame == "inertial" else 0.0
    scenario = CLIMB.replace(
        {
            "planet": jf.Planet(RADIUS, 0.0, rotation_rate=spin),
            "atmosphere.density": 1e-30,
            "guidance": jf.Guidance(point=point, point_frame=frame),
            "stop.time": 10.0,
        }
    )
    outputs = ["final.inertial_speed", "final.mass"]
    out = jf.simulate_batch(scenario, {"stop.time": np.array([0.0, 10.0])}, outputs)
    gain = 280 * reference.G0 * np.log(1000 / out["final.mass"][1])
    assert np.diff(out["final.inertial_speed"]) == approx(gain if point == "prograde" else -gain, abs=1e-6)


def test_a_retrograde_burn_to_a_standstill_says_so():
    lander = jf.Vehicle(100, engine=jf.Engine(3000, isp=300))
    fall = jf.Initial(5000, speed=100, flight_path_angle=-1.0)
    flight = jf.simulate(jf.Scenario(BALL, lander, fall, guidance=jf.Guidance(point="retrograde")))
    assert flight.status == "zero_airspeed" and flight.steps < 2000


def test_a_phase_trades_a_pitch_for_a_point_and_one_table_cannot_have_both():
    phases = [jf.Phase("back", jf.Until(duration=1), changes={"guidance.point": "Retrograde"})]
    phases.append(jf.Phase("up", changes={"guidance.pitch": 1.0}))
    scenario = CLIMB.replace({"phases": phases})
    assert (scenario["phases.back.guidance.pitch"], scenario["phases.up.guidance.point"]) == (None, None)
    with pytest.raises(jf.InputError, match="guidance.point and guidance.pitch"):
        jf.simulate(CLIMB.replace({"guidance.point": "prograde"}))


def test_a_gravity_turn_from_a_standstill_gets_a_warning():
    steering = {"pitch": False, "yaw": False, "point": "prograde"}
    settings = {f"phases.pitch-over.guidance.{key}": value for key, value in steering.items()}
    with pytest.warns(jf.InputWarning, match="guidance.point follows the velocity from a standstill"):
        jf.load(bundled()["sun-synchronous"], settings)
