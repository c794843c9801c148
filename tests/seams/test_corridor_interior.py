"""A corridor's limits hold for the flights within it. Those are flown here as a user's own phases, or by SciPy."""

from pathlib import Path

import jax
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import jaxflight as jf
from tests.corridor.test_corridor import CAPSULE, flown

SMALLSAT = Path(__file__).parent / "cases" / "drag-corridor.toml"


def test_no_flight_within_a_drag_corridor_takes_more_than_its_limit():
    # With these, the jettison raises the ballistic coefficient by just the corridor's ratio.
    scenario = jf.load(SMALLSAT, {"phases.bare.vehicle.reference_area": 1.767 * (68.2 - 31.4) / 68.2 / 7.5})
    corridor = jf.find_corridor(scenario)
    assert corridor.ok and corridor.limited_by == "max_load" and corridor.load == approx(6, rel=1e-4)

    def peak_load(angle):
        def fly(jettison_time):
            skirt = jf.Phase("skirt", jf.Until(time=jettison_time))
            return jf.simulate(
                scenario.replace({"initial.flight_path_angle": angle, "phases": [skirt, scenario.phases[1]]})
            )

        def miss(jettison_time):
            end = fly(jettison_time).final
            return 1 / (scenario.planet.radius + 2000e3) - 1 / (end.semi_major_axis * (1 + end.eccentricity))

        return fly(brentq(miss, 1, 400, xtol=1e-5)).peak.load

    loads = [peak_load(float(corridor.undershoot + share * corridor.width)) for share in (0, 0.3, 0.6)]
    assert loads[0] == approx(6, rel=2e-3) and max(loads[1:]) < 6

    # The middle of the whole range takes 9.86 g, so a limit just under that must still cut it.
    whole, cut = (jf.find_corridor(scenario.replace({"corridor.max_load": most})) for most in (11, 9.8))
    assert whole.limited_by == "apoapsis" and cut.limited_by == "max_load" and cut.width < whole.width / 2


@pytest.mark.parametrize("name", ["load", "heat_rate"])
def test_a_tight_limit_holds_for_a_flight_that_rolls_over_before_its_peak(name):
    overshoot = jf.find_corridor(CAPSULE).overshoot
    limit = 1.02 * getattr(flown(overshoot, np.pi).peak, name)
    corridor = jf.find_corridor(CAPSULE.replace({f"corridor.max_{name}": limit}))
    assert corridor.ok and corridor.limited_by == f"max_{name}"

    def fly(roll_time):
        return flown(corridor.undershoot, lambda time: np.pi * (time > roll_time), breaks=[roll_time], stop_time=3000)

    def miss(roll_time):
        return 1 / (CAPSULE.planet.radius + 1500e3) - 1 / (CAPSULE.planet.radius + fly(roll_time).apoapsis)

    roll_time = brentq(miss, 1, 400, xtol=1e-3)
    assert getattr(fly(roll_time).peak, name) == approx(limit, rel=1e-3)


def test_the_derivatives_of_a_narrowed_corridor_match_differences():
    names = ["vehicle.mass", "initial.speed", "corridor.apoapsis", "corridor.beta_ratio", "corridor.max_load"]
    values = np.array([1000, 6000, 1500e3, 5, 2.5])

    def steep_side(values):
        changes = dict(zip(names, values, strict=True)) | {"vehicle.aero.lift_scale": 0}
        corridor = jf.find_corridor(CAPSULE.replace(changes))
        return corridor.undershoot, corridor

    slopes, corridor = jax.jit(jax.grad(steep_side, has_aux=True))(values)
    assert corridor.limited_by == "max_load" and 0 < corridor._switch < np.inf
    differences = [
        (steep_side(values + step)[0] - steep_side(values - step)[0]) / 4e-3 for step in np.diag(2e-3 * values)
    ]
    np.testing.assert_allclose(slopes * values, differences, atol=5e-5)
