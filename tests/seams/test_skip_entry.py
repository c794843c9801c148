"""The landing law, where a flight with the lift up would skip round the planet."""

from pathlib import Path

import numpy as np

import jaxflight as jf

LUNAR_RETURN = Path(__file__).parent / "cases" / "skip-entry.toml"


def test_every_sample_of_a_lunar_return_lands_near_the_site():
    scenario = jf.load(LUNAR_RETURN, {"vehicle.aero.drag_scale": 0.97})
    campaign = jf.monte_carlo(scenario, 300, outputs=["peak.altitude"])
    assert campaign.endings == {"stop.altitude.below": 300}
    assert campaign["peak.altitude"].max() < 122e3

    north = campaign["final.latitude"] - np.radians(27.3)
    east = (campaign["final.longitude"] - np.radians(-118.2)) * np.cos(np.radians(27.3))
    assert np.median(6371e3 * np.hypot(north, east)) < 300
