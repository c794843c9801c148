"""What a law may command. A law that follows a line in time must fly as the schedule of that line does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf

POWERED = jf.Scenario(
    planet=jf.Planet(6.4e6, 4e14, rotation_rate=7e-4),
    atmosphere=jf.Exponential(1.2, 8000),
    vehicle=jf.Vehicle(100, 0.1, aero=jf.Aero(drag=0.5), engine=jf.Engine(thrust=2000, isp=200)),
    initial=jf.Initial(3000, latitude=0.5, speed=200, flight_path_angle=0.3, heading=1.0),
    stop=jf.Stop(time=9),
)
OUTPUTS = ["final.position", "final.mass"]


class Lines(jf.AbstractLaw):
    """It commands the value that a line, given as its start and slope, will have at the next call."""

    lines: dict
    commands: tuple = eqx.field(static=True)

    def __init__(self, lines):
        self.lines = {name: np.array(line, float) for name, line in lines.items()}
        self.commands = tuple(lines)
        self.period = np.float64(2)

    def __call__(self, state, now):
        return {name: start + slope * (now.time + self.period) for name, (start, slope) in self.lines.items()}, state


def dotted(command):
    return command if "." in command else f"guidance.{command}"


def end_of(scenario):
    out = jf.simulate_batch(scenario, {"vehicle.mass": [100.0]}, OUTPUTS)
    assert out["ok"].all()
    return np.append(out["final.position"], out["final.mass"])


@pytest.mark.parametrize(
    "lines",
    [
        {"pitch": (0.4, 0.05), "guidance.yaw": (2.0, -0.1), "vehicle.engine.thrust": (2000, 100)},
        {"vehicle.aero.lift": (0, 0.05), "sigma": (0.2, 0.1), "thrust_offset": (0, 0.03), "wind.down": (0, 2)},
        {"vehicle.aero.lift": (0.2, 0), "roll_rate": (0.1, 0.02), "atmosphere.density_scale": (1, -0.05)},
        {"vehicle.parachute.drag_area": (0, 0.02), "wind.east": (0, 3), "vehicle.aero.drag": (0.5, 0.1)},
    ],
    ids="+".join,
)
def test_a_commanded_line_flies_as_its_schedule(lines):
    schedules = {dotted(name): jf.Polynomial(line, "time") for name, line in lines.items()}
    starts = {dotted(name): start for name, (start, _) in lines.items()}
    guided = POWERED.replace(starts | {"guidance.law": Lines(lines)})
    assert end_of(guided) == approx(end_of(POWERED.replace(schedules)), abs=1e-4)


@pytest.mark.parametrize(
    ("lines", "frame"),
    [
        ({"direction": ([-3, 1, -2], [0, 0, 0])}, "local"),
        ({"direction": ([-3, 1, -2], [0, 0, 0])}, "inertial"),
        ({"pitch": (1.2, 0)}, "local"),
    ],
)
def test_pointing_that_the_scenario_leaves_out_takes_its_first_command_at_once(lines, frame):
    scenario = POWERED.replace({"guidance.frame": frame})
    constants = {dotted(name): start for name, (start, _) in lines.items()}
    assert end_of(scenario.replace({"guidance.law": Lines(lines)})) == approx(
        end_of(scenario.replace(constants)), abs=1e-4
    )


class Trimmed(jf.AbstractLaw):
    commands = ("bank", "direction")

    def __call__(self, state, now):
        return {"bank": now.guidance.bank, "direction": np.zeros(3)}, state


def test_a_law_reads_the_scenarios_own_bank_and_no_direction_leaves_the_thrust_as_it_is():
    scenario = POWERED.replace({"vehicle.aero.lift": 0.2, "guidance.bank": 0.7, "guidance.direction": [1, 0, -1]})
    assert end_of(scenario.replace({"guidance.law": Trimmed()})) == approx(end_of(scenario), abs=1e-4)


def test_a_law_in_a_later_phase_takes_over_the_pointing_and_outlasts_the_engine():
    def staged(changes):
        phases = [
            jf.Phase("climb", jf.Until(time=3)),
            jf.Phase("brake", jf.Until(time=6), changes=changes),
            jf.Phase("coast", changes={"vehicle.engine": None}),
        ]
        return POWERED.replace({"guidance.pitch": 1.0, "phases": phases})

    law = Lines({"direction": ([-3, 1, -2], [0, 0, 0]), "vehicle.engine.thrust": (2000, 0)})
    expected = end_of(staged({"guidance.direction": [-3, 1, -2]}))
    assert end_of(staged({"guidance.law": law})) == approx(expected, abs=1e-4)


@pytest.mark.slow
def test_derivatives_by_a_turning_direction_match_differences():
    def end(line):
        law = eqx.tree_at(lambda law: law.lines["direction"], Lines({"direction": np.zeros((2, 3))}), line)
        out = jf.simulate_batch(POWERED.replace({"guidance.law": law}), {"vehicle.mass": [100.0]}, OUTPUTS)
        return out["final.position"][0] @ jnp.array([1.0, -2.0, 0.5])

    line = np.array([[1, 0.5, -1], [-0.2, 0.1, 0]])
    differences = [(end(line + step) - end(line - step)) / 2e-4 for step in 1e-4 * np.eye(6).reshape(6, 2, 3)]
    assert jax.jit(jax.grad(end))(line).ravel() == approx(np.array(differences), rel=1e-4)


MOTOR = jf.Engine(thrust=jf.Table(time=[0, 5], value=[900, 900]), propellant_mass=2)


@pytest.mark.parametrize(
    ("lines", "changes", "message"),
    [
        ({"vehicle.mass": (1, 0)}, {}, 'cannot command "vehicle.mass". It can command an input that takes a curve'),
        ({"vehicle.aero.darg": (1, 0)}, {}, 'Did you mean "vehicle.aero.drag"'),
        ({"drag": (1, 0)}, {}, 'cannot command "drag"'),
        ({"vehicle.parachute.drag_area": (1, 0)}, {}, "the scenario has no vehicle.parachute"),
        ({"direction": (1, 0)}, {}, "three numbers for direction"),
        ({"direction": (1, 0)}, {"guidance.pitch": 1.0}, "so guidance.pitch must go"),
        ({"yaw": (1, 0)}, {}, "guidance.yaw needs guidance.pitch"),
        ({"vehicle.engine.thrust": (1, 0)}, {"vehicle.engine": MOTOR}, 'Command "throttle" instead'),
    ],
)
def test_a_command_that_cannot_act_is_named(lines, changes, message):
    with pytest.raises(jf.InputError, match=message):
        jf.simulate(POWERED.replace(changes | {"guidance.law": Lines(lines)}), peaks=[])
