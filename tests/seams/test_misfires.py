"""Warnings of a phase that ends as it starts, a parachute that never opens, and an engine that never lights."""

import warnings
from pathlib import Path

import pytest

import jaxflight as jf
from jaxflight.simulation.misfires import PhaseEnd, misfires, misfires_of

STARDUST = Path(__file__).parent / "cases" / "phase-ends-at-once.toml"
# No load is below this, so the entry lasts until the ground.
NEVER = {"phases.entry.until.load.below": -1}


def warnings_of(settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jf.simulate(jf.load(STARDUST, settings))
    return [str(warning.message) for warning in caught]


def test_a_phase_whose_condition_already_holds_is_named():
    (message,) = warnings_of({})
    assert message.startswith("phases.entry ends as it starts, at 0 s, since until.load.below already holds")


def test_a_parachute_whose_delay_outlasts_the_flight_is_named():
    _, message = warnings_of({"phases.main.vehicle.parachute.delay": 5000})
    assert message.startswith("phases.main.vehicle.parachute never opens: its delay of 5000 s")


def test_an_empty_phase_and_those_that_are_not_reached_bring_no_warning():
    assert len(warnings_of({"phases.timer.until.duration": 0})) == 1
    assert warnings_of(NEVER) == []


def test_the_command_line_warns_for_a_flight_and_for_a_campaign(cli):
    run = cli("run", STARDUST, "--json")
    assert run.code == 0 and run.json["status"] == "ok" and "warning: phases.entry ends as it starts" in run.err
    campaign = cli("montecarlo", STARDUST, "--samples", 8, "--output", "final.time")
    assert campaign.code == 0 and "in the nominal flight, phases.entry ends as it starts" in campaign.err


@pytest.mark.parametrize("name", ["sounding-rocket", "mars-entry"])
def test_a_bundled_sequence_has_no_misfire(name):
    scenario = jf.load_example(name)
    assert misfires(scenario, jf.simulate(scenario)) == []


def staged(*phases, **parts):
    vehicle = jf.Vehicle(mass=10, **parts)
    return jf.Scenario(jf.Planet.named("earth"), vehicle, jf.Initial(altitude=1e3, speed=0), phases=phases)


LATE_ENGINE = {"engine": jf.Engine(thrust=100, isp=200, ignition=20)}
COAST = jf.Phase("coast", jf.Until(duration=5))


@pytest.mark.parametrize(
    ("scenario", "ends", "words"),
    [
        (staged(**LATE_ENGINE), [(14, "ground")], "vehicle.engine never lights"),
        (staged(**LATE_ENGINE), [(14, "stop.altitude.below")], "vehicle.engine never lights"),
        (staged(**LATE_ENGINE), [(14, "stop.time")], None),
        (staged(**LATE_ENGINE), [(21, "ground")], None),
        (staged(COAST, jf.Phase("b"), **LATE_ENGINE), [(5, "duration"), (21, "ground")], None),
        (
            staged(COAST, jf.Phase("b", changes={"vehicle.engine.ignition": 6}), **LATE_ENGINE),
            [(5, "duration"), (14, "ground")],
            None,
        ),
        (
            staged(COAST, jf.Phase("b", changes={"vehicle.engine": jf.Engine(thrust=50, isp=200)}), **LATE_ENGINE),
            [(5, "duration"), (90, "ground")],
            "phases.b replaces it at 5 s",
        ),
        (staged(parachute=jf.Parachute(0, delay=50)), [(14, "ground")], None),
        (staged(COAST, jf.Phase("b", jf.Until(time=3))), [(5, "duration"), (5, "time")], "use until.duration"),
        (staged(COAST, jf.Phase("b", jf.Until(time=5))), [(5, "duration"), (5, "time")], None),
        (staged(COAST, jf.Phase("b")), [(5, "duration"), (5, "stop.mass.below")], None),
    ],
)
def test_what_is_meant_is_told_from_what_is_not(scenario, ends, words):
    messages = misfires_of(scenario, [PhaseEnd(*end) for end in ends])
    assert messages == [] if words is None else (len(messages) == 1 and words in messages[0])
