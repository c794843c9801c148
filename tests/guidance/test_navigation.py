"""Navigation, against a SciPy model that integrates the true and the believed flight side by side, in inertial axes."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import jaxflight as jf
from tests import noise_reference, reference

RADIUS = 3.39e6
MU = 4.283e13
SPIN = np.array([0, 0, 7e-4])  # Ten times that of Mars, so that a wrong term shows.
NOMINAL = {
    "navigation.position_error": [900.0, -400.0, 300.0],
    "navigation.velocity_error": [2.0, 1.0, -3.0],
    "navigation.accelerometer.bias": [0.02, -0.01, 0.03],
    "navigation.accelerometer.scale_error": [0.01, -0.02, 0.005],
    "navigation.accelerometer.noise": [0.05, 0.1, 0.02],
    "navigation.accelerometer.period": 1.5,
}


def steer(altitude, vertical_speed, load):
    return 1 + altitude / 1e5 + vertical_speed / 1e3 + load / 10


class Believer(jf.AbstractLaw):
    """It steers by what it believes, and remembers that beside the truth."""

    commands: ClassVar = ("bank",)

    def initial_state(self):
        return {"believed": 0.0, "true": 0.0}

    def __call__(self, state, now):
        bank = steer(now.altitude, now.vertical_speed, now.load)
        return {"bank": bank}, {"believed": now.altitude, "true": now.truth.altitude}


ENTRY = jf.Scenario(
    planet=jf.Planet(RADIUS, MU, rotation_rate=SPIN[2]),
    atmosphere=jf.Exponential(0.02, 8500),
    vehicle=jf.Vehicle(1000, 7, aero=jf.Aero(drag=1.4, lift=0.4)),
    initial=jf.Initial(50e3, latitude=0.4, speed=3500, flight_path_angle=-0.15, heading=1.0),
    guidance=jf.Guidance(bank=0.3, law=Believer(period=3.0)),
    stop=jf.Stop(time=59),
    solver=jf.Solver(tolerance=1e-13),
).replace(NOMINAL)
OUTPUTS = ["final.position", "final.position_error", "final.velocity_error", "final.law.believed", "final.law.true"]


def scipy_entry(seed, position_error, velocity_error, bias, scale_error, noise, sample_period):
    start_axes = reference.north_east_down(0.4, 0.0)

    def turned(time):
        return Rotation.from_rotvec(SPIN * time).as_matrix()

    def gravity(position):
        return -MU * position / np.linalg.norm(position) ** 3

    def accelerations(time, y, bank, draw):
        """Give the true specific force, and the accelerometer's reading of it."""
        flow = y[3:6] - np.cross(SPIN, y[:3])
        ahead = flow / np.linalg.norm(flow)
        right = np.cross(ahead, y[:3]) / np.linalg.norm(np.cross(ahead, y[:3]))
        lift_axis = np.cross(right, ahead) * np.cos(bank) + right * np.sin(bank)
        per_coefficient = 0.5 * 0.02 * np.exp((RADIUS - np.linalg.norm(y[:3])) / 8500) * (flow @ flow) * 7 / 1000
        true = per_coefficient * (0.4 * lift_axis - 1.4 * ahead)
        axes = start_axes @ turned(time).T
        sample = noise_reference.normals(seed, "navigation.accelerometer", draw) * noise / np.sqrt(sample_period)
        return true, ((1 + np.array(scale_error)) * (axes @ true) + bias + sample) @ axes

    def rates(time, y, ramp, draw):
        true, read = accelerations(time, y, ramp(time), draw)
        return [*y[3:6], *(gravity(y[:3]) + true), *y[9:], *(gravity(y[6:9]) + read)]

    position = -(RADIUS + 50e3) * start_axes[2]
    velocity = 3500 * reference.direction_ned(-0.15, 1.0) @ start_axes
    believed_position = position + position_error @ start_axes
    believed_velocity = velocity + velocity_error @ start_axes + np.cross(SPIN, believed_position)
    y = np.array([*position, *(velocity + np.cross(SPIN, position)), *believed_position, *believed_velocity])
    ramp = np.poly1d([0.3])
    breaks = np.union1d(np.arange(0, 59, 3.0), np.arange(0, 59, sample_period))
    for start, end in zip(breaks, [*breaks[1:], 59], strict=True):
        draw = int(start / sample_period + 1e-9)
        if start % 3 == 0:
            altitudes = np.linalg.norm(y[6:9]) - RADIUS, np.linalg.norm(y[:3]) - RADIUS
            load = np.linalg.norm(accelerations(start, y, ramp(start), draw)[1]) / reference.G0
            slope = (steer(altitudes[0], y[9:] @ y[6:9] / np.linalg.norm(y[6:9]), load) - ramp(start)) / 3
            ramp = np.poly1d([slope, ramp(start) - slope * start])
        y = solve_ivp(rates, (start, end), y, "DOP853", args=(ramp, draw), rtol=1e-13, atol=1e-9).y[:, -1]

    position, velocity, believed_position, believed_velocity = y.reshape(4, 3) @ turned(59)
    axes = reference.north_east_down(np.arcsin(position[2] / np.linalg.norm(position)), np.arctan2(*position[1::-1]))
    miss = believed_position - position
    return position, axes @ miss, axes @ (believed_velocity - velocity - np.cross(SPIN, miss)), *altitudes


def fly(seeds, scale=1.0, scenario=ENTRY):
    inputs = {name: jnp.array([value] * len(seeds)) * scale for name, value in NOMINAL.items()}
    return jf.simulate_batch(scenario, inputs | {"seed": seeds}, OUTPUTS)


@pytest.mark.parametrize("form", ["cartesian", "rv"])
def test_a_law_steers_by_the_believed_flight(form):
    out = fly(np.array([0, 11]), scenario=ENTRY.replace({"solver.parameterization": form}))
    for row, seed in enumerate([0, 11]):
        for name, expected in zip(OUTPUTS, scipy_entry(seed, *NOMINAL.values()), strict=True):
            assert out[name][row] == approx(expected, abs=1e-4), name


@pytest.mark.slow
def test_derivatives_by_the_errors_match_differences():
    """At a scale of 1, a call falls on the start of a draw, where the flight jumps with the period."""

    def end(scale):
        out = fly(np.array([3]), scale)
        return out["final.position"].sum() + out["final.position_error"].sum()

    assert jax.jit(jax.grad(end))(1.013) == approx((end(1.013 + 1e-5) - end(1.013 - 1e-5)) / 2e-5, rel=1e-5)


def test_the_noise_gives_its_random_walk_whatever_its_period():
    still = jf.Scenario(
        jf.Planet(RADIUS, 0.0), jf.Vehicle(1), jf.Initial(1e3, speed=1, flight_path_angle=1), stop=jf.Stop(time=16)
    )
    periods = np.repeat([0.1, 1.0, 4.0], 3000)
    inputs = {"seed": np.arange(len(periods)), "navigation.accelerometer.period": periods}
    noisy = still.replace({"navigation.accelerometer.noise": 0.5})
    errors = jf.simulate_batch(noisy, inputs, ["final.velocity_error"])["final.velocity_error"]
    assert errors.reshape(3, -1).std(axis=1) == approx(0.5 * np.sqrt(16), rel=0.025)


def test_a_phase_takes_a_fix_and_a_later_one_keeps_it():
    still = jf.Scenario(jf.Planet(RADIUS, 0.0), jf.Vehicle(1), jf.Initial(1e3, speed=1, flight_path_angle=np.pi / 2))
    phases = [
        jf.Phase("blind", jf.Until(time=10)),
        jf.Phase("fixed", jf.Until(time=14), changes={"navigation.position_error": [0, 0, 1]}),
        jf.Phase("on", jf.Until(time=16), changes={"navigation.accelerometer.bias": 0.0}),
    ]
    changes = {"navigation.position_error": [50, 0, 0], "navigation.accelerometer.bias": [0, 0.5, 0], "phases": phases}
    names = [f"phases.{phase.name}.final.position_error" for phase in phases]
    out = jf.simulate_batch(still.replace(changes), {"vehicle.mass": [1.0]}, names)
    assert np.vstack([out[name] for name in names]) == approx(np.array([[50, 25, 0], [0, 4, 1], [0, 8, 1]]), abs=1e-7)


class AxialError(jf.AbstractLaw):
    commands: ClassVar = ()

    def initial_state(self):
        return 1.0

    def __call__(self, state, now):
        return {}, now.axial_acceleration - now.truth.axial_acceleration


def test_navigation_may_come_with_a_phase_or_a_batch_and_a_perfect_accelerometer_reads_the_truth():
    plain = ENTRY.replace({"navigation": None, "guidance.law": AxialError(), "stop.time": 2.5})
    outputs = ["final.law", "final.velocity_error"]
    late = [jf.Phase("early", jf.Until(time=2)), jf.Phase("late", changes={"navigation.velocity_error": [0, 900, 0]})]
    by_phase = jf.simulate_batch(plain.replace({"phases": late}), {"vehicle.mass": [1000.0]}, outputs)
    by_batch = jf.simulate_batch(plain, {"navigation.velocity_error": [[0, 900.0, 0]]}, outputs)
    for out in (by_phase, by_batch):
        assert out["final.law"] == approx(0, abs=1e-9) and out["final.velocity_error"][0, 1] == approx(900, abs=1)


def test_the_predictor_corrector_aims_its_believed_flight():
    """An error to the north moves the true landing to the south, to within the law's own miss."""
    site = {"latitude": 0.0, "longitude": 0.192, "altitude": 10e3}
    entry = jf.Scenario(
        planet=jf.Planet.named("mars"),
        vehicle=jf.Vehicle(3200, 15.9, aero=jf.Aero(drag=1.45, lift=0.35)),
        initial=jf.Initial(125e3, speed=5400, flight_path_angle=-0.27, heading=np.pi / 2),
        guidance=jf.Guidance(bank=1.0, law=jf.LandingLaw(**site, period=4.0)),
        stop=jf.Stop(ground=10e3),
    )
    errors = np.array([[0, 0, 0], [10e3, 0, 0]])
    latitudes = jf.simulate_batch(entry, {"navigation.position_error": errors}, ["final.latitude"])["final.latitude"]
    assert latitudes * entry.planet.radius == approx([0, -10e3], abs=1500)


FILE = """
planet.name = "mars"
vehicle.mass = 1
initial = { altitude = "1 km", speed = 10, flight_path_angle = "0 deg" }
[navigation]
position_error = ["1 km", 0, "-30 ft"]
accelerometer = { bias = "0.001 g0", scale_error = "0.1 %", noise = [1e-3, 1e-3, "2 mm/s^2"] }
"""


def test_a_file_takes_units_and_is_saved_whole(tmp_path):
    (tmp_path / "hop.toml").write_text(FILE)
    jf.save(jf.load(tmp_path / "hop.toml", set={"navigation.velocity_error": "[0, 1, 0]"}), tmp_path / "saved.toml")
    navigation = jf.load(tmp_path / "saved.toml").navigation
    assert navigation.position_error == approx([1000, 0, -9.144]) and navigation.velocity_error == approx([0, 1, 0])
    sensor = navigation.accelerometer
    assert [*sensor.bias, *sensor.scale_error] == approx([0.00980665] * 3 + [1e-3] * 3)
    assert sensor.noise == approx([1e-3, 1e-3, 2e-3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"navigation.position_error": 5.0}, "navigation.position_error takes three numbers"),
        ({"navigation.accelerometer.bias": [1, 2]}, "navigation.accelerometer.bias takes one number, or three"),
        ({"navigation.accelerometer.noise": -1}, "navigation.accelerometer.noise = -1 m/s.2 is out of range"),
        ({"navigation.accelerometer": jf.Wind()}, "must be an Accelerometer"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jf.InputError, match=message):
        jf.simulate(ENTRY.replace(changes), peaks=[])


def test_one_axis_of_an_accelerometer_can_be_set_alone():
    changed = ENTRY.replace({"navigation.accelerometer.scale_error.2": 0.5})
    assert changed.navigation.accelerometer.scale_error.tolist() == [0.01, -0.02, 0.5]
