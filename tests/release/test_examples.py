"""The bundled scenarios still give what release 0.1.0 gave. These are its own results, and no independent truth."""

import pytest

from tests.release.recording import answer, stored
from tests.release.results import CORRIDORS, agrees, flown

FLIGHTS, UNITS = stored("flights"), stored("surface")["units"]


@pytest.mark.parametrize("name", FLIGHTS)
def test_a_bundled_flight_is_as_released(name):
    now, misses = flown(name), []
    for key, old in FLIGHTS[name].items():
        if not isinstance(old, dict):
            assert now[key] == old, key
            continue
        for quantity, value in old.items():
            if not agrees(quantity, UNITS[quantity], value, now[key][quantity], key.endswith("peak")):
                misses.append(f"{key}.{quantity} was {value}, and is {now[key][quantity]}")
    assert not misses, "\n".join(misses)


@pytest.mark.parametrize("name", CORRIDORS)
def test_a_bundled_corridor_is_as_released(name):
    old, now = stored("corridors")[name], answer("corridor", name)
    for key, value in old.items():
        if isinstance(value, float):
            value = pytest.approx(value, abs=1e-6) if old["units"][key] == "deg" else pytest.approx(value, rel=2e-5)
        assert key == "units" or now[key] == value, key
    assert now["units"].items() >= old["units"].items()
