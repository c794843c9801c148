"""One throw on an airless moon for the tests of sweeps, so that they share its compiled code, and its closed forms."""

import numpy as np

from jaxflight.io.scenario import loads

RADIUS, MU = 1737e3, 4.9e12
THROW = f"""
planet = {{ radius = {RADIUS}, mu = {MU} }}
vehicle.mass = 100
initial = {{ altitude = 0, speed = 100, flight_path_angle = "20 deg", heading = 0 }}

[optimize]
maximize = "final.downrange"
variables."initial.flight_path_angle" = {{ min = "5 deg", max = "85 deg" }}
constraints."peak.altitude" = {{ max = "1 km" }}
"""
BALL = loads(THROW)
SPEED, ANGLE = "initial.speed", "initial.flight_path_angle"


def reach(speed, angle):
    """Give the range of a Kepler arc between two points of a sphere."""
    energy_ratio = speed**2 * RADIUS / MU
    return 2 * RADIUS * np.arctan2(energy_ratio * np.sin(angle) * np.cos(angle), 1 - energy_ratio * np.cos(angle) ** 2)


def angle_for_height(speed, height):
    """Give the angle of the throw that peaks at this height, from its energy and its angular momentum."""
    top = RADIUS + height
    speed_at_top = np.sqrt(speed**2 - 2 * MU * (1 / RADIUS - 1 / top))
    return np.arccos(top * speed_at_top / (RADIUS * speed))
