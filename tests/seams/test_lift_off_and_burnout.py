"""The two ends of a burn, where a switch comes slowly or has two causes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxflight as jf
from tests.scenarios import MU, RADIUS, on_the_ball

MASS, WIND, LAG = 100.0, 10.0, 30.0


def from_the_pad(engine, **parts):
    return on_the_ball(speed=0.0, mass=MASS, engine=engine, wind=jf.Wind(north=WIND), **parts)


def test_a_rocket_that_creeps_off_the_pad_turns_into_the_wind_from_that_instant():
    ramp = 500.0  # N/s

    def rates(t, state):
        position, velocity, axis = state.reshape(3, 2)  # north and up, at the pad
        radius = np.linalg.norm(position)
        axis = axis / np.linalg.norm(axis)
        airspeed = velocity - WIND * np.array([position[1], -position[0]]) / radius
        acceleration = axis * ramp * t / MASS - MU * position / radius**3
        return [*velocity, *acceleration, *(airspeed - (airspeed @ axis) * axis) / LAG]

    lift_off = MASS * MU / RADIUS**2 / ramp
    flown = solve_ivp(rates, (lift_off, 10), [0, RADIUS, 0, 0, 0, 1], "DOP853", rtol=1e-13, atol=1e-12)
    north, up = flown.y[:2, -1]

    engine = jf.Engine(thrust=jf.Table(time=[0, 12], value=[0, 12 * ramp]), isp=1e15)
    scenario = from_the_pad(engine, stop=jf.Stop(time=10), solver=jf.Solver(tolerance=1e-13))
    latitude = jf.simulate(scenario, peaks=[]).final.latitude
    assert RADIUS * latitude == pytest.approx(RADIUS * np.arctan2(north, up), abs=1e-5)


MOTOR = jf.Engine(thrust=jf.Table(time=[0, 2, 4], value=[8000, 3000, 3000]), propellant_mass=10.0, ignition=2.0)
MOTOR_IMPULSE = 17000.0  # N s


def test_a_full_throttle_changes_nothing_for_the_stage_after_a_burnout():
    upper = {"vehicle.engines.upper": jf.Engine(thrust=2000.0, isp=200.0)}
    phases = [jf.Phase("a", jf.Until(time=6)), jf.Phase("b", changes=upper)]
    scenario = from_the_pad(MOTOR, phases=phases, stop=jf.Stop(time=10))
    propellants = {"vehicle.engine.propellant_mass": np.linspace(9, 11, 16)}
    plain, throttled = (
        jf.simulate_batch(flown, propellants, ["final.position"])["final.position"]
        for flown in (scenario, scenario.replace({"guidance.throttle": 1.0}))
    )
    assert throttled == pytest.approx(plain, rel=0, abs=1e-4)


@pytest.mark.parametrize("states_isp", [False, True])
def test_a_throttle_that_steps_down_at_burnout_does_not_time_it(states_isp):
    def burnout(ignition, step, propellant):
        throttle = jf.Table(time=jnp.array([step, step]), value=[1.0, 0.5])
        changes = {"ignition": ignition, "propellant_mass": propellant}
        if states_isp:
            changes["isp"] = MOTOR_IMPULSE / (9.80665 * propellant)
        scenario = on_the_ball(engine=MOTOR, guidance=jf.Guidance(throttle=throttle), stop=jf.Stop(burnout=True))
        scenario = scenario.replace({f"vehicle.engine.{name}": value for name, value in changes.items()})
        return jf.simulate(scenario, peaks=[]).final.time

    # Rounding decides whether a tank is dry just at burnout, so several are tried.
    by_ignition, by_step = jax.vmap(jax.grad(burnout, (0, 1)), (None, None, 0))(2.0, 6.0, np.linspace(9, 11, 16))
    assert by_ignition == pytest.approx(np.ones(16))
    assert by_step == pytest.approx(np.zeros(16), abs=1e-9)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("bank", ["bank", "sigma"])
def test_a_later_ignition_only_delays_a_rocket_that_leaves_the_pad_at_an_angle_of_attack(bank, mode):
    guidance = jf.Guidance(angle_of_attack=-0.1, **{bank: -1.0})
    scenario = on_the_ball(speed=0.0, engine=jf.Engine(thrust=8000.0, isp=200.0), guidance=guidance)
    scenario = scenario.replace({"initial.flight_path_angle": 1.4, "stop.time": 6.0})

    def position(ignition):
        final = jf.simulate(scenario.replace({"vehicle.engine.ignition": ignition}), peaks=[]).final
        return final.position, final.velocity

    slope, velocity = mode(position, has_aux=True)(1.5)
    assert slope == pytest.approx(-np.array(velocity), abs=1e-4)


def test_a_banked_lift_off_near_the_vertical_is_right_to_a_millimetre():
    """The bank counts from the plane of the velocity, so an error in that grows from the very first instant."""
    thrust, angle_of_attack, bank, elevation = 8000.0, -0.1, 0.8, 1.46

    def unit(vector):
        return vector / np.linalg.norm(vector)

    def rates(t, state):
        offset, velocity, axis = state.reshape(3, 3)  # north, east and down, from the pad
        position = offset + [0, 0, -RADIUS]
        right = unit(np.cross(velocity, position))
        lift = np.cos(bank) * np.cross(right, unit(velocity)) + np.sin(bank) * right
        pointing = unit(np.cos(angle_of_attack) * unit(axis) + np.sin(angle_of_attack) * lift)
        acceleration = pointing * thrust / MASS - MU * position / np.linalg.norm(position) ** 3
        return [*velocity, *acceleration, *(velocity - (velocity @ unit(axis)) * unit(axis)) / LAG]

    aim = np.array([np.cos(elevation), 0, -np.sin(elevation)])
    flown = solve_ivp(rates, (0, 4), [0, 0, 0, *(1e-14 * aim), *aim], "DOP853", rtol=1e-11, atol=1e-22)
    north, east, down = flown.y[:3, -1]

    guidance = jf.Guidance(angle_of_attack=angle_of_attack, bank=bank)
    scenario = on_the_ball(speed=0.0, mass=MASS, engine=jf.Engine(thrust=thrust, isp=1e15), guidance=guidance)
    changes = {"initial.flight_path_angle": elevation, "initial.heading": 0.0, "stop.time": 4.0}
    position = jf.simulate(scenario.replace(changes), peaks=[]).final.position
    assert np.array(position) == pytest.approx([RADIUS - down, east, north], abs=1e-3, rel=0)
