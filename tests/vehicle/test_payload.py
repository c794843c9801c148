import numpy as np
import pytest

import jaxflight as jf
from tests.scenarios import on_the_ball


def staged(**changes):
    phases = [
        jf.Phase("first", until=jf.Until(duration=1), jettison=10),
        jf.Phase("upper", until=jf.Until(duration=1), changes={"vehicle.mass": 40}),
        jf.Phase("deployed", until=jf.Until(duration=1), jettison=1, changes={"vehicle.payload": 5}),
    ]
    return on_the_ball(phases=phases).replace({"vehicle.payload": 20} | changes)


def test_the_payload_rides_on_until_a_phase_changes_it():
    outputs = [f"phases.{name}.final.mass" for name in ("first", "upper", "deployed")]
    out = jf.simulate_batch(staged(), {"vehicle.payload": [20.0, 0.0, -1.0]}, outputs)
    np.testing.assert_allclose([out[name][:2] for name in outputs], [[110, 90], [60, 40], [44, 44]])
    assert "vehicle.payload must be" in out["status"][2]


def test_the_mass_budget_counts_the_payload():
    with pytest.raises(jf.InputError, match=r"first\.jettison must be less .* 125 kg and 120 kg"):
        jf.simulate(staged(**{"phases.first.jettison": 125}))
    with pytest.raises(jf.InputError, match=r"deployed\.jettison must be less .* 50 kg and 45 kg"):
        jf.simulate(staged(**{"phases.deployed.jettison": 50}))
