"""The `[requirements]` table: read, set, saved and printed. No test here flies."""

import math
import re
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxflight as jf
from jaxflight.io.scenario import dumps, loads
from jaxflight.scenario.requirements import Requirement, resolve_requirements

BALL = """
[planet]
name = "earth"
[vehicle]
mass = 1
[initial]
altitude = 0
speed = 100
flight_path_angle = "30 deg"
"""


def with_table(lines, set=None):
    return loads(f"{BALL}[requirements]\n{lines}", set=set)


def test_bounds_take_the_units_of_their_outputs():
    scenario = with_table("""
"peak.load" = { max = "98.0665 m/s^2", probability = "99%" }
final.heading = { min = "10 deg", max = "20 deg" }
"std.final.downrange" = { max = "14 km" }
"std.final.temperature" = { max = "2 degC" }
"mean.final.temperature" = { max = "2 degC" }
""")
    assert resolve_requirements(scenario) == [
        Requirement("peak.load", "g0", None, pytest.approx(10), pytest.approx(0.99), None),
        Requirement("final.heading", "rad", pytest.approx(math.pi / 18), pytest.approx(math.pi / 9), None, None),
        Requirement("std.final.downrange", "m", None, 14000, None, "std"),
        Requirement("std.final.temperature", "K", None, pytest.approx(2), None, "std"),
        Requirement("mean.final.temperature", "K", None, pytest.approx(275.15), None, "mean"),
    ]
    assert re.search(r'requirements."final.heading" +10 deg to 20 deg', repr(scenario))
    assert re.search(r'requirements."peak.load" +at most 10 g0; probability 0.99', repr(scenario))


def test_set_changes_adds_and_removes():
    lines = '"peak.load" = { max = 12, probability = 0.9 }\n"peak.speed" = { max = 200 }'
    changes = {
        "requirements.peak.load.max": "10",
        "requirements.peak.load.probability": "false",
        "requirements.peak.speed": "false",
        "requirements.final.downrange.min": "1 km",
    }
    scenario = with_table(lines, set=changes)
    assert scenario.requirements == {"peak.load": {"max": 10}, "final.downrange": {"min": 1000}}
    assert with_table(lines, set={"requirements": "false"}).requirements is None


def test_a_scenario_without_requirements_saves_no_table():
    assert "requirements" not in tomllib.loads(dumps(with_table("")))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    name=st.sampled_from(["peak.load", "final.heading", "final.velocity_ned.down", "lowest.altitude"]),
    bounds=st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=2).map(sorted),
    probability=st.floats(1e-9, 1 - 1e-12),
)
def test_requirements_are_saved_bit_for_bit(name, bounds, probability):
    requirements = {name: {"min": bounds[0], "max": bounds[1], "probability": probability}}
    scenario = loads(BALL).replace({"requirements": requirements})
    assert loads(dumps(scenario)).requirements == requirements


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('"peak.lod" = { max = 1 }', 'requirements."peak.lod".*load'),
        ('"load" = { max = 1 }', 'requirements."load".*is not an output'),
        ('"status" = { max = 1 }', 'requirements."status".*is not an output'),
        ("peak.load = 12", 'requirements."peak.load" = 12 is not a table of bounds'),
        ('"peak.load" = { maximum = 12 }', 'requirements."peak.load".*max'),
        ('"peak.load" = { probability = 0.9 }', 'requirements."peak.load" has no bound'),
        ('"peak.load" = { max = "12 km" }', 'requirements."peak.load".max'),
        ('"peak.load" = { min = 3, max = 2 }', "min = 3 g0 is above max = 2 g0"),
        ('"peak.load" = { max = 2, probability = 99 }', 'requirements."peak.load".probability = 99 must be'),
        ('"mean.peak.load" = { max = 2, probability = 0.9 }', "takes no probability"),
        ('"final.velocity_ned" = { max = 2 }', "final.velocity_ned.north"),
        ('"final.heading" = { max = 2 }', "has no unit"),
    ],
)
def test_a_wrong_entry_is_refused_by_its_key(line, message):
    with pytest.raises(jf.InputError, match=message):
        with_table(line)


@pytest.mark.parametrize("entry", [12.0, {"max": "12 g0"}, {"max": math.nan}, {"most": 12}, {"max": [1, 2]}])
def test_a_wrong_entry_from_python_is_refused_and_still_prints(entry):
    scenario = loads(BALL).replace({"requirements": {"peak.load": entry}})
    assert "peak.load" in repr(scenario)
    with pytest.raises(jf.InputError, match=r'requirements\."peak\.load"'):
        resolve_requirements(scenario)
