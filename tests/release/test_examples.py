"""The bundled scenarios still give what each release gave. These are its own results, and no independent truth."""

import functools

import pytest

from tests.release.recording import RELEASES, answer, stored
from tests.release.results import CORRIDORS, agrees, flown

FLIGHTS = [(name, release) for release in RELEASES for name in stored("flights", release)]

# Each example is flown once, however many releases had it.
flight_today = functools.cache(flown)
answer_today = functools.cache(answer)


@pytest.mark.parametrize(("name", "release"), FLIGHTS)
def test_a_bundled_flight_is_as_released(name, release):
    now = flight_today(name)
    units = stored("surface", release)["units"]
    misses = []
    for key, old in stored("flights", release)[name].items():
        if not isinstance(old, dict):
            assert now[key] == old, key
            continue
        for quantity, value in old.items():
            if not agrees(quantity, units[quantity], value, now[key][quantity], key.endswith("peak")):
                misses.append(f"{key}.{quantity} was {value}, and is {now[key][quantity]}")
    assert not misses, "\n".join(misses)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", CORRIDORS)
def test_a_bundled_corridor_is_as_released(name, release):
    old = stored("corridors", release)[name]
    now = answer_today("corridor", name)
    for key, value in old.items():
        if isinstance(value, float):
            value = pytest.approx(value, abs=1e-6) if old["units"][key] == "deg" else pytest.approx(value, rel=2e-5)
        assert key == "units" or now[key] == value, key
    assert now["units"].items() >= old["units"].items()
