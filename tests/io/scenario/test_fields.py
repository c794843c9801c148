"""Fields in scenario files, in archives and in campaigns."""

import math

import equinox as eqx
import numpy as np
import pytest

import jaxflight as jf
from jaxflight.io.scenario import dumps, loads

DROP = """
planet.name = "earth"
vehicle = { mass = 2, reference_area = 0.1, aero.drag = 1 }
initial = { altitude = 900, latitude = "10.1 deg", longitude = "179.999 deg", speed = 0 }
"""
FIELD = """
[wind.east]
latitude = ["11 deg", "10 deg"]
longitude = ["179 deg", "-179 deg"]
altitude = [0, "1 km"]
value = [[[1, 2], [3, 4]], [[5, 6], [7, "36 km/h"]]]
"""


def field(low, high, shape=(4, 12, 16, 20)):
    ends = {
        "altitude": (0, 1000),
        "latitude": np.radians([10, 11]),
        "longitude": np.radians([179, 181]),
        "time": (0, 900),
    }
    axes = {name: np.linspace(*ends[name], count) for name, count in zip(ends, shape, strict=True)}
    return jf.Table(**axes, value=np.random.default_rng(high).uniform(low, high, shape))


def test_a_field_is_read_with_its_units_and_saved():
    scenario = loads(DROP + FIELD, set={"wind.east.offset": "3.6 km/h", "wind.east.value.0.1.0": 30})
    wind = scenario.wind.east
    assert wind.at(math.radians(10), math.radians(-179), 1000.0) == pytest.approx(10 + 1)
    assert wind.at(math.radians(11), math.pi, 0.0) == pytest.approx((1 + 30) / 2 + 1)
    assert eqx.tree_equal(loads(dumps(scenario)), scenario)


def test_a_phase_varies_the_field_in_force():
    scenario = loads(DROP + FIELD + '[[phases]]\nuntil.time = 1\n[[phases]]\nwind.east.factor = "50 %"')
    for read in (scenario, loads(dumps(scenario))):
        assert read["phases.phase2.wind.east"].at(math.radians(10), math.radians(-179), 1000.0) == pytest.approx(5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wind.east.value": "[[[1, 2], [3]], [[5, 6], [7, 8]]]"}, "wind.east.value has rows that differ"),
        ({"wind.east.value": "[[1, 2], [3, 4]]"}, "wind.east: the lists differ in length"),
        ({"wind.east.time": "[0]", "wind.east.height": "[0]"}, "wind.east: .* one to four quantities"),
        ({"wind.north.offset": 1}, "wind.north.offset goes only beside a table over three or four"),
        ({"wind.east": '{ file = "absent.npz" }'}, "absent.npz is not there"),
    ],
)
def test_a_bad_field_is_refused(settings, message):
    with pytest.raises(jf.InputError, match=message):
        loads(DROP + FIELD, set=settings)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"altitude": [0, 1]}, "needs an array `value`"),
        ({"altitud": [0, 1], "value": [1, 2]}, 'Did you mean "altitude"'),
        ({"altitude": [0, 1], "value": [1, np.nan]}, "only finite numbers"),
        ({"altitude": [0, 1], "value": np.array([1, None])}, "cannot be read as a NumPy archive"),
    ],
)
def test_a_bad_archive_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "wind.npz", **arrays)
    with pytest.raises(jf.InputError, match=f"wind.npz.*{message}"):
        loads(DROP + 'wind.east.file = "wind.npz"', tmp_path)


def test_a_large_field_is_saved_beside_its_scenario(tmp_path):
    large = field(0, 9, (60, 32, 64, 24))
    later = jf.Phase("later", changes={"wind.east.value": large.value + 1})
    phases = [jf.Phase("first", jf.Until(time=9.0)), later]
    scenario = loads(DROP).replace({"wind.east": large, "phases": phases})
    jf.save(scenario, tmp_path / "drop.toml")
    assert (tmp_path / "drop.toml").stat().st_size < 1000
    saved = jf.load(tmp_path / "drop.toml")
    assert eqx.tree_equal(saved.wind.east, large)
    assert np.array_equal(saved["phases.later.wind.east.value"], large.value + 1)


@pytest.mark.parametrize("names", [("wind.north", "wind.east"), ("wind.speed", "wind.direction")])
def test_a_stored_campaign_disperses_fields(tmp_path, names):
    north = field(-3, 3)
    east = field(4, 9)
    dispersions = dict(zip(names, [jf.Normal(sigma=0.2, relative=True), jf.Normal(sigma=0.5)], strict=True))
    calm = loads(DROP)
    scenario = calm.replace({"wind": jf.Wind(north, east), "dispersions": dispersions})
    jf.monte_carlo(scenario, 2, seed=1, out=tmp_path)
    jf.monte_carlo(scenario, 4, seed=1, out=tmp_path)
    campaign = jf.load_campaign(tmp_path)

    factor, offset = (campaign[name][3] for name in names)
    if "wind.north" in names:
        velocity = factor * north.value + 1j * (east.value + offset)
    else:
        velocity = factor * (north.value + 1j * east.value) * np.exp(1j * offset)
    by_hand = scenario.replace({"wind.north.value": velocity.real, "wind.east.value": velocity.imag})
    expected = float(jf.simulate(by_hand, peaks=[]).final.crossrange)
    assert campaign["final.crossrange"][3] == pytest.approx(expected, abs=0.01)

    with pytest.raises(jf.InputError, match="differs in wind.east.file"):
        jf.monte_carlo(scenario.replace({"wind.east.value": east.value + 1}), 4, seed=1, out=tmp_path)
