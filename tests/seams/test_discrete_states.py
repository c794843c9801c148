"""States that change in jumps: their order, and their whole numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxflight as jf
from jaxflight.dynamics.layout import Slot
from tests.scenarios import on_the_ball

SEED, FACTOR, INCREMENT = 4_000_000_123, 1664525, 1013904223


def next_seed(seed):
    return seed * np.uint32(FACTOR) + np.uint32(INCREMENT)


def seed_after(calls):
    seed = SEED
    for _ in range(calls):
        seed = (seed * FACTOR + INCREMENT) % 2**32
    return seed


class Clock(jf.AbstractComponent):
    """It reads the time each second. Its `total` starts as a whole number, and does not stay one."""

    discrete = True

    def initial_state(self):
        return {"calls": jnp.array(0), "time": -1.0, "total": jnp.array(0), "seed": jnp.uint32(SEED), "odd": np.False_}

    def next_update(self, state, now):
        return 1.0 * state["calls"]

    def update(self, state, now):
        changed = {"calls": state["calls"] + 1, "time": now.time, "total": state["total"] + 0.25}
        return changed | {"seed": next_seed(state["seed"]), "odd": ~state["odd"]}


class Echo(jf.AbstractComponent):
    """It copies the clock's reading each second."""

    discrete = True

    def initial_state(self):
        return {"next": 0.0, "time": 0.0}

    def next_update(self, state, now):
        return state["next"]

    def update(self, state, now):
        return {"next": now.time + 1, "time": now.components["clock"]["time"]}


class Reporter(jf.AbstractLaw):
    """Its commands show the clock's reading, the last bits of its own seed, and a sum that starts as Python's 0."""

    commands = ("bank", "angle_of_attack", "throttle")

    def initial_state(self):
        return jnp.uint32(SEED), 0

    def __call__(self, state, now):
        seed, total = next_seed(state[0]), state[1] + 0.25
        commands = {"bank": now.components["clock"]["time"], "angle_of_attack": (seed % 64) / 64, "throttle": total}
        return commands, (seed, total)


@pytest.mark.filterwarnings("ignore::jaxflight.PrecisionWarning")
@pytest.mark.parametrize("is_double", [True, False])
def test_a_law_comes_last_and_whole_numbers_stay_exact(is_double):
    with jax.enable_x64(is_double):
        parts = {"vehicle.components.clock": Clock(), "vehicle.components.echo": Echo(), "guidance.law": Reporter()}
        final = jf.simulate(on_the_ball(stop=jf.Stop(time=3)).replace(parts), peaks=[]).final
        clock = final.components["clock"]
    # The calls at 0, 1 and 2 s have been made, and the last commands are reached at 3 s.
    assert (clock["calls"], clock["total"], clock["odd"]) == (3, 0.75, True)
    assert (clock["seed"].dtype, int(clock["seed"])) == (np.uint32, seed_after(3))
    assert float(final.bank) == pytest.approx(2.0)
    assert float(final.angle_of_attack) == pytest.approx(seed_after(3) % 64 / 64, abs=1e-6)
    assert float(final.throttle) == pytest.approx(0.75)
    assert float(final["components.echo.time"]) == 1.0


@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.uint32, np.int64, np.uint64])
@given(data=st.data())
def test_any_integer_comes_back_from_its_slot(is_double, dtype, data):
    with jax.enable_x64(is_double):
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(dtype))
        number = data.draw(st.integers(limits.min, limits.max) | st.sampled_from([limits.min, limits.max]))
        state = np.asarray([number], limits.dtype)
        slot = Slot.of("counter", state, kept_kinds="iu")
        assert int(slot.state(slot.flatten(state, "update"))[0]) == number
