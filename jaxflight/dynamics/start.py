"""Where a flight starts, in planet-fixed axes."""

from typing import NamedTuple

from jaxflight.core.numerics import Flag, Scalar
from jaxflight.frames import Axes, Vector
from jaxflight.parameterizations.base import EulerState


class Start(NamedTuple):
    position: Vector
    velocity: Vector
    altitude: Scalar
    horizon: Axes  # north, east and down
    heading: Scalar
    aim: Vector  # along the velocity or, at rest, the pointing
    b2: Vector  # the axis from which σ counts
    track: Axes  # outward, ahead and to the right, from which ranges count
    at_rest: Flag
    euler: EulerState | None  # if the scenario gives Euler parameters
