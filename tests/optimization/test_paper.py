"""The example of Miller and Rao, solved as `examples/paper_example.py` solves it.

The paper gives the problem and its end conditions, but prints no optimum. The figures of the optimum are from a
separate model of it: Radau collocation with IPOPT, on 100 intervals of degree 4.
"""

import runpy
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

EXAMPLE = Path(__file__).parents[2] / "examples" / "paper_example.py"

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def optimum():
    return runpy.run_path(str(EXAMPLE))["solve"]()


def test_it_ends_as_the_paper_says(optimum):
    final = optimum.flight.final
    assert optimum.ok and optimum.flight.ended_by == "ground"
    assert final.speed == approx(1219, abs=0.05)
    assert np.degrees([final.longitude, final.latitude]) == approx([25.15, 0], abs=1e-4)
    assert np.degrees([final.flight_path_angle, final.angle_of_attack]) == approx([-90, 0], abs=1e-3)
    # In the rv form, the paper's condition for flight straight down is that these two Euler parameters vanish.
    e1, _, _, eta = final.q_B
    assert (e1, eta) == approx((0, 0), abs=1e-5)


def test_its_optimum_is_that_of_collocation(optimum):
    """The next best local optimum has J = 31.4, at 671 s."""
    flight = optimum.flight
    assert optimum.objective == approx(25.39, rel=1e-3)
    assert flight.final.time == approx(789.5, rel=2e-3)
    assert flight.peak.altitude == approx(51.7e3, abs=100)
    assert optimum.constraints["path.dynamic_pressure"].active
    assert not optimum.constraints["path.load"].active
    # There are two mirror solutions, in which σ runs from ±92° to ∓182°.
    sigma = np.degrees(optimum.controls["guidance.sigma"].value[[0, -1]])
    assert sigma * np.sign(sigma[0]) == approx([92, -182], abs=2)
